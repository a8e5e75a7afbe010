"""Outcomes whose probability changes with the day of infection. Each has planes of the cohorts to itself."""

from typing import NamedTuple

from kernels.parts.linear import line_in, store, times
from kernels.parts.state import State
from kernels.vectors.jit import helper
from kernels.vectors.packed import Indices, Packed


class Timed(NamedTuple):
    planes: Indices  # (timed plane): its place among the cohorts
    sources: Indices  # (timed plane): the plane that it is a share of
    share_rows: Indices  # (timed plane, group): its row of `shares`
    shares: Packed  # (row, past + step, 2)


@helper
def share_out(timed: Timed | None, state: State, first: int, last: int) -> None:
    """Set cohorts `first` to before `last` of each timed outcome's plane to its probability times their source."""
    if timed is None:
        return
    for i in range(len(timed.planes)):
        for g in range(timed.share_rows.shape[1]):
            whole = state.cohorts[timed.sources[i], g]
            part = state.cohorts[timed.planes[i], g]
            share = timed.shares[timed.share_rows[i, g]]
            for n in range(first, last):
                store(part[n], times(line_in(whole[n]), line_in(share[n])))
