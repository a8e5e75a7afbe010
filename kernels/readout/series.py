"""Series from a solved state. Every one is a sum of a few tallies, with signs.

A *cell* is a set of groups that are counted together: one group, a band, or all. A *pool* is a sum over a cell of
cohorts times shares. A *tally* is, at each output, a pool's flow since the previous output, its total so far, a filter
of it, or a stock. Pooling comes first, so a series of all groups costs one convolution.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.state import State
from kernels.vectors.jit import helper, inline, kernel
from kernels.vectors.lanes import Lanes, any_lane, at_least, splat
from kernels.vectors.packed import Indices, Packed
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle
from kernels.vectors.rows import Rows, store_rows

FLOW, EVER, FILTER, FILTER_BY_GROUP, STOCK, GIVEN = range(6)  # the types of tally
# The columns of `Tallies.table`. A tally's place is its pool, its plane of the stocks, or its index in `given`.
_TYPE, _POSITION, _FIRST_WEIGHT, _WEIGHT_CELLS = range(4)
_SIGN, _TALLY = range(2)  # the columns of a term in `Sums`


class Tallies(NamedTuple):
    """The distinct tallies of some series, with the pools and the weights that they need."""

    table: Indices  # (tally, 4)
    pools: Indices  # (pool + 1): where each one's sources start
    planes: Indices  # (source): of the cohorts
    shares: Packed  # (source, group)
    weights: Packed  # (age cell, 2): those of every filter end to end, and within a filter of each group
    given: Packed  # (position, time, group): tallies that are worked out elsewhere


class Sums(NamedTuple):
    """The signed sums of tallies that make each series."""

    now: NDArray[np.float64]  # (series, term, 2): a sign, or 0 for no term, and the tally whose value has it
    change: NDArray[np.float64]  # likewise, for a tally's change since the previous output
    running: NDArray[np.bool_]  # (series): whether the sum is added up over time
    are_events: NDArray[np.bool_]  # (series): whether it counts those since the previous output
    only: Indices  # (series): the tally that it simply is, or -1
    floor: float  # rounding, and chains of fixed delays, can leave a count just below 0
    offset: Packed  # (series, group)


class Readout(NamedTuple):
    """Everything that `read` needs besides the state."""

    edges: Indices  # (time): the number of steps before each output
    unkept: int  # 1 if the first of those is day 0 and no output, or else 0
    past: int
    cells: Indices  # (cell + 1): where each one's groups start
    groups: Indices
    weights: Packed  # (group): what each person counts for
    tallies: Tallies
    sums: Sums
    pooled: Packed  # (past + step, 2): scratch for a pool
    values: Packed  # (tally + 1, time): scratch for one cell's tallies, and for a sum of them


@inline
def _pool(readout: Readout, state: State, pool: int, first: int, last: int) -> tuple[Packed, Lanes]:
    """Return cohorts (step, 2) and a scale, whose product is a pool's sum over `readout.groups[first:last]`."""
    tallies = readout.tallies
    pooled = readout.pooled
    start, stop = tallies.pools[pool], tallies.pools[pool + 1]
    if stop - start == 1 and last - first == 1:
        g = readout.groups[first]
        return state.cohorts[tallies.planes[start], g], tallies.shares[start, g] * readout.weights[g]
    for n in range(pooled.shape[0]):
        pooled[n, 0], pooled[n, 1] = 0.0, 0.0
    for source in range(start, stop):
        for i in range(first, last):
            g = readout.groups[i]
            cohorts = state.cohorts[tallies.planes[source], g]
            share = tallies.shares[source, g] * readout.weights[g]
            for n in range(pooled.shape[0]):
                pooled[n, 0] += share * cohorts[n, 0]
                pooled[n, 1] += share * cohorts[n, 1]
    return pooled, splat(1.0, pooled)


