"""From counts as they were published to the events of each period: sums, absent dates and running totals."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter

from ensemble import limits
from ensemble.errors import InputError, unknown

Labels = tuple[str | None, str | None]  # a group and a region
RowKey = tuple[float, str | None, str | None]  # a count's time, group and region, which tell it from the others
row_key: Callable[["Datum"], RowKey] = attrgetter("x", "group", "region")
HIDDEN = math.nan  # a count that was made, but is not known
_ROUND_OFF = 1e-9  # of a step, by which a day may miss the end of a range


@dataclass(frozen=True)
class Datum:
    """One count of one group and region at one time, and where it stands in its file."""

    citation: str  # such as "row 6"
    x: float  # a day of the study
    y: float | None  # None where the cell is empty
    trials: float | None = None
    group: str | None = None
    region: str | None = None
    period: float | None = None  # the days that it covers, if not the observation's
    release: float | None = None  # the day on which it was published, in a history of releases

    @property
    def is_known(self) -> bool:
        return self.y is not None and not math.isnan(self.y)

    @property
    def count(self) -> float:
        """The value, which is NaN if its cell is empty or its count is hidden."""
        return HIDDEN if self.y is None else self.y


def by_series(data: list[Datum]) -> dict[Labels, list[Datum]]:
    """Return each group's and region's data, in order of time."""
    series: dict[Labels, list[Datum]] = defaultdict(list)
    for datum in sorted(data, key=lambda datum: datum.x):
        series[datum.group, datum.region].append(datum)
    return series


def _total(parts: list[Datum]) -> Datum:
    """Add counts up. The sum is unknown if any part is."""
    if all(part.y is None for part in parts):
        return parts[0]
    trials = None if parts[0].trials is None else sum(part.trials or 0 for part in parts)
    return replace(parts[0], y=sum(part.count for part in parts), trials=trials)


def summed(data: list[Datum]) -> list[Datum]:
    """Add up the rows of each date, group and region."""
    together: dict[RowKey, list[Datum]] = defaultdict(list)
    for datum in data:
        together[row_key(datum)].append(datum)
    return [_total(parts) for parts in together.values()]


def merged(data: list[Datum], merge: dict[str, list[str]]) -> list[Datum]:
    """Add up the bands that `merge` lists under each wider one. A sum is unknown where a part is, or has no row."""
    kept = [datum for datum in data if not any(datum.group in parts for parts in merge.values())]
    known = list(dict.fromkeys(datum.group for datum in data if datum.group is not None))
    for band, parts in merge.items():
        for part in parts:
            if part not in known:
                raise InputError(f"merge: {unknown('band', part, known)}")
        if band in known and band not in parts:
            raise InputError(f"merge: the file has {band!r} itself; leave out either that or its parts")
        together: dict[tuple[float, str | None], list[Datum]] = defaultdict(list)
        for datum in data:
            if datum.group in parts:
                together[datum.x, datum.region].append(datum)
        for present in together.values():
            total = replace(_total(present), group=band)
            kept.append(total if len(present) == len(set(parts)) else replace(total, y=HIDDEN))
    return kept


def absent_days(series: list[Datum], first: float, last: float, step: float) -> list[float]:
    """Return the days from `first` to `last`, a step apart and in step with the series, for which it has no row."""
    anchor = series[0].x
    steps = range(math.ceil((first - anchor) / step - _ROUND_OFF), math.floor((last - anchor) / step + _ROUND_OFF) + 1)
    limits.within(len(steps), 10 * limits.DAYS, "dates between the first row and the last", "check the dates")
    present = {round((datum.x - anchor) / step) for datum in series}
    return [anchor + number * step for number in steps if number not in present]


def with_zeros(series: list[Datum], days: Collection[float], are_totals: bool) -> list[Datum]:
    """Add rows for `days` on which nothing happened. If the counts `are_totals`, they stay as they were, from 0."""
    trials = None if series[0].trials is None else 0.0
    added = [replace(series[0], citation="an absent row", x=day, y=0.0, trials=trials) for day in days]
    filled = sorted([*series, *added], key=lambda datum: datum.x)
    if not are_totals:
        return filled
    absent = set(days)
    for i in range(1, len(filled)):
        if filled[i].x in absent:
            filled[i] = replace(filled[i], y=filled[i - 1].y, trials=filled[i - 1].trials)
    return filled


def differences(totals: list[Datum], begins_at_zero: Callable[[Datum], bool]) -> list[Datum]:
    """Turn running totals into counts since the last known total. The first is kept only if it `begins_at_zero`."""
    known = [datum for datum in totals if datum.is_known]
    counts = known[:1] if known and begins_at_zero(known[0]) else []
    for before, after in pairwise(known):
        trials = None if after.trials is None else after.trials - (before.trials or 0)
        change = round(after.count - before.count, 9)
        counts.append(replace(after, y=change, trials=trials, period=after.x - before.x))
    return counts


def since_last(series: list[Datum], dated_by_start: bool, is_of_day_zero: Callable[[Datum], bool]) -> list[Datum]:
    """Let each count cover the days since the one before. The first covers no known span, unless it is of day 0.

    If counts are dated by their first day, each covers the days up to the next, and is moved to its end.
    """
    counted = [datum for datum in series if datum.y is not None]
    if dated_by_start:
        return [replace(datum, period=after.x - datum.x) for datum, after in pairwise(counted)]
    first = [replace(datum, period=1.0) for datum in counted[:1] if is_of_day_zero(datum)]
    return first + [replace(datum, period=datum.x - before.x) for before, datum in pairwise(counted)]
