"""The `[observations]` section: from a series to the counts that are expected of it, and their noise."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import POSITIVE, Array, Batch, reciprocal
from ensemble.model.grid import output_times
from ensemble.model.weights.curves import from_curve
from ensemble.readers.notation.ages import lower_limits
from ensemble.readers.shapes.groups import Groups
from ensemble.status import Status
from ensemble.study import catalogue, names
from ensemble.study.draws.designs import KEY
from ensemble.study.draws.sequences import hashed_uniform
from ensemble.study.sections.observations import Data, Observation
from ensemble.study.spec import Spec
from ensemble.study.values.fields import Curve, varies_in
from ensemble.study.values.noise_families import Expected
from kernels.vectors.packed import Indices

_OVERSHOOT = 1e-5  # by which a part that is the whole may pass it
_OBSERVED, _AMONG = range(2)  # the series that an observation is of, and any that it is a share of
_ONE = np.ones((1, 1))


@dataclass(frozen=True, eq=False)
class Counts:
    """Rows of one observation, each at a time, in a band of groups and perhaps in a region."""

    spec: Spec
    name: str
    times: Array  # at which each ends
    bands: Indices
    regions: Indices | None  # None if they are summed, or there are none
    periods: Array  # the days that each covers; 0 for a count of people
    trials: Array | None = None  # None where the observation has a number of them, or needs none
    delays: Array | None = None  # from each to the day on which it is known. None stands for complete counts.

    @property
    def written(self) -> Observation:
        return self.spec.observations[self.name]

    @property
    def data(self) -> Data:
        assert self.written.data
        return self.written.data

    @property
    def are_events(self) -> bool:
        return bool(self.periods.any())

    @cached_property
    def groups_by_band(self) -> list[list[int]]:
        """The numbers of the groups in each band. An observation without bands has one, of all that it covers."""
        labels = list(self.spec.population.size)
        written = self.written
        if not written.bands:
            return [[group for group, label in enumerate(labels) if written.groups is None or label in written.groups]]
        groups = Groups(labels, None if set(written.bands) <= set(labels) else lower_limits(labels))
        return [groups.covered_by(band) for band in written.bands]

    @cached_property
    def edges(self) -> Array:
        """The times at which the series is needed. Events whose weight changes from day to day are counted by day."""
        daily = self.are_events and (self.written.weekday or varies_in("t", self.written.scale))
        starts = np.maximum(self.times - self.periods, 0)
        days = np.arange(np.floor(starts.min()), self.times.max()) if daily else np.empty(0)
        return np.unique(np.round(np.r_[0, self.times, starts, days], 9))

    def _ascertained(self, batch: Batch, edges: Array) -> Array:
        """Return (member, edge): the share that is reported, at each edge or since the one before."""
        written, key = self.written, f"observations.{self.name}"
        times = (edges + np.r_[0, edges[:-1]]) / 2 if self.are_events else edges
        weights = from_curve(batch, written.scale, "t", f"{key}.scale").at(times[None])
        if not written.weekday or not self.spec.time.start:
            return weights
        if written.weekday is True:
            pattern = batch.values[f"{self.name}_weekday"]
        else:
            pattern = batch.numbers(written.weekday, f"{key}.weekday")
        weekdays = (np.floor(times + 1e-9).astype(int) + self.spec.time.start.weekday()) % 7
        return weights * pattern[:, weekdays]

    def _of_rows(self, batch: Batch, values: Array, columns: Indices) -> Array:
        """Return (member, row): each row's column of `values` (patch, column), in its region or summed over regions."""
        values = batch.patches.by_region(values)
        if self.regions is not None:
            return values.reshape(len(values), -1).take(self.regions * values.shape[2] + columns, axis=1)
        chosen = np.flatnonzero(np.isin(self.spec.regions, names.observed_regions(self.name, self.spec)))
        total = sum((values[:, region] for region in chosen), 0 * values[:, 0]) if self.spec.regions else values[:, 0]
        return total.take(columns, axis=1)

    @property
    def among(self) -> str | None:
        """The name of any series that the counts are a share of. With trials and demography, it is the population."""
        is_of_the_living = self.written.family.has_trials and self.spec.demography
        return self.written.among or (names.POPULATION if is_of_the_living else None)

    def _in_periods(self, batch: Batch, series: Array, edges: Array, are_events: bool) -> Array:
        """Return a series (patch, edge * band) as (member, row): events in each row's period, or people at its end."""
        bands = len(self.groups_by_band)
        last = np.searchsorted(edges, np.maximum(self.times, 0) - 1e-8)
        first = np.searchsorted(edges, np.maximum(self.times - self.periods, 0) - 1e-8)
        if not (are_events and (last - first > 1).any()):
            return self._of_rows(batch, series, last * bands + self.bands)
        running = np.cumsum(series.reshape(len(series), -1, bands), axis=1).reshape(series.shape)
        at_end = self._of_rows(batch, running, last * bands + self.bands)
        at_start = self._of_rows(batch, running, first * bands + self.bands)
        return np.maximum(at_end - at_start, 0)

    def wholes(self, batch: Batch, series: Array, edges: Array) -> Array:
        """Return what each count (member, row) is a share of. `series` is as for `expected`."""
        return self._in_periods(batch, series[_AMONG], edges, catalogue.counts_events(str(self.among), self.spec))

    def expected(self, batch: Batch, series: Array, edges: Array, people: Array) -> Array:
        """Return the expected counts (member, row), or shares if the observation has trials or is `among` a series.

        `series` is (series, patch, edge * band), at the times `edges`: the observed, and then any that it is `among`.
        `people` is the population (patch, group).
        """
        ascertained = self._ascertained(batch, edges)
        observed, bands = series[_OBSERVED], len(self.groups_by_band)
        reported = observed if (ascertained == 1).all() else observed * ascertained.repeat(bands, axis=1)
        counts = self._in_periods(batch, reported, edges, self.are_events)
        if self.delays is not None and self.written.complete is not None:
            counts = counts * self._share_reported(batch, self.written.complete, self.delays)
        if self.among:
            shares = counts * reciprocal(self.wholes(batch, series, edges))
            return np.where(abs(shares - 1) < _OVERSHOOT, np.minimum(shares, 1), shares)  # rounding may pass 1
        if not self.written.family.has_trials:
            return counts
        sizes = np.stack([people[:, groups].sum(axis=1) for groups in self.groups_by_band], axis=1)
        return counts * reciprocal(self._of_rows(batch, sizes, self.bands))

    def _share_reported(self, batch: Batch, complete: Curve, delays: Array) -> Array:
        """Return the share (member, row) of each count that is in by the day on which it is known."""
        citation = f"observations.{self.name}.complete"
        distinct, columns = np.unique(delays, return_inverse=True)
        by_region = self._by_region(batch, from_curve(batch, complete, "tau", citation).at(distinct[None]), citation)
        by_region = np.broadcast_to(by_region, (*by_region.shape[:2], len(distinct)))
        return by_region[:, 0 if self.regions is None or by_region.shape[1] == 1 else self.regions, columns]

    def _by_region(self, batch: Batch, values: Array, citation: str) -> Array:
        """Return values (patch, ...) as (member, region, ...). If the count sums regions, they must agree in all."""
        by_region = batch.patches.by_region_or_shared(values)
        if len(values) > 1 and self.regions is None and self.spec.regions:
            is_same = (by_region == by_region[:, :1]).reshape(len(by_region), -1).all(axis=1)[batch.patches.member]
            batch.require(is_same, Status.BAD_NUMBER, citation, "differs by region, but the count is of their sum")
        return by_region

    def _number(self, batch: Batch, key: str) -> Array:
        """Return one of the observation's numbers, as (member, row or 1)."""
        citation = f"observations.{self.name}.{key}"
        values = batch.number(getattr(self.written, key), citation, POSITIVE)
        by_region = self._by_region(batch, values, citation)
        return by_region[:, :1] if self.regions is None or len(values) == 1 else by_region[:, self.regions]

    def spread(self, batch: Batch) -> Array:
        """Return the noise's `sd` or `dispersion` (member, row or 1), or 1 if it has neither."""
        spread_key = self.written.family.spread_key
        return self._number(batch, spread_key) if spread_key else _ONE

    def _described(self, batch: Batch, expected: Array) -> Expected:
        """Return the expected counts (member, row) with the numbers of their noise."""
        spread = self.spread(batch)
        if self.trials is not None:
            return Expected(expected, spread, self.trials[None])
        return Expected(expected, spread, _ONE if self.written.trials is None else self._number(batch, "trials"))

    def draw(self, batch: Batch, expected: Array) -> Array:
        """Draw the counts (member, row) that would be reported, from each member's key and each row's labels."""
        labels = hashed_uniform(np.rint(self.times * 1e6).astype(np.int64), self.bands, self.name)
        if self.regions is not None:
            labels += np.concatenate([hashed_uniform(label) for label in self.spec.regions])[self.regions]
        keys = labels + batch.patches.by_region(batch.values[KEY])[:, :1]
        return self.written.family.draw(self._described(batch, expected), keys)

    def log_likelihood(self, expected: Array, spread: Array, seen: Array) -> Array:
        """Return the log-likelihood (member, row) of the counts (row) that were seen, without its `constants`."""
        trials = _ONE if self.trials is None else self.trials[None]
        return self.written.family.log_density(Expected(expected, spread, trials), seen)

    def constants(self, seen: Array) -> Array:
        """Return each row's part of the log-likelihood that depends on the data alone."""
        return self.written.family.constants(seen, _ONE[0] if self.trials is None else self.trials)

    def variance(self, batch: Batch, expected: Array) -> Array:
        """Return the variance (member, row) of a count or, in a family with trials, of its share of them."""
        return self.written.family.variance(self._described(batch, expected))


