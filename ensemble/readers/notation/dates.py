"""Dates in their usual spellings."""

import datetime
import re

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH_NAME = re.compile(rf"({'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?(?![a-z])\.?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_CLOCK = re.compile(r"[t ]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:am|pm)? ?(?:z|utc|[+-]\d\d:?\d\d)?$")
_SHORTEST, _LONGEST = 6, 40  # characters: 1/2/24, and a date with its weekday and time written out
_FIRST_SHORT_YEAR = 69  # as in POSIX, a year of two digits is from 1969 to 2068


def _fields(text: str) -> dict[str, tuple[str, ...]]:
    """Return the year, month and day in a lower-case date, by whether the `day` or the `month` may come first."""
    if name := _MONTH_NAME.search(text):
        match = re.fullmatch(r"\W*(\d+)(?:st|nd|rd|th)?\W+(\d+)\W*", _MONTH_NAME.sub(" ", text))
        if not match:
            return {}
        month = str(_MONTHS.index(name[1]) + 1)
        year, day = match.groups() if len(match[1]) == len("yyyy") else (match[2], match[1])
        return dict.fromkeys(("day", "month"), (year, month, day))
    for year_first in (r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", r"([12]\d{3})(\d\d)(\d\d)"):
        if match := re.fullmatch(year_first, text):
            return dict.fromkeys(("day", "month"), match.groups())
    if match := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        first, separator, second, year = match.groups()
        if separator == ".":  # nobody who writes dots puts the month first
            return {"day": (year, second, first)}
        return {"day": (year, second, first), "month": (year, first, second)}
    return {}


def _full_year(year: str) -> int:
    if len(year) > len("yy"):
        return int(year)
    return int(year) + (2000 if int(year) < _FIRST_SHORT_YEAR else 1900)


def readings(cell: str) -> dict[str, datetime.date]:
    """Return the cell's date if days come first (`day`) and if months do (`month`), for each order that it allows."""
    if not _SHORTEST <= len(cell) <= _LONGEST:
        return {}
    text = " ".join(cell.casefold().split())
    text = _CLOCK.sub("", _WEEKDAY.sub("", text))
    by_order = {}
    for order, (year, month, day) in _fields(text).items():
        try:
            by_order[order] = datetime.date(_full_year(year), int(month), int(day))
        except ValueError:
            continue
    return by_order
