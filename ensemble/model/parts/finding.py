"""The ways in which the infected are found: the interventions with `isolate`, `screen` or `trace`."""

import math
from dataclasses import dataclass

import numpy as np

from ensemble import limits
from ensemble.model.batch import PROBABILITY, Array, Batch, Range, join
from ensemble.model.weights import delays, lasting
from ensemble.model.weights.curves import Function, from_curve, map_sharing
from ensemble.model.weights.profiles import Profile, in_rows
from ensemble.study.sections.interventions import Finder, Isolate, Screen, Trace
from ensemble.study.values.fields import Curve
from ensemble.study.values.group_curves import curves_in

_BETWEEN_TESTS = Range(lambda days: (days >= limits.BETWEEN_TESTS) & (days < np.inf), f"{limits.BETWEEN_TESTS} or more")


@dataclass(frozen=True)
class Way:
    """One way of being found."""

    batch: Batch
    key: str  # of its table in the study
    share: Array  # (member, group): of the infected, or for tracing of the contacts, whom it can find
    factor: Array  # (member, group): on the infectiousness of those whom it has found

    @property
    def lags(self) -> int:
        """The number of steps after infection within which it finds everyone whom it ever does."""
        raise NotImplementedError

    def findable_after(self, lags: int) -> Array:
        """Return (member, lag): no less than the share whom it finds from each of so many lags on, at any strength."""
        raise NotImplementedError

    def found_by_age(self, cells: Array, strength: float = 1.0) -> Array:
        """Return (member, group, cell): the mean part of `share` who have been found, under a constant `strength`.

        The result is right in each member's first so many `cells` (member), and is as long as the most of those.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Isolation(Way):
    after: Profile  # the density of the infection age at which people are found

    @property
    def lags(self) -> int:
        return self.after.lags

    def findable_after(self, lags: int) -> Array:
        return self.after.left_at_lags(lags).max(axis=1)

    def found_by_age(self, cells: Array, strength: float = 1.0) -> Array:
        return strength * self.after.cumulative(int(cells.max()))


@dataclass(frozen=True)
class Screening(Way):
    written: Screen
    sensitivity: Profile
    every: Array  # (member), in days
    delay: Array  # (member), in days

    @property
    def lags(self) -> int:
        return self.sensitivity.lags + self.batch.grid.cells(self.delay.max())

    def findable_after(self, lags: int) -> Array:
        positive_tests = self.sensitivity.left_at_lags(lags).max(axis=1) / self.every[:, None]
        tested_at = np.maximum(np.arange(lags) - np.ceil(self.delay / self.batch.grid.step)[:, None], 0).astype(int)
        return np.take_along_axis(positive_tests, tested_at, axis=1)

    def _first_positive(self, curve: Curve, cells: Array, strength: float) -> Profile:
        """Return the density of the age at which testers are found, over so many `cells`, for one sensitivity."""
        oldest = cells * self.batch.grid.step
        sensitivity = from_curve(self.batch, curve, "tau", f"{self.key}.sensitivity", PROBABILITY)
        tests = math.ceil(np.max(oldest / self.every)) + 1
        days_before = [(self.delay + earlier * self.every)[:, None] for earlier in range(tests)]

        def positive(age: Array) -> Array:
            return strength * (age >= 0) * sensitivity.at(np.clip(age, 0, oldest[:, None]))

        def density(age: Array) -> Array:
            all_negative = math.prod(1 - positive(age - days) for days in days_before[1:])
            return positive(age - days_before[0]) * all_negative / self.every[:, None]

        breaks = np.pad(sensitivity.breaks, [(0, 0), (1, 0)])
        return delays.ending(self.batch, Function(density, breaks=join([breaks + days for days in days_before])), cells)

    def found_by_age(self, cells: Array, strength: float = 1.0) -> Array:
        curves = curves_in(self.written.sensitivity)
        densities = map_sharing(lambda curve: self._first_positive(curve, cells, strength), curves)
        return in_rows(densities).cumulative(int(cells.max()))


@dataclass(frozen=True)
class Tracing(Way):
    of: dict[str, Way]  # those of the ways that start it which are in the scenario
    delay: Array  # (member), in days
    window: Array  # (member), in days, and infinite if there is none
    capacity: Array  # (member), in index cases a day, and likewise

    @property
    def index_lags(self) -> int:
        """The number of steps after infection within which every index case is found."""
        return max((way.lags for way in self.of.values()), default=1)

    @property
    def window_lags(self) -> int:
        """The number of steps, this one included, in which an index case may have infected someone who is traced."""
        longest = min(self.window.max(), self.batch.spec.time.days)
        return min(self.batch.grid.cells(longest) + 1, self.index_lags)

    @property
    def lags(self) -> int:
        return self.window_lags + self.batch.grid.cells(self.delay.max())


def _delay(batch: Batch, written: Screen | Trace, key: str) -> Array:
    """Return the days (member) until people are found. No more are needed than anyone's age in the study."""
    return np.minimum(batch.number(written.delay, f"{key}.delay"), lasting.oldest_age(batch))


def _isolation(batch: Batch, key: str, factor: Array, written: Isolate) -> Isolation:
    share = batch.numbers(written.probability, f"{key}.probability", PROBABILITY)
    after = delays.density(batch, written.after, f"{key}.after", batch.grid.outcome_cut)
    return Isolation(batch, key, share, factor, after)


def _screening(batch: Batch, key: str, factor: Array, written: Screen) -> Screening:
    share = batch.numbers(written.share, f"{key}.share", PROBABILITY)
    sensitivity = lasting.followed(batch, written.sensitivity, f"{key}.sensitivity", PROBABILITY)
    every = batch.number(written.every, f"{key}.every", _BETWEEN_TESTS)
    return Screening(batch, key, share, factor, written, sensitivity, every, _delay(batch, written, key))


def _tracing(batch: Batch, key: str, factor: Array, written: Trace, others: dict[str, Way]) -> Tracing:
    def limit(name: str) -> Array:
        given = getattr(written, name)
        return np.full(1, np.inf) if given is None else batch.number(given, f"{key}.{name}")

    share = batch.numbers(written.share, f"{key}.share", PROBABILITY)
    of = {name: way for name, way in others.items() if name in written.of}
    return Tracing(batch, key, share, factor, of, _delay(batch, written, key), limit("window"), limit("capacity"))


def ways_of(batch: Batch) -> dict[str, Way]:
    """Return the ways of being found in the batch's scenario, by their interventions' names, with tracing last."""
    finders = {name: finder for name, finder in batch.interventions.items() if isinstance(finder, Finder)}
    ways: dict[str, Way] = {}
    for name, finder in sorted(finders.items(), key=lambda named: bool(named[1].trace)):
        assert finder.factor is not None
        key = f"interventions.{name}.{finder.effect}"
        factor = batch.numbers(finder.factor, f"interventions.{name}.factor")
        if finder.isolate:
            ways[name] = _isolation(batch, key, factor, finder.isolate)
        elif finder.screen:
            ways[name] = _screening(batch, key, factor, finder.screen)
        elif finder.trace:
            ways[name] = _tracing(batch, key, factor, finder.trace, ways)
    return ways
