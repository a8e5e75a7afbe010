"""Ages in weeks, months or parts of a year. Each is held in years, rounded so that two spellings of it are equal."""

import math
import re
from typing import NamedTuple

DAYS_IN_YEAR = 365.25
WEEK, MONTH = 7 / DAYS_IN_YEAR, 1 / 12  # in years
_HUNDREDTH = 0.01  # by which the hubs end a band short of the next, as in 0-0.49
_DECIMALS = 9
_UNIT = r"(?:weeks?|wks?|months?|mos?|mths?|years?|yrs?|y)"
_FINE_UNIT = re.compile(r"(?<![a-z])(?:weeks?|wks?|months?|mos?|mths?)\b")
_AGE = rf"(\d{{1,4}}) ?({_UNIT})?"
_BELOW = r"(?:<|under|below|less than)"
_RANGE = re.compile(rf"{_AGE} ?(?:-|to) ?({_BELOW})? ?{_AGE}")
_UNDER = re.compile(rf"{_BELOW} ?{_AGE}")
_OPEN = re.compile(rf"(\d{{1,4}}) ?\+ ?({_UNIT})|{_AGE} ?(?:\+|(?:and|or) (?:over|older))|(?:>=|\u2265) ?{_AGE}")
_DECIMAL_RANGE = re.compile(r"(\d{1,3}(?:\.\d\d?)?) ?- ?(\d{1,3}\.\d9)")


class Ages(NamedTuple):
    """The ages that a label names, in years."""

    low: float
    high: float | None  # the first age outside them; None where the label gives only one age
    unit: float = 1.0  # the length of the last age that it names


def rounded(years: float) -> float:
    """Return an age in the form in which it is compared. A whole number of years is an integer."""
    years = round(years, _DECIMALS)
    return int(years) if years % 1 == 0 else years


def _unit(word: str | None) -> float:
    """Return the years in a unit such as `weeks` or `mo`. Without a word, the unit is a year."""
    return {"w": WEEK, "m": MONTH}.get((word or "y")[0], 1.0)


def age_of(text: str) -> float | None:
    """Return the years of an age like `6 weeks` or `3 months`, if it is one."""
    match = re.fullmatch(_AGE, text.strip().casefold())
    return rounded(int(match[1]) * _unit(match[2])) if match and match[2] else None


def fine_ages(label: str) -> Ages | None:
    """Return the ages of a label like `0-2 months`, `6 months to 4 years`, `<6 weeks` or `0.5-0.99`, if it is one."""
    text = re.sub(r"[\u2010-\u2015\u2212]", "-", label.casefold()).replace("_", " ")
    text = " ".join(re.sub(r"\b(?:age[sd]?|old|of)\b", " ", text).split())
    if match := _DECIMAL_RANGE.fullmatch(text):
        return Ages(rounded(float(match[1])), rounded(float(match[2]) + _HUNDREDTH))
    if not _FINE_UNIT.search(text):
        return None
    if match := _RANGE.fullmatch(text):
        first, first_unit, is_exclusive, last, last_unit = match.groups()
        unit = _unit(last_unit)
        low = rounded(int(first) * _unit(first_unit or last_unit))
        return Ages(low, rounded((int(last) + (not is_exclusive)) * unit), unit)
    if match := _UNDER.fullmatch(text):
        return Ages(0, rounded(int(match[1]) * _unit(match[2])))
    if match := _OPEN.fullmatch(text):
        number, word = filter(None, match.groups())
        return Ages(rounded(int(number) * _unit(word)), math.inf)
    age = age_of(text)
    return None if age is None else Ages(age, None, _unit(text.lstrip("0123456789 ")))


def _whole(age: float, unit: float) -> int | None:
    """Return an age as a whole number of some unit, or None if it is not one. Both are in years."""
    return round(age / unit) if rounded(round(age / unit) * unit) == age else None


def is_expressible(age: float) -> bool:
    """Say whether an age is a whole number of months or of weeks."""
    return _whole(age, MONTH) is not None or _whole(age, WEEK) is not None


def as_text(age: float) -> str:
    """Write an age in the longest unit of which it is a whole number."""
    for unit, word in ((1.0, "years"), (MONTH, "months"), (WEEK, "weeks")):
        if (count := _whole(age, unit)) is not None:
            return f"{count} {word}"
    return f"{age:g} years"


def fine_label(low: float, high: float) -> str:
    """Return the label of a band that does not start and end on birthdays, such as `3-5 months`."""
    for unit, word in ((MONTH, "months"), (WEEK, "weeks")):
        first = _whole(low, unit)
        if first is not None and high == math.inf:
            return f"{first}+ {word}"
        if first is not None and (end := _whole(high, unit)) is not None:
            return f"{first}-{end - 1} {word}" if end > first + 1 else f"{first} {word}"
    if is_expressible(low) and is_expressible(high):
        return f"{as_text(low)} to <{as_text(high)}"
    return f"{low:g}-{high - _HUNDREDTH:.2f}"
