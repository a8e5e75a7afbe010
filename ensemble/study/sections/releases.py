"""Data as they were known: the day on which a study looks at its data, and how much they were revised afterwards."""

import datetime
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ensemble.readers.shapes.counts import RowKey
from ensemble.study.sections.fitting import Fit
from ensemble.study.sections.observations import Observation, Releases

_MUCH = 0.03  # the share by which the newest counts must be off to be worth a `complete`
_FEWEST_COUNTED = 200  # events, below which that share says little


def release_days(observations: Mapping[str, Observation]) -> list[float]:
    """Return the day of each release of any observation's data, in order."""
    return sorted({day for seen in observations.values() if seen.releases for day in seen.releases.as_of})


def day_of_knowledge(observations: Mapping[str, Observation], fit: Fit | None) -> float | None:
    """Return `fit.as_of`, or else the latest release, or else the last datum's day. Without data there is none."""
    if fit and fit.as_of is not None:
        return fit.as_of
    days = release_days(observations) or [max(seen.data.x) for seen in observations.values() if seen.data]
    return max(days, default=None)


def as_text(day: float, start: datetime.date | None) -> str:
    """Return a day of the study as its date, if it has one."""
    return str(start + datetime.timedelta(day)) if start and day.is_integer() else f"day {day:g}"


@dataclass
class Revision:
    """The counts of one delay, summed as they stood then and as they stand in the latest release."""

    delay: float  # the shortest from a count's day to a release, among those that are summed
    early: float = 0.0
    final: float = 0.0
    moved: float = 0.0  # the sum of the sizes of the revisions, up or down

    @property
    def completeness(self) -> float:
        """The counts as they stood after this delay, as a share of what they are in the latest release."""
        return self.early / self.final

    @property
    def is_much(self) -> bool:
        """Whether the counts are many enough, and were revised by enough, to be worth a `complete`."""
        return self.final >= _FEWEST_COUNTED and self.moved > _MUCH * self.final


def revisions_by_delay(releases: Releases, most: int = 5) -> Iterator[Revision]:
    """Yield how the earlier releases' newest counts were revised, then their next newest, up to `most` of them."""
    keys = releases.keys()
    final = dict(zip(keys, releases.y, strict=True))
    rows_by_day = defaultdict(list)
    for row, day in enumerate(releases.as_of):
        rows_by_day[day].append(row)
    known: dict[float, dict[RowKey, float | None]] = defaultdict(dict)  # by count's day
    revisions: dict[int, Revision] = {}
    for day in sorted(rows_by_day)[:-1]:
        for row in rows_by_day[day]:
            known[releases.x[row]][keys[row]] = releases.y[row]
        for rank, counted_day in enumerate(sorted(known, reverse=True)[:most]):
            revision = revisions.setdefault(rank, Revision(day - counted_day))
            revision.delay = min(revision.delay, day - counted_day)
            for key, early in known[counted_day].items():
                if early is not None and (late := final[key]) is not None:
                    revision.early += early
                    revision.final += late
                    revision.moved += abs(late - early)
    return (revision for revision in revisions.values() if revision.final > 0)