def of_data(spec: Spec, name: str, rows: NDArray[np.bool_]) -> Counts:
    """Return the counts of an observation's data, in the rows where `rows` is true."""
    observation = spec.observations[name]
    data = observation.data
    assert data
    bands = np.array([observation.bands.index(band) for band in data.group] if data.group else [0] * len(data.x))
    numbers = {label: number for number, label in enumerate(spec.regions)}
    regions = np.array([numbers[label] for label in data.region])[rows] if data.region else None
    trials = observation.trials_by_row()[rows] if observation.family.has_trials else None
    are_events = catalogue.counts_events(observation.series, spec)
    periods = observation.periods(are_events)[rows]
    delays = None if observation.complete is None else observation.delays()[rows]
    return Counts(spec, name, data.times(are_events)[rows], bands[rows], regions, periods, trials, delays)


def _nearest_trials(seen: Counts, times: Array, regions: int, bands: int) -> Array:
    """Return (time, region, band): the trials of the datum that is nearest in time, or 0 where there is none."""
    assert seen.trials is not None
    trials = np.zeros((len(times), regions, bands))
    for region, band in np.ndindex(regions, bands):
        rows = (seen.bands == band) & (seen.regions is None or seen.regions == region)
        if rows.any():
            nearest = abs(times[:, None] - seen.times[rows]).argmin(axis=1)
            trials[:, region, band] = seen.trials[rows][nearest]
    return trials


@lru_cache(maxsize=64)
def of_outputs(spec: Spec, name: str) -> Counts:
    """Return a row for each output time, region and band. Unless given, trials are those of the nearest datum."""
    observation = spec.observations[name]
    times = output_times(spec)
    by_region = bool(spec.regions) and not observation.is_summed
    regions = len(spec.regions) if by_region else 1
    bands = len(observation.bands) or 1
    time, region, band = np.indices((len(times), regions, bands)).reshape(3, -1)
    trials = None
    if observation.family.has_trials and observation.trials is None and observation.data:
        seen = of_data(spec, name, np.ones(len(observation.data.x), bool))
        trials = _nearest_trials(seen, times, regions, bands).ravel()
    periods = np.full(
        len(time), (observation.period or 1.0) if catalogue.counts_events(observation.series, spec) else 0.0
    )
    return Counts(spec, name, times[time], band, region if by_region else None, periods, trials)
