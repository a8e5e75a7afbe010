"""Age labels, and the bands that a list of them describes."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ensemble.errors import InputError

_AGE = r"(\d{1,3})"
_WORDS = re.compile(
    r"^(?:age[sd]?(?:[ _]?group)?|[xy])[ _.:]*(?=[\d<>\[(]|ge|lt|under)|[ _]*(?:years?|yrs?|y)\b(?: old)?"
)
_RANGE = re.compile(rf"{_AGE} ?(?:-+|to|_to_|_|\.\.|bis) ?{_AGE}")
_INTERVAL = re.compile(rf"([\[(]){_AGE} ?[,;] ?(\d{{1,3}}|inf(?:inity)?) ?([\])])")
_OPEN = re.compile(rf"{_AGE}[ _]?(?:\+|plus|(?:and|or|&) (?:over|older|above|up|more))|(?:>=|\u2265|ge) ?{_AGE}")
_UNDER = re.compile(rf"(?:<|under|less than|lt) ?{_AGE}")


class Band(NamedTuple):
    low: int
    high: float | None  # the first age outside it; None where the label gives only its lower limit


def parse_band(label: str) -> Band | None:
    """The band that a label such as `0-4`, `[0,5)`, `age0` or `75 and over` names, if any."""
    if len(label) > 40:
        return None
    text = re.sub(r"[\u2010-\u2015\u2212]", "-", " ".join(label.casefold().split()))
    text = _WORDS.sub("", re.sub(r"^x(\d+)\.(\d+)$", r"\1-\2", re.sub(r"^x(\d+)\.$", r"\1+", text))).strip()
    band = None
    if match := re.fullmatch(rf"{_AGE}(?:\.0+)?", text):
        band = Band(int(match[1]), None)
    elif match := _RANGE.fullmatch(text):
        band = Band(int(match[1]), int(match[2]) + 1)
    elif match := _INTERVAL.fullmatch(text):
        band = Band(int(match[2]) + (match[1] == "("), float(match[3]) + (match[4] == "]"))
    elif match := _OPEN.fullmatch(text):
        band = Band(int(match[1] or match[2]), math.inf)
    elif match := _UNDER.fullmatch(text):
        band = Band(0, int(match[1]))
    return band if band and band.low <= 150 and (band.high is None or band.high > band.low) else None


def lower_limits(labels: Sequence[str]) -> list[int] | None:
    """Each label's lowest age, or None unless all are ages. The bands must join without gap or overlap."""
    bands = [band for label in labels if (band := parse_band(label))]
    if not bands or len(bands) < len(labels):
        return None
    ordered = sorted(zip(bands, labels, strict=True), key=lambda pair: pair[0].low)
    # In 0-5, 5-10, ... every band shares its end with the next, so the ends are meant to be left out.
    shared = all(band.high == following.low + 1 for (band, _), (following, _) in pairwise(ordered))
    for (band, label), (following, next_label) in pairwise(ordered):
        if band.low == following.low or (band.high is not None and band.high != following.low and not shared):
            fault = "leave a gap" if band.high is not None and band.high < following.low else "overlap"
            raise InputError(f"the age bands {label!r} and {next_label!r} {fault}; each age must be in one band")
    return [band.low for band in bands]


def band_labels(lows: Sequence[int]) -> list[str]:
    closed = [f"{low}-{high - 1}" if high > low + 1 else f"{low}" for low, high in pairwise(lows)]
    return [*closed, f"{lows[-1]}+"]


def nest(fine: Sequence[int], coarse: Sequence[int], owner: str) -> list[int]:
    """For each fine band, the index of the coarse band that holds it. Both are lower limits, `coarse` in any order."""
    ordered = sorted(fine)
    if min(coarse) != ordered[0]:
        raise InputError(
            f"the ages of {owner} start at {ordered[0]}, not at {min(coarse)}; both must cover the same ages"
        )
    for low in coarse:
        if low not in fine:
            band = band_labels(ordered)[sum(start < low for start in ordered) - 1]
            raise InputError(f"a limit at age {low} would split the band {band} of {owner}; use limits that it has")
    return [coarse.index(max(low for low in coarse if low <= start)) for start in fine]
