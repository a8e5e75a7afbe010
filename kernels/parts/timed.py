"""Outcomes whose probability changes with the day of infection. Each has its own layers of the cohorts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.linear import product
from kernels.parts.state import State
from kernels.vectors.jit import helper
from kernels.vectors.packed import Packed


class Timed(NamedTuple):
    layers: NDArray[np.int64]  # (layer, 2): the one that it is a share of, and its own
    curves: NDArray[np.int64]  # (layer, group): its row of `shares`
    shares: Packed  # (row, past + step, 2)


@helper
def share_out(timed: Timed | None, state: State, first: int, last: int) -> None:
    """For the cohorts from `first` to before `last`."""
    if timed is not None:
        for i in range(len(timed.layers)):
            for g in range(timed.curves.shape[1]):
                whole, part = state.cohorts[timed.layers[i, 0], g], state.cohorts[timed.layers[i, 1], g]
                share = timed.shares[timed.curves[i, g]]
                for n in range(first, last):
                    part[n, 0], part[n, 1] = product(whole[n, 0], whole[n, 1], share[n, 0], share[n, 1])
