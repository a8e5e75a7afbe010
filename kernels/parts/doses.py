"""All-or-nothing vaccination, which takes people out of the susceptible for good."""

from typing import NamedTuple

from kernels.parts.linear import EDGE, MEAN, SLOPE, Pair, product
from kernels.parts.state import TAKEN, State
from kernels.vectors.jit import inline
from kernels.vectors.lanes import Lanes, at_least, splat
from kernels.vectors.packed import Packed


class Doses(NamedTuple):
    # (group, step, 3): of those unprotected as a step starts, the share still so, with its value as the step ends
    unprotected: Packed
    plane: int  # of `State.stocks`, for the protected


@inline
def unprotected_at(doses: Doses | None, n: int, g: int, x: float, like: Lanes) -> Lanes:
    """Return the share of group g that is still unprotected at x (-1 to 1) in step n, in the precision of `like`."""
    if doses is None:
        return splat(1.0, like)
    return at_least(doses.unprotected[g, n, MEAN] + doses.unprotected[g, n, SLOPE] * x, 0.0)


@inline
def protect(doses: Doses | None, state: State, n: int, g: int, susceptible: Lanes, j0: Lanes, j1: Lanes) -> Pair:
    """Count group g's protected in step n, and return its infections, which without doses are the line j0, j1."""
    if doses is None:
        return j0, j1
    share = doses.unprotected[g, n]
    mean, slope = product(j0, j1, share[MEAN], share[SLOPE])
    infected = at_least(mean, 0.0)
    reached = (susceptible - j0) * (1.0 - share[EDGE])
    state.stocks[TAKEN, n + 1, g] += reached
    state.stocks[doses.plane, n + 1, g] = state.stocks[doses.plane, n, g] + ((j0 - infected) + reached)
    return infected, slope
