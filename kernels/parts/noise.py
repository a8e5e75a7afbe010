"""Whole infections, drawn at the step's hazard.

Each turn of a step's iteration is one generation. It adds the infections that the hazard of the turn before has
caused, so chains within a step are whole, and the chance that one dies out is exact.
"""

from typing import NamedTuple

from kernels.parts.linear import reciprocal
from kernels.parts.state import INFECTIONS, State, Work
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, Mask, any_lane, at_least, at_most, floor, splat, where
from kernels.vectors.packed import Packed
from kernels.vectors.sampling import COUNTERS, binomial, gamma, uniform

EXPECTED, DRAWN, INFECTIOUS = 0, 2, 4  # where each line starts in `Noise.so_far`


class Noise(NamedTuple):
    key: Packed
    dispersion: Packed  # k
    is_dispersed: bool
    layer: int  # of the cohorts, for their infectiousness, in a study without classes
    reach: int  # the steps for which a cohort can infect
    so_far: Packed  # (kind, group, 6): room for this step's infections as expected, as drawn, and times their variates
    fresh: Packed  # (2): room for the infections of this turn, and the last step that had any


@inline
def begin_noise(noise: Noise | None) -> None:
    if noise is not None:
        noise.fresh[0], noise.fresh[1] = 0.0, 0.0


@inline
def forget_draws(noise: Noise | None) -> None:
    if noise is not None:
        for kind in range(noise.so_far.shape[0]):
            for g in range(noise.so_far.shape[1]):
                for i in range(6):
                    noise.so_far[kind, g, i] = 0.0


@inline
def is_dormant(noise: Noise | None, work: Work, n: int) -> bool:
    """Whether nobody in the block is infectious, and nobody is imported."""
    if noise is None:
        return False
    return not any_lane((noise.fresh[1] + noise.reach > n) | (work.imports[0] > 0.0))


@helper
def draw_generation(
    noise: Noise | None, kind: int, g: int, people: Lanes, j0: Lanes, j1: Lanes, n: int, turn: int, active: Mask
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """From the expected infections among some people: the line of those drawn, and that of their infectiousness."""
    if noise is None:
        return j0, j1, j0, j1
    own = noise.so_far[kind, g]
    more = where(active, at_least(j0 - own[EXPECTED], 0.0), 0.0)
    if any_lane(more > 0.0):
        left, counter = people - own[DRAWN], ((((n << 8) + turn << 8) + g << 11) + kind) * 2 * COUNTERS
        trials = at_least(floor(left + 1e-6), 0.0)  # the last part of a person cannot be drawn, so the rest make it up
        chance = at_most(more * left * reciprocal((people - own[EXPECTED]) * trials), 1.0)
        count = binomial(trials, chance, uniform(noise.key, counter))
        # A slope of at most the mean keeps every later hazard at 0 or above.
        tilt = at_most(at_least((j1 - own[EXPECTED + 1]) * reciprocal(more), -1.0), 1.0)
        own[EXPECTED], own[EXPECTED + 1] = own[EXPECTED] + more, where(more > 0.0, j1, own[EXPECTED + 1])
        if any_lane(count > 0.0):
            weight = count
            if noise.is_dispersed:
                weight = gamma(count * noise.dispersion, noise.key, counter + COUNTERS) / noise.dispersion
            own[DRAWN], own[DRAWN + 1] = own[DRAWN] + count, own[DRAWN + 1] + count * tilt
            own[INFECTIOUS], own[INFECTIOUS + 1] = own[INFECTIOUS] + weight, own[INFECTIOUS + 1] + weight * tilt
            noise.fresh[0], noise.fresh[1] = noise.fresh[0] + count, where(count > 0.0, n, noise.fresh[1])
    return own[DRAWN], own[DRAWN + 1], own[INFECTIOUS], own[INFECTIOUS + 1]


@inline
def record_infectiousness(noise: Noise | None, state: State, g: int, now: int, w0: Lanes, w1: Lanes) -> None:
    if noise is not None:
        if noise.layer != INFECTIONS:
            state.cohorts[noise.layer, g, now, 0], state.cohorts[noise.layer, g, now, 1] = w0, w1


@inline
def goes_on(noise: Noise | None, unsettled: Mask) -> Mask:
    """Where a step needs another turn. With noise, that is where the last one infected anyone."""
    if noise is None:
        return unsettled
    fresh, noise.fresh[0] = noise.fresh[0], splat(0.0, noise.fresh)
    return fresh > 0.0