@helper
def _add_filter(
    weights: Packed, first: int, cells: int, j: Packed, scale: Lanes, edges: Indices, past: int, tally: Packed
) -> None:
    """Add to `tally` (time) `scale` times the convolution of the cohorts j (past + step, 2) at each edge.

    The filter is so many `cells` of weights (cell, 2), from `first`. Four times, p to s, share each load of a weight.
    """
    last = len(edges) - 1
    for t in range(0, last + 1, 4):
        p, q = past + edges[t] - 1, past + edges[min(t + 1, last)] - 1
        r, s = past + edges[min(t + 2, last)] - 1, past + edges[min(t + 3, last)] - 1
        p0 = p1 = q0 = q1 = r0 = r1 = s0 = s1 = splat(0.0, tally)
        for k in range(cells):
            w0, w1 = weights[first + k, 0], weights[first + k, 1]
            p0, p1 = p0 + w0 * j[p - k, 0], p1 + w1 * j[p - k, 1]
            q0, q1 = q0 + w0 * j[q - k, 0], q1 + w1 * j[q - k, 1]
            r0, r1 = r0 + w0 * j[r - k, 0], r1 + w1 * j[r - k, 1]
            s0, s1 = s0 + w0 * j[s - k, 0], s1 + w1 * j[s - k, 1]
        tally[t] += scale * (p0 + p1)
        if t + 1 <= last:
            tally[t + 1] += scale * (q0 + q1)
        if t + 2 <= last:
            tally[t + 2] += scale * (r0 + r1)
        if t + 3 <= last:
            tally[t + 3] += scale * (s0 + s1)


@inline
def _add_up(cohorts: Packed, first: int, scale: Lanes, edges: Indices, past: int, tally: Packed) -> None:
    """Set `tally` (time) to `scale` times the sum of cohorts (past + step, 2), from number `first` to each edge."""
    total = splat(0.0, tally)
    for t in range(len(edges)):
        for n in range(past + edges[t - 1] if t else first, past + edges[t]):
            total += cohorts[n, 0]
        tally[t] = scale * total


@inline
def _fill_tallies(readout: Readout, state: State, first: int, last: int) -> None:
    """Fill `readout.values` (tally, time) with each tally, summed over `readout.groups[first:last]`."""
    tallies, edges, past = readout.tallies, readout.edges, readout.past
    cohorts, scale = readout.pooled, splat(1.0, readout.pooled)
    held_pool = -1  # the pool that `cohorts` holds for the whole cell, if any
    for i in range(len(tallies.table)):
        tally_type = tallies.table[i, _TYPE]
        position = tallies.table[i, _POSITION]
        tally = readout.values[i]
        for t in range(1 if tally_type == FLOW else len(edges)):
            tally[t] = 0.0
        if tally_type in (STOCK, GIVEN):
            for k in range(first, last):
                g = readout.groups[k]
                for t in range(len(edges)):
                    tally[t] += readout.weights[g] * (
                        state.stocks[position, edges[t], g] if tally_type == STOCK else tallies.given[position, t, g]
                    )
            continue
        # Groups with different delays cannot be pooled, so they are taken one by one.
        size = 1 if tally_type == FILTER_BY_GROUP else last - first
        for start in range(first, last, size):
            if position != held_pool or size < last - first:
                cohorts, scale = _pool(readout, state, position, start, start + size)
                held_pool = position if size == last - first else -1
            if tally_type == FLOW:
                for t in range(1, len(edges)):
                    total = cohorts[past + edges[t] - 1, 0]
                    for n in range(past + edges[t - 1], past + edges[t] - 1):
                        total += cohorts[n, 0]
                    tally[t] = scale * total
            elif tally_type == EVER:
                _add_up(cohorts, past - tallies.table[i, _WEIGHT_CELLS], scale, edges, past, tally)
            else:
                first_cell, cells = tallies.table[i, _FIRST_WEIGHT], tallies.table[i, _WEIGHT_CELLS]
                if tally_type == FILTER_BY_GROUP:
                    first_cell += readout.groups[start] * cells
                cells = _cells_in_use(tallies.weights, first_cell, cells)
                _add_filter(tallies.weights, first_cell, cells, cohorts, scale, edges, past, tally)


