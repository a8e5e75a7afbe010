"""The cube i(t, tau): those still infected, by bins of infection age."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.history import lags_in_use, weigh
from kernels.parts.state import State
from kernels.vectors.jit import inline, kernel
from kernels.vectors.lanes import at_least, width_of
from kernels.vectors.packed import Packed
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle
from kernels.vectors.rows import Rows, store_rows


class Cube(NamedTuple):
    """The weights that turn cohorts into people by bin of infection age."""

    edges: NDArray[np.int64]  # (time): the number of cohorts before each output
    survival: Packed  # (source, group, cell, 2), over the width of a bin
    planes: NDArray[np.int64]  # (source): of the cohorts
    cells: int  # in a bin. The last bin takes all the older.
    people: Packed  # (group * bin): scratch for one output time


@inline
def _add_source(survival: Packed, ages: int, cohorts: Packed, edge: int, cube: Cube, is_first: bool) -> None:
    """Add to `cube.people` those of one plane of cohorts who are still infected as step `edge` starts.

    `survival` is (group, cell, 2), of which `ages` cells are in use. The first source overwrites the people.
    """
    cells = cube.cells
    people = cube.people
    bins = people.shape[0] // cohorts.shape[0]
    for g in range(cohorts.shape[0]):
        weights = survival[g]
        of_group = cohorts[g]
        first_bin = g * bins
        one_cell_bins = min(bins - 1, ages) if cells == 1 and is_first else 0  # the usual case, with no inner loop
        for bin_ in range(one_cell_bins):
            people[first_bin + bin_] = at_least(weigh(weights, of_group, edge, bin_, bin_ + 1), 0.0)
        for bin_ in range(one_cell_bins, bins):
            end = ages if bin_ == bins - 1 else min((bin_ + 1) * cells, ages)
            infected = at_least(weigh(weights, of_group, edge, bin_ * cells, end), 0.0)
            people[first_bin + bin_] = infected if is_first else people[first_bin + bin_] + infected


@kernel
def fill(cubes: Cube, states: State, rows: Rows, density: NDArray[np.floating], first: int, bundles: int) -> None:
    """Fill `density` (row, time * group * bin), for the members with a row in so many `bundles` from `first` on."""
    setting = flush_subnormals()
    for i in range(bundles):
        cube = bundle(cubes, first + i)
        state = bundle(states, (first + i) % states.cohorts.shape[0])
        wanted = False
        for member in range((first + i) * width_of(cube.people), (first + i + 1) * width_of(cube.people)):
            wanted |= rows[member] >= 0
        if not wanted:
            continue
        for t in range(len(cube.edges)):
            for source in range(len(cube.planes)):
                survival = cube.survival[source]
                ages = lags_in_use(survival, survival.shape[1])
                _add_source(survival, ages, state.cohorts[cube.planes[source]], cube.edges[t], cube, source == 0)
            store_rows(cube.people, rows, first + i, density, t * cube.people.shape[0])
    restore(setting)
