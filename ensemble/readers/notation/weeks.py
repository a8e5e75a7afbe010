"""Numbered weeks and months, as the days that they cover."""

import calendar
import datetime
import re
from typing import Literal, NamedTuple

import epiweeks

from ensemble.errors import InputError, brief
from ensemble.readers.notation import dates

WEEK = 7  # days
WeekSystem = Literal["mmwr", "iso"]
_NAMED_WEEK = re.compile(r"(?P<year>\d{4})[-/ ]?(?:w|kw|s|u|v)[- ]?(?P<week>\d\d?)|ew(?P<ew_year>\d{4})(?P<ew>\d\d)")
_BARE_WEEK = re.compile(r"(\d{4})[-/. _]?(\d\d?)")
_MONTH = re.compile(r"(\d{4})(?:[-/]|-?m)(\d\d?)")
YEARS = range(1800, 2201)  # any other number is more likely a week, a count or a day of the study


class Span(NamedTuple):
    """A run of whole days, such as a week or a month."""

    first: datetime.date
    days: int

    @property
    def last(self) -> datetime.date:
        return self.first + datetime.timedelta(self.days - 1)


def numbered_week(year: int, week: int, system: WeekSystem) -> Span:
    """Return a year's week. Week 1 holds 4 January. MMWR weeks begin on Sunday, and ISO's on Monday."""
    if year not in YEARS:
        raise InputError(f"{year} is not a year; give the year's column first, and the week's second")
    rules: Literal["cdc", "iso"] = "cdc" if system == "mmwr" else "iso"
    count = epiweeks.Year(year, rules).totalweeks()
    if not 1 <= week <= count:
        raise InputError(f"{year} has {count} {system.upper()} weeks, and no week {week}; check `weeks`")
    return Span(epiweeks.Week(year, week, rules).startdate(), WEEK)


def names_a_week(cell: str) -> bool:
    return bool(_NAMED_WEEK.fullmatch(cell.casefold()))


def week_of(cell: str, system: WeekSystem | None) -> Span:
    """Return the week of a label like `2024-W03` or `EW202403`. Given a system, `202403` and `2024-03` will do."""
    if match := _NAMED_WEEK.fullmatch(cell.casefold()):
        if match["ew"]:
            return numbered_week(int(match["ew_year"]), int(match["ew"]), system or "mmwr")
        return numbered_week(int(match["year"]), int(match["week"]), system or "iso")
    if system and (match := _BARE_WEEK.fullmatch(cell)):
        return numbered_week(int(match[1]), int(match[2]), system)
    raise InputError(f"{brief(cell)} is not a numbered week; write it like 2024-W03")


def month_of(cell: str) -> Span | None:
    """Return the month of a label like `2024-03`, `2024M03` or `March 2024`, if it is one."""
    first = None
    if match := _MONTH.fullmatch(cell.casefold()):
        first = dates.readings(f"{match[1]}-{match[2]}-01").get("day")
    elif re.fullmatch(r"[A-Za-z]{3,9}\.?[- ]\d{4}", cell):
        first = dates.readings(f"1 {cell}").get("day")
    return None if first is None else Span(first, calendar.monthrange(first.year, first.month)[1])
