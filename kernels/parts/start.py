"""Who is susceptible at time 0, and the infections before it."""

from typing import NamedTuple

from kernels.parts.state import TAKEN, State
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, at_least
from kernels.vectors.packed import Packed


class Start(NamedTuple):
    susceptible: Packed  # (group)
    levels: Packed  # (layer, group): the first row of `State.levels`
    shape: Packed  # (group, past, 2): the cohorts before time 0, oldest first, up to a factor
    size: Packed  # (layer, group): that factor
    feeding: int  # how many of those layers, from the first, act on the step that infects into them


@helper
def begin(start: Start, state: State) -> None:
    for g in range(start.susceptible.shape[0]):
        for layer in range(state.levels.shape[0]):
            state.levels[layer, 0, g] = start.levels[layer, g]
        for layer in range(state.cohorts.shape[0]):
            row, shape, size = state.cohorts[layer, g], start.shape[g], start.size[layer, g]
            for n in range(shape.shape[0]):
                row[n, 0], row[n, 1] = size * shape[n, 0], size * shape[n, 1]


@inline
def susceptible(start: Start, state: State, n: int, g: int) -> Lanes:
    """S at the start of step n. It is kept as those taken from it, so that rounding cannot lose a small cohort."""
    return at_least(start.susceptible[g] - state.levels[TAKEN, n, g], 0.0)