@inline
def _cells_in_use(weights: Packed, first: int, cells: int) -> int:
    """Return how many of a filter's cells, from `first` in weights (cell, 2), reach to the last that has a weight."""
    while cells > 1 and not any_lane(weights[first + cells - 1, 0] != 0.0):
        cells -= 1
    return cells


@inline
def _sum_tallies(readout: Readout, s: int, total: Packed) -> Packed:
    """Return series s (time), as a signed sum of `readout.values`. It is put in `total`, unless it is one tally."""
    sums = readout.sums
    if sums.only[s] >= 0:
        return readout.values[sums.only[s]]
    times = total.shape[0]
    for t in range(times):
        total[t] = 0.0
    for i in range(sums.now.shape[1]):
        sign = sums.now[s, i, _SIGN]
        if not sign:
            continue
        value = readout.values[int(sums.now[s, i, _TALLY])]
        for t in range(times):
            total[t] += sign * value[t]
    for i in range(sums.change.shape[1]):
        sign = sums.change[s, i, _SIGN]
        if not sign:
            continue
        value = readout.values[int(sums.change[s, i, _TALLY])]
        for t in range(1, times):
            total[t] += sign * (value[t] - value[t - 1])
    if sums.running[s]:
        so_far = splat(0.0, total)
        for t in range(times):
            so_far += total[t]
            total[t] = so_far
    return total


@kernel
def read(readouts: Readout, states: State, series_by_bundle: Packed, first: int, bundles: int) -> None:
    """Fill `series_by_bundle` (series, time * cell) for so many `bundles` from `first` on. A cell is some groups.

    If it has fewer bundles than the batch, they are used in turn.
    """
    setting = flush_subnormals()
    for i in range(bundles):
        readout = bundle(readouts, first + i)
        state = bundle(states, (first + i) % states.cohorts.shape[0])
        series = series_by_bundle[(first + i) % series_by_bundle.shape[0]]
        cells = len(readout.cells) - 1
        total = readout.values[len(readout.tallies.table)]
        for cell in range(cells):
            _fill_tallies(readout, state, readout.cells[cell], readout.cells[cell + 1])
            for s in range(series.shape[0]):
                offset = splat(0.0, series)
                for k in range(readout.cells[cell], readout.cells[cell + 1]):
                    offset += readout.weights[readout.groups[k]] * readout.sums.offset[s, readout.groups[k]]
                summed = _sum_tallies(readout, s, total)
                for t in range(total.shape[0] - readout.unkept):
                    series[s, t * cells + cell] = at_least(offset + summed[t + readout.unkept], readout.sums.floor)
                if readout.unkept and readout.sums.are_events[s]:
                    series[s, cell] = 0.0
    restore(setting)


@kernel
def to_rows(series: Packed, rows: Rows, table: NDArray[np.floating], first: int, bundles: int) -> None:
    """Copy `series` (series, column), as `read` has filled it, to members' rows of `table` (series, row, column)."""
    for i in range(bundles):
        for s in range(series.shape[1]):
            store_rows(series[(first + i) % series.shape[0], s], rows, first + i, table[s], 0)


@kernel
def to_regions(
    by_patch: NDArray[np.floating], rows: Rows, regions: Indices, table: NDArray[np.floating], first: int, last: int
) -> None:
    """Copy patches `first` to before `last` from (series, patch, time, n) to (series, row, time, region, n).

    `rows` and `regions` are by patch. `by_patch` may have fewer rows than patches, and they are then used in turn.
    """
    for s in range(len(table)):
        for t in range(table.shape[2]):
            for patch in range(first, last):
                if rows[patch] >= 0:
                    source, target = by_patch[s, patch % by_patch.shape[1], t], table[s, rows[patch], t, regions[patch]]
                    for i in range(len(source)):
                        target[i] = source[i]
