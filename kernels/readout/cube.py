"""The cube i(t, tau): those still infected, by bins of infection age."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.history import lags_in_use, weigh
from kernels.parts.state import State
from kernels.vectors.indexing import block
from kernels.vectors.jit import inline, kernel
from kernels.vectors.lanes import at_least, width_of
from kernels.vectors.packed import Packed
from kernels.vectors.rows import Rows, store_rows
from kernels.vectors.subnormals import flush_subnormals, restore


class Cube(NamedTuple):
    edges: NDArray[np.int64]  # (time): the number of cohorts before each output
    survival: Packed  # (source, group, cell, 2), over the width of a bin
    layers: NDArray[np.int64]  # (source): of the cohorts
    cells: int  # in a bin. The last bin takes all the older.
    people: Packed  # (group * bin): room for one time


@inline
def _add_source(survival: Packed, ages: int, cohorts: Packed, edge: int, cube: Cube, is_first: bool) -> None:
    cells, people, bins = cube.cells, cube.people, cube.people.shape[0] // cohorts.shape[0]
    for g in range(cohorts.shape[0]):
        weights, j, place = survival[g], cohorts[g], g * bins
        plain = min(bins - 1, ages) if cells == 1 and is_first else 0  # the usual case, with no inner loop
        for a in range(plain):
            people[place + a] = at_least(weigh(weights, j, edge, a, a + 1), 0.0)
        for a in range(plain, bins):
            found = at_least(
                weigh(weights, j, edge, a * cells, ages if a == bins - 1 else min((a + 1) * cells, ages)), 0.0
            )
            people[place + a] = found if is_first else people[place + a] + found


@kernel
def fill(cubes: Cube, states: State, rows: Rows, out: NDArray[np.floating], first: int, blocks: int) -> None:
    """out (row, time * group * bin), for the members that have a row."""
    setting = flush_subnormals()
    for i in range(blocks):
        cube, state, wanted = block(cubes, first + i), block(states, (first + i) % states.cohorts.shape[0]), False
        for member in range((first + i) * width_of(cube.people), (first + i + 1) * width_of(cube.people)):
            wanted |= rows[member] >= 0
        for t in range(len(cube.edges) if wanted else 0):
            for source in range(len(cube.layers)):
                survival = cube.survival[source]
                ages = lags_in_use(survival, survival.shape[1])
                _add_source(survival, ages, state.cohorts[cube.layers[source]], cube.edges[t], cube, source == 0)
            store_rows(cube.people, rows, first + i, out, t * cube.people.shape[0])
    restore(setting)
