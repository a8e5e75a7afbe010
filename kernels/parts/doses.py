"""All-or-nothing vaccination, which takes people out of the susceptible for good."""

from typing import NamedTuple

from kernels.parts.linear import Pair, product
from kernels.parts.state import TAKEN, State
from kernels.vectors.jit import inline
from kernels.vectors.lanes import Lanes, at_least, splat
from kernels.vectors.packed import Packed


class Doses(NamedTuple):
    # (group, step, 3): of those unprotected as a step starts, the share still so. Its mean, slope and last value.
    unprotected: Packed
    layer: int  # of `State.levels`, for the protected


@inline
def unprotected_at(doses: Doses | None, n: int, g: int, x: float, like: Lanes) -> Lanes:
    if doses is None:
        return splat(1.0, like)
    return at_least(doses.unprotected[g, n, 0] + doses.unprotected[g, n, 1] * x, 0.0)


@inline
def protect(doses: Doses | None, state: State, n: int, g: int, susceptible: Lanes, j0: Lanes, j1: Lanes) -> Pair:
    """A step's infections, from what they would be were nobody vaccinated during it. It counts the protected."""
    if doses is None:
        return j0, j1
    share = doses.unprotected[g, n]
    mean, slope = product(j0, j1, share[0], share[1])
    mean, reached = at_least(mean, 0.0), (susceptible - j0) * (1.0 - share[2])
    state.levels[TAKEN, n + 1, g] += reached
    state.levels[doses.layer, n + 1, g] = state.levels[doses.layer, n, g] + ((j0 - mean) + reached)
    return mean, slope
