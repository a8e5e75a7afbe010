"""A hub's targets, what their names say of them, and FluSight's categories of change from the week before a round."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from ensemble.analysis.hubs.tasks import Round
from ensemble.analysis.slabs import Array
from ensemble.errors import InputError, unknown

_EVENT_WORDS = {"inc", "incident", "cum", "cumulative"}
_FORM_WORDS = _EVENT_WORDS | {"peak", "size", "time", "timing", "week", "wk"}
_RATIO_WORDS = {"prop", "proportion", "share", "pct", "perc", "percent", "rate"}
CATEGORIES = ("large_decrease", "decrease", "stable", "increase", "large_increase")
BASELINE_WEEK = -1  # the horizon from which a change is measured


class Form(StrEnum):
    """What a target takes from a series."""

    WEEKLY = "weekly"
    CUMULATIVE = "cumulative"
    PEAK_SIZE = "peak size"
    PEAK_TIME = "peak time"
    CHANGE = "change"  # in categories, since the week before the round
    AT_ORIGIN = "at the origin"  # for a target of people at a time that has no weeks

    @property
    def is_peak(self) -> bool:
        return self in (Form.PEAK_SIZE, Form.PEAK_TIME)


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", name.lower())


@dataclass(frozen=True)
class HubTarget:
    """A hub's target, with the series that it is made from."""

    name: str
    series: str
    is_named: bool = True  # by the user, and not just another form of one that was

    def _mentions(self, words: set[str]) -> bool:
        return not words.isdisjoint(_words(self.name))

    @property
    def form(self) -> Form:
        """The target's form, which hubs state only in its name."""
        if self._mentions({"peak"}):
            return Form.PEAK_TIME if self._mentions({"time", "timing", "week"}) else Form.PEAK_SIZE
        if self._mentions({"change"}):
            return Form.CHANGE
        return Form.CUMULATIVE if self._mentions({"cum", "cumulative"}) else Form.WEEKLY

    @property
    def is_ratio(self) -> bool:
        """Whether the target's name says that it is a proportion or a rate."""
        return self._mentions(_RATIO_WORDS)

    @property
    def counts_events(self) -> bool:
        return self._mentions(_EVENT_WORDS)


def _outcome(name: str) -> tuple[str, ...]:
    """Return the words of a target's name that say what is counted, as `hosp` does in `inc hosp`."""
    return tuple(word for word in _words(name.replace("rate change", "")) if word not in _FORM_WORDS)


def targets_of(hub: Round, given: Mapping[str, str]) -> dict[str, HubTarget]:
    """Return the targets whose series are `given`, and their other forms: `cum hosp` follows from `inc hosp`."""
    known = hub.target_names
    series_by_outcome: dict[tuple[str, ...], str] = {}
    for name, series in given.items():
        if name not in known:
            cure = f'name one like --series "{known[0]}=SERIES"'
            raise InputError(f"{hub.file}: {unknown('target', name, known)}; {cure}")
        series_by_outcome.setdefault(_outcome(name), series)
    targets = {}
    for name in known:
        if name in given:
            targets[name] = HubTarget(name, given[name])
        elif _outcome(name) in series_by_outcome:
            targets[name] = HubTarget(name, series_by_outcome[_outcome(name)], is_named=False)
    return targets


@dataclass(frozen=True)
class ChangeLimits:
    """Where the categories meet, which a hub states only in words."""

    by_horizon: Mapping[int, Sequence[float]]  # the rate from which a change is not stable, and from which it is large
    least_count: float = 0.0  # a smaller change in the count is stable, whatever its rate

    def __post_init__(self) -> None:
        for horizon, limits in self.by_horizon.items():
            if len(limits) != 2 or not 0 <= limits[0] <= limits[1] or horizon <= BASELINE_WEEK:
                example = "a horizon from 0 and two rising rates, like 0=0.3,1.7"
                raise InputError(f"--change-limits (change_limits) takes {example}, not {horizon}={list(limits)}")
        if not self.least_count >= 0:
            raise InputError("--least-change (least_change) must be 0 or more")

    def categories(self, changes: Array, horizons: list[int], rate_of_one: Array) -> Array:
        """Return the index in `CATEGORIES` of each change (member, horizon, band) in a count.

        `rate_of_one` (band) is the rate that a count of 1 amounts to.
        """
        stable, large = np.array([self.by_horizon[horizon] for horizon in horizons]).T[..., None]
        rates = abs(changes) * rate_of_one
        size = ((rates >= stable).astype(int) + (rates >= large)) * (abs(changes) >= self.least_count)
        return CATEGORIES.index("stable") + np.sign(changes) * size
