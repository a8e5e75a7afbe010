"""From the definitions of some series to the kernel that reads them off the state."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Array, Batch, stack
from ensemble.model.parts.passages import EVERYONE, Passage
from ensemble.model.parts.series import (
    Ever,
    Given,
    OfPassage,
    Series,
    Stock,
    Tally,
    Terms,
    Waiting,
    Weighted,
    series_of,
)
from ensemble.model.solving.solver import Pass, Solver
from ensemble.model.weights.lasting import PAST_DAYS
from ensemble.model.weights.profiles import Profile
from kernels.parts.state import INFECTIONS
from kernels.readout import series as kernel
from kernels.vectors.jit import over_bundles
from kernels.vectors.packed import Packed, bundles_for, empty, width

Bands = Sequence[Sequence[int]]  # the numbers of the groups that each band counts together
_TallyRow = tuple[int, int, int, int]  # a row of `kernel.Tallies.table`
_Numbered = list[tuple[float, int]]  # the terms of a sum, as signs and the numbers of tallies


def definitions(solver: Solver, wanted: Sequence[str]) -> dict[str, Series]:
    """Return each wanted series as a sum of the tallies that this solver has."""
    series_by_name = _of_flow_outcomes(solver, wanted)
    replacements: dict[Tally, Tally] = {}

    def from_discretisation(terms: Terms) -> Terms:
        """Count those in the disease's delays from the scheme's stages or modes, if it has any."""
        if solver.discretisation is None:
            return terms
        for _, tally in terms:
            if isinstance(tally, Waiting) and not tally.is_outcome and tally not in replacements:
                passage = tally.passage
                assert passage.delay is not None
                replacements[tally] = Given(passage.share[:, None] * solver.discretisation.waiting(passage.delay))
        return [(sign, replacements.get(tally, tally)) for sign, tally in terms]

    for name in wanted:
        if name not in series_by_name:
            series = series_of(solver.epidemic, solver.start, name)
            now, change = from_discretisation(series.now), from_discretisation(series.change)
            series_by_name[name] = Series(now, change, series.running, series.offset)
    return series_by_name


def _of_flow_outcomes(solver: Solver, wanted: Sequence[str]) -> dict[str, Series]:
    """Return the stock and the entries of each wanted outcome with `flow_in`, worked out from the solved state."""
    series_by_name = {}
    for outcome, flows in solver.epidemic.flows.items():
        stock_and_entries = outcome, f"{outcome}_new"
        if set(stock_and_entries).isdisjoint(wanted):
            continue
        infections = Packed(solver.state.cohorts.array[:, INFECTIONS])
        for name, values in zip(stock_and_entries, flows.series(infections), strict=True):
            series_by_name[name] = Series([(1, Given(flows.share[:, None] * values))])
    return series_by_name


class _Filter(NamedTuple):
    profile: Profile
    is_delay: bool  # whether the weights are the profile's survival, and not the profile itself


def _weighing(tally: OfPassage) -> _Filter | int:
    """Return the filter by which a tally weighs its passage's cohorts or, if it has none, its type in the kernel."""
    if isinstance(tally, Weighted):
        return _Filter(tally.profile, is_delay=False)
    if isinstance(tally, Waiting) and tally.passage.delay:
        return _Filter(tally.passage.delay, is_delay=True)
    return kernel.EVER if isinstance(tally, Ever) else kernel.FLOW


@dataclass
class _Tables:
    """The distinct tallies of some series, numbered as they are met, with what they are made of.

    A pool is a sum of passages' shares of cohorts. A filter weighs a pool by infection age.
    """

    remembered: int  # the cohorts before day 0 that count among those who were ever infected
    pools: dict[Any, list[Passage]] = field(default_factory=dict)
    filters: dict[_Filter, int] = field(default_factory=dict)  # the first cell of each, among all their weights
    given: dict[Given, int] = field(default_factory=dict)
    tallies: dict[_TallyRow, int] = field(default_factory=dict)

    def number(self, terms: Terms) -> _Numbered:
        """Enter some terms' tallies in the tables, and return the terms with the numbers of their tallies.

        Passages that share a filter and a sign are pooled, and so share one convolution.
        """
        pooled: dict[tuple[float, _Filter | int], list[Passage]] = {}
        signed_rows = []
        for sign, tally in terms:
            if isinstance(tally, OfPassage):
                pooled.setdefault((sign, _weighing(tally)), []).append(tally.passage)
            elif isinstance(tally, Stock):
                signed_rows.append((sign, (kernel.STOCK, tally.plane, 0, 0)))
            else:
                signed_rows.append((sign, (kernel.GIVEN, self.given.setdefault(tally, len(self.given)), 0, 0)))
        signed_rows += [(sign, self._row_of_pool(passages, how)) for (sign, how), passages in pooled.items()]
        return [(sign, self.tallies.setdefault(row, len(self.tallies))) for sign, row in signed_rows]

    def _row_of_pool(self, passages: list[Passage], weighing: _Filter | int) -> _TallyRow:
        """Enter a pool of passages, and return its tally through a filter, or else that of the type `weighing`."""
        key = tuple((passage.plane, id(passage.share)) for passage in passages)
        self.pools.setdefault(key, passages)
        pool = list(self.pools).index(key)
        if not isinstance(weighing, _Filter):
            return weighing, pool, 0, self.remembered
        first_cell = self.filters.setdefault(weighing, self._weight_cells)
        tally_type = kernel.FILTER if weighing.profile.rows == 1 else kernel.FILTER_BY_GROUP
        return tally_type, pool, first_cell, weighing.profile.cells

    @property
    def _weight_cells(self) -> int:
        return sum(profile.rows * profile.cells for profile, _ in self.filters)

    def _weights(self) -> Packed:
        """Return the edge weights (cell, 2) of every filter, end to end."""
        members = max((profile.members for profile, _ in self.filters), default=1)
        weights = empty(members, max(self._weight_cells, 1), 2)
        for (profile, is_delay), first in self.filters.items():
            slot = weights.array[:, first : first + profile.rows * profile.cells]
            fill = profile.survival_at_edges if is_delay else profile.edge_weights
            fill(Packed(slot.reshape(len(slot), profile.rows, profile.cells, *slot.shape[2:])))
        return weights

    def for_kernel(self, batch: Batch, times: int) -> kernel.Tallies:
        """Return the tables as the kernel takes them, for tallies that are read at so many times."""
        sources = [passage for passages in self.pools.values() for passage in passages]
        shares = [passage.share for passage in sources] or [np.zeros((1, 1))]
        given = [tally.values for tally in self.given] or [np.zeros((1, 1, 1))]
        return kernel.Tallies(
            table=np.array(list(self.tallies), np.int64).reshape(-1, 4),
            pools=np.array([0, *accumulate(map(len, self.pools.values()))], np.int64),
            planes=np.array([passage.plane for passage in sources], np.int64),
            shares=batch.pack(stack(shares, axis=1), len(shares), batch.groups),
            weights=batch.once(("weights", *self.filters), lambda: batch.adopt(self._weights())),
            given=batch.pack(stack(given, axis=1), len(given), times, batch.groups),
        )


