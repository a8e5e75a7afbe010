"""A batch's metrics, of each region and of all together."""

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Array, Batch
from ensemble.model.parts.measures import importing
from ensemble.model.solving.solver import Solver
from ensemble.study import catalogue
from kernels.readout import metrics as kernel
from kernels.vectors.packed import Packed, pack, unpack, zeros

_FALLEN = 0.5  # of their peak so far: infected who start below one person and only waver have not fallen


def describe(totals: Packed, size: int) -> Array:
    """Return the statistics (member, series, statistic) of `totals` (series, time), which hold `size` members."""
    statistics = zeros(size, totals.shape[1], kernel.LAST_TIME + 1, dtype=totals.array.dtype)
    kernel.describe(totals, statistics)
    return unpack(statistics, size)


def over_regions(batch: Batch, totals: Packed) -> Packed:
    """Return the totals (series, time) summed over each member's regions, so that peaks are those of the sum."""
    members, regions = batch.patches.index.shape
    if batch.spec.joins_regions:
        return Packed(totals.array.reshape(-1, regions, *totals.array.shape[1:]).sum(axis=1))
    return pack(batch.patches.by_region(unpack(totals, batch.size)).sum(axis=1), members, dtype=batch.dtype)


def metrics_of(batch: Batch, statistics: Array, days_in_force: list[Array]) -> Array:
    """Return the metrics (member, metric), in the order of `names.built_in_metrics`.

    `statistics` are those of `describe`, and `days_in_force` has an array (member) for each triggered measure.
    """
    spec = batch.spec
    of_series = dict(zip(catalogue.metric_series(spec), statistics.swapaxes(0, 1), strict=True))

    def day_of(series: str, statistic: int) -> Array:
        return batch.grid.times[of_series[series][:, statistic].astype(int)]

    columns = []
    for stock, entries in catalogue.summed_up(spec).items():
        if entries:
            columns.append(of_series[entries][:, kernel.TOTAL])
        columns.append(of_series[stock][:, kernel.PEAK])
        columns.append(day_of(stock, kernel.PEAK_TIME))
    columns += days_in_force
    if spec.noise:
        columns.append(day_of("infections", kernel.LAST_TIME))
    return np.column_stack(columns)


def regrown(solver: Solver, totals: Packed, statistics: Array) -> NDArray[np.intp]:
    """Return the members in whom any strain's infected fall below one and rise past it again, with no import of it.

    `totals` are by member if the regions are joined, and otherwise by patch.
    """
    strains = solver.epidemic.batch.spec.strains
    watched = [f"infected_of_{name}" for name in strains] or ["infected"]
    by_strain = [_regrown(solver, totals, statistics, strain, name) for strain, name in enumerate(watched)]
    return np.unique(np.concatenate(by_strain))


def _regrown(solver: Solver, totals: Packed, statistics: Array, strain: int, name: str) -> NDArray[np.intp]:
    """Return the members in whom one strain's infected, the series `name`, grow back from below one with no import."""
    batch = solver.epidemic.batch
    series = catalogue.metric_series(batch.spec).index(name)
    rising = np.flatnonzero(statistics[:, series, kernel.RISES_PAST_ONE])
    if batch.spec.noise or not len(rising):
        return np.empty(0, np.intp)

    infected = unpack(Packed(totals.array[:, series]), len(statistics))[rising]
    imports = importing(batch, solver.epidemic.measures, strain)
    if batch.spec.joins_regions:
        imports = batch.patches.by_region(imports).max(axis=1)
    imports = np.broadcast_to(imports, (len(statistics), infected.shape[1]))[rising]

    is_low = (infected < 1) & (infected < _FALLEN * np.maximum.accumulate(infected, axis=1))
    falls = np.diff(is_low, axis=1, prepend=False) & is_low
    is_unexplained = (infected >= 1) & (_latest(falls) > _latest(imports))
    rows = rising[is_unexplained.any(axis=1)]
    return rows if batch.spec.joins_regions else batch.patches.member[rows]


def _latest(events: Array) -> Array:
    """Return at each time (member, time) the position, from 1, of the latest event so far, or 0 before any."""
    return np.maximum.accumulate(events * np.arange(1, events.shape[1] + 1), axis=1)
