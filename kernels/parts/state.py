"""What a scheme fills in, and its scratch. Shapes leave out the leading bundle axis.

Both are only a few bundles long, and are used again for the next few, so that they stay in the processor's cache.
A last axis of length 2 holds a mean and a slope across a step.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.linear import line_in, store
from kernels.vectors.indexing import prefetch
from kernels.vectors.jit import inline
from kernels.vectors.packed import Packed

INFECTIONS = 0  # the plane of `State.cohorts` that holds everyone who is infected
TAKEN = 0  # the plane of `State.stocks` that holds how many have stopped being susceptible


class State(NamedTuple):
    cohorts: Packed  # (plane, group, past + step, 2): flows of people in each step
    stocks: Packed  # (plane, step + 1, group): numbers of people at the start of each step
    is_read: NDArray[np.bool_]  # (plane): whether anything reads that plane of the cohorts
    is_read_stock: NDArray[np.bool_]  # (plane): likewise, of the stocks


class Work(NamedTuple):
    """The quantities of the current step, in the symbols of docs/method.md."""

    factors: Packed  # (term, channel, 2): b times u, the line of the measures and the modulation
    imports: Packed  # (strain, 2): their force of infection, times the step
    older: Packed  # (term, group, 2): F, from lag 1 on
    distant: Packed  # (term, group, AHEAD, 2): the part of that which is summed for several steps at once
    per_head: Packed  # (group, 2): 1 / N
    pressure: Packed  # (term, group, 2): F / N
    weighted: Packed  # (group, 2): the sum over terms of u F / N, for one channel
    hazard: Packed  # (padded group, 2): one strain's H, before susceptibility and imports
    cohort: Packed  # (group, 2): J, were nobody vaccinated during the step


@inline
def record_if_read(state: State, plane: int, now: int, lines: Packed) -> None:
    """Enter lines (group, 2) as cohort `now` of a plane that the steps do not need, if anything else reads it."""
    if state.is_read[plane]:
        cohorts = state.cohorts[plane]
        for g in range(lines.shape[0]):
            store(cohorts[g, now], line_in(lines[g]))
            prefetch(cohorts[g], now + 1)  # there are too many rows for the processor to see the pattern
