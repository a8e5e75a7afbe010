"""Who is susceptible at time 0, and the infections before it."""

from typing import NamedTuple

from kernels.parts.state import TAKEN, State
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, any_lane, at_least
from kernels.vectors.packed import Indices, Packed


class Start(NamedTuple):
    susceptible: Packed  # (group)
    stocks: Packed  # (plane, group): the first row of `State.stocks`
    shape: Packed  # (lineage, group, past, 2): each strain's cohorts before time 0, oldest first, up to a factor
    size: Packed  # (lineage, plane, group): that factor
    feeding: int  # how many of those planes, from the first, act on the step that infects into them
    impulses: Indices  # the planes of the cases of day 0, which no step infects into


@helper
def begin(start: Start, state: State) -> None:
    """Fill in the stocks at time 0, and the cohorts before it."""
    for g in range(start.susceptible.shape[0]):
        for plane in range(state.stocks.shape[0]):
            state.stocks[plane, 0, g] = start.stocks[plane, g]
        for plane in range(state.cohorts.shape[0]):
            row = state.cohorts[plane, g]
            shape, size = start.shape[0, g], start.size[0, plane, g]
            for n in range(shape.shape[0]):
                row[n, 0], row[n, 1] = size * shape[n, 0], size * shape[n, 1]
            for lineage in range(1, start.size.shape[0]):
                shape, size = start.shape[lineage, g], start.size[lineage, plane, g]
                if not any_lane(size > 0.0):
                    continue
                for n in range(shape.shape[0]):
                    row[n, 0], row[n, 1] = row[n, 0] + size * shape[n, 0], row[n, 1] + size * shape[n, 1]
        for plane in start.impulses:
            row = state.cohorts[plane, g]
            for n in range(start.shape.shape[2], row.shape[0]):
                row[n, 0], row[n, 1] = 0.0, 0.0


@inline
def susceptible(start: Start, state: State, n: int, g: int) -> Lanes:
    """Return group g's S as step n starts. The state counts those taken from S, so rounding loses no small cohort."""
    return at_least(start.susceptible[g] - state.stocks[TAKEN, n, g], 0.0)
