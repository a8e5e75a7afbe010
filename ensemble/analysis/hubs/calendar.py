"""Which days a hub's horizons stand for."""

import datetime
import re
from calendar import SATURDAY, SUNDAY, WEDNESDAY
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.errors import InputError, listed, warn
from ensemble.readers.notation.weeks import names_a_week, week_of

WEEK = datetime.timedelta(7)
_FARTHEST_GIVEN = 1000  # the horizon of --week-ending, so that the dates that follow from it exist
_LAST_ORDINAL = 3_000_000  # a day in the year 8214, which leaves space for any horizon before dates run out


def as_date(label: Any) -> datetime.date | None:
    """Return the date of a label like `2025-08-02`, or the last day of a week like `EW202531`."""
    if not isinstance(label, str):
        return None
    try:
        if names_a_week(label):
            return week_of(label, None).last
        return datetime.date.fromisoformat(label) if re.fullmatch(r"\d{4}-\d\d-\d\d", label) else None
    except ValueError:
        return None


def dates_among(labels: Iterable[Any]) -> list[datetime.date]:
    """Return the dates of those labels that name a day or a week."""
    return [date for date in map(as_date, labels) if date]


@dataclass(frozen=True)
class Calendar:
    """The weeks that a round's horizons stand for."""

    zero: datetime.date  # the last day of horizon 0

    @classmethod
    def from_sunday(cls, origin: datetime.date) -> "Calendar":
        """Return the US hubs' calendar: horizon 1 is the first whole week, from Sunday to Saturday, from the origin."""
        return cls(origin + datetime.timedelta((SUNDAY - origin.weekday()) % 7 - 1))

    def last_day(self, horizon: int) -> datetime.date:
        return self.zero + horizon * WEEK

    def first_day(self, horizon: int) -> datetime.date:
        return self.last_day(horizon) - datetime.timedelta(6)

    def horizons(self, dates: Any) -> np.ndarray:
        """Return the horizon that each date falls in."""
        days = (np.asarray(dates, "datetime64[D]") - np.datetime64(self.zero)).astype(int)
        return (days + 6) // 7


def _best_fitting(
    origin: datetime.date, origins: list[datetime.date], horizons: list[int], ends: list[datetime.date]
) -> list[Calendar]:
    """Return the calendars of the round from `origin` that put most horizons on the hub's end dates.

    The rounds from the other `origins` count too, each with the calendar moved by its distance from `origin`.
    """
    listed_days = {end.toordinal() for end in ends}
    shifts = {other.toordinal() - origin.toordinal() for other in origins} | {0}
    matches = Counter(day - 7 * horizon for day in listed_days for horizon in horizons)
    scores = {zero: sum(matches[zero + shift] for shift in shifts) for zero in matches if 0 < zero < _LAST_ORDINAL}
    best = max(scores.values(), default=0)
    return [Calendar(datetime.date.fromordinal(zero)) for zero in sorted(scores) if scores[zero] == best]


def calendar_of(
    file: str,
    origin: datetime.date | None,
    origins: list[datetime.date],
    horizons: list[int],
    ends: list[datetime.date],
    week_ending: Mapping[int, datetime.date],
) -> Calendar:
    """Work out which week each horizon of the round from `origin` is, unless `week_ending` gives one's last day.

    `origins` and `ends` are all the origin dates and end dates that the hub's `file` lists with this round.
    """
    if len(week_ending) > 1:
        raise InputError("--week-ending (week_ending) takes one horizon, from which the others follow")
    if week_ending:
        [(horizon, last_day)] = week_ending.items()
        if abs(horizon) > _FARTHEST_GIVEN:
            raise InputError(f"--week-ending: the horizon {horizon} is too far off; give a nearer one")
        return Calendar(last_day - horizon * WEEK)
    american = Calendar.from_sunday(origin) if origin else None
    if not ends:
        if american is None:
            raise InputError(f"{file}: does not say which date to start from; give --origin-date")
        return american
    if not horizons:  # the dates alone name the weeks
        weeks_to_origin = (origin - ends[0]).days // 7 if origin else -1
        return Calendar(ends[0] + weeks_to_origin * WEEK)

    anchor = origin or ends[0]
    fitting = _best_fitting(anchor, origins, horizons, ends)
    if len(fitting) == 1:
        return fitting[0]
    if american and american in fitting and anchor.weekday() in (SATURDAY, SUNDAY):
        return american
    # In ECDC's forecast hubs a round is a Wednesday, and horizon 1 is the week that ended on the Sunday before.
    european = Calendar(origin - datetime.timedelta(10)) if origin and origin.weekday() == WEDNESDAY else None
    customary = next((calendar for calendar in fitting if calendar in (american, european)), None)
    example = min(horizons, key=lambda horizon: abs(horizon - 1))
    cause = f"{file}: its dates do not settle which week each horizon is"
    if customary is None:
        nearest = sorted(fitting, key=lambda calendar: abs(calendar.zero - anchor))[:4]
        choices = listed(sorted(calendar.last_day(example) for calendar in nearest))
        raise InputError(
            f"{cause}; give --week-ending {example}=DATE, with the last day of that horizon, such as {choices}"
        )
    flag = f"--week-ending {example}={customary.last_day(example)}"
    hubs = "US hubs" if customary == american else "ECDC's hubs"
    warn(f"{cause}, so they are counted as in {hubs}; give {flag} to confirm that")
    return customary