def _sums(batch: Batch, tables: _Tables, wanted: Sequence[Series]) -> kernel.Sums:
    """Return the sum that makes each series, and enter its tallies in the tables."""
    numbered = [(tables.number(series.now), tables.number(series.change)) for series in wanted]
    most_terms = max((len(terms) for pair in numbered for terms in pair), default=0)
    now, change = np.zeros((2, len(wanted), most_terms, 2))
    sole_tally = np.full(len(wanted), -1)
    for row, (now_terms, change_terms) in enumerate(numbered):
        for table, terms in ((now, now_terms), (change, change_terms)):
            if terms:
                table[row, : len(terms)] = terms
        if [sign for sign, _ in now_terms] == [1] and not change_terms and not wanted[row].running:
            sole_tally[row] = now_terms[0][1]
    offsets = [np.zeros((1, 1)) if series.offset is None else series.offset for series in wanted]
    return kernel.Sums(
        now=now,
        change=change,
        running=np.array([series.running for series in wanted]),
        are_events=np.array([series.are_events for series in wanted]),
        only=sole_tally,
        floor=-np.inf if batch.grid.plan.period else 0.0,  # such a scheme's negative counts are meant to be seen
        offset=batch.pack(stack(offsets, axis=1), len(wanted), batch.groups),
    )


def reader(
    solver: Solver,
    series: Sequence[Series],
    bands: Bands,
    edges: NDArray[np.int64],
    keep: bool,
    weights: Array = EVERYONE,
) -> tuple[Pass, Packed]:
    """Return a pass that reads some series after `edges` steps, and the array (series, time * band) that it fills.

    With `keep` the array holds the whole batch. Otherwise it holds only the few bundles that were read last.
    Each person counts for their group's `weights` (member, group).
    """
    batch = solver.epidemic.batch
    clock = solver.problem.clock
    tables = _Tables(batch.grid.cells(PAST_DAYS))
    sums = _sums(batch, tables, series)
    if weights is not EVERYONE:  # which may be negative
        sums = sums._replace(floor=-np.inf)
    unkept = int(edges[0] > 0)  # what adds up over time does so from day 0
    readout = kernel.Readout(
        edges=np.r_[[0] * unkept, edges].astype(np.int64),
        unkept=unkept,
        past=clock.past,
        cells=np.array([0, *accumulate(map(len, bands))], np.int64),
        groups=np.array([group for band in bands for group in band], np.int64),
        weights=batch.pack(weights, batch.groups),
        tallies=tables.for_kernel(batch, len(edges)),
        sums=sums,
        pooled=batch.scratch(clock.past + clock.steps, 2),
        values=batch.scratch(len(tables.tallies) + 1, unkept + len(edges)),
    )
    solver.state.is_read[readout.tallies.planes] = True
    solver.state.is_read_stock[[position for of_type, position, *_ in tables.tallies if of_type == kernel.STOCK]] = True
    members = batch.size if keep else solver.at_a_time * width(batch.dtype)
    values = empty(members, len(series), len(edges) * len(bands), dtype=batch.dtype)
    return over_bundles(kernel.read, readout, solver.state, values), values


def blank_rows(batch: Batch) -> NDArray[np.int64]:
    """Return a row of -1, which a kernel does not write to, for every lane of every bundle of a batch."""
    return np.full(bundles_for(batch.size, batch.dtype) * width(batch.dtype), -1)
