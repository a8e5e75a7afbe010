"""Signs that a file of counts needs an option that it was not given."""

import calendar
import datetime
import re

import numpy as np

from ensemble.readers.notation.weeks import WEEK
from ensemble.readers.shapes.counts import Datum, absent_days
from ensemble.readers.tables.cell_types import fold

_STARTS = re.compile(r"start|begin|commenc|anfang|d[ée]but|inicio|inizio|from|\bw/?c\b|week[ _]of\b|first[ _]day")
_ENDS = re.compile(r"(?<![a-z])end|weekend|ending|fin\b|\bw/?e\b|last[ _]day")
_RUNNING = re.compile(r"(?<![a-z])(cum|kumul|acumul|accum|running)")
_SUSPECT_RUN = 10  # counts in a row that never fall
_NEAR_ZERO = 10  # the least count, up to which a day of none is to be expected
_FEWEST_COUNTS = 3  # that can show a pattern
# Corrections to a running total are rare and small, which only a long series can show.
_LONG_RUN = 30
_RARE_FALLS = 0.05  # of the changes
_SMALL_FALLS = 0.02  # of the range, in all
# Counts that are held over a weekend leave most gaps there, and swell the day after.
_FEWEST_GAPS = 4  # which is two weekends
_MOSTLY = 0.8
_SWOLLEN = 1.5  # times the mean of other days


def about_running_totals(series: list[Datum], heading: str) -> str | None:
    """Return a warning if counts look like running totals, by their values or their heading."""
    counts = np.array([datum.y for datum in series if datum.is_known])
    changes = np.diff(counts)
    if len(counts) < _FEWEST_COUNTS or not changes.any():
        return None
    cure = "give cumulative = true if they are running totals, or cumulative = false if not"
    falls = changes < 0
    if len(counts) >= _SUSPECT_RUN and not falls.any():
        return f"its counts never fall, so they may be cumulative; {cure}"
    if len(counts) > _LONG_RUN and -changes[falls].sum() < _SMALL_FALLS * np.ptp(counts):
        are_rare = np.mean(falls) < _RARE_FALLS
        return f"its counts hardly ever fall, so they may be cumulative; {cure}" if are_rare else None
    if _RUNNING.search(fold(heading)):
        return f"its column is called {heading!r}; {cure}"
    return None


def _weekday(day: float, origin: datetime.date) -> int:
    """Return the weekday of a day of the study, from 0 for Monday."""
    return (origin.weekday() + round(day)) % WEEK


def about_dating(series: list[Datum], heading: str, period: float, origin: datetime.date) -> str | None:
    """Return a warning if dates that are taken as their periods' last days look like the first."""
    if period == 1:
        return None
    cure = 'give dated = "start" if each date is the first day of its period, or dated = "end" if the last'
    words = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    if _STARTS.search(words):
        return f"its dates are called {heading!r}, but are taken as the periods' last days; {cure}"
    if _ENDS.search(words) or period != WEEK or len(series) <= 1:
        return None
    weekdays = {_weekday(datum.x, origin) for datum in series}
    for weekday, name in ((calendar.MONDAY, "Monday"), (calendar.SUNDAY, "Sunday")):
        if weekdays == {weekday}:
            return f"its weeks all fall on a {name}, and are taken to end then; {cure}"
    return None


def _skips_weekends(known: list[Datum], uncounted: set[float], origin: datetime.date) -> bool:
    """Say whether the days without a count are mostly at weekends, and the counts after them are high."""
    if len(uncounted) < _FEWEST_GAPS:
        return False
    if np.mean([_weekday(day, origin) >= calendar.SATURDAY for day in uncounted]) <= _MOSTLY:
        return False
    after_gaps = [datum.count for datum in known if datum.x - 1 in uncounted]
    on_other_days = [datum.count for datum in known if datum.x - 1 not in uncounted]
    return bool(np.mean(after_gaps) > _SWOLLEN * np.mean(on_other_days))


def about_absent_dates(series: list[Datum], period: float, origin: datetime.date | None) -> str | None:
    """Return a warning if dates without a count look like zeros that were left out, or like days counted later."""
    known = [datum for datum in series if datum.is_known]
    if len(known) < _FEWEST_COUNTS:
        return None
    first, last = known[0].x, known[-1].x
    uncounted = absent_days([datum for datum in series if datum.y is not None], first, last, period)
    if origin and period == 1 and _skips_weekends(known, set(uncounted), origin):
        cure = 'give period = "since_last" if they include those days, or absent = "missing" if not'
        return f"it has no counts at weekends, and those after them are high; {cure}"
    absent = absent_days(series, first, last, period)
    if absent and 0 < min(datum.count for datum in known) <= _NEAR_ZERO:
        cure = 'give absent = 0 if those had none, or absent = "missing" if they are unknown'
        return f"{len(absent):,} of its dates have no row, and no count is 0; {cure}"
    return None
