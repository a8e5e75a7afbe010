"""People in stages that do not mix, who leave the N that contacts are divided by."""

from typing import NamedTuple

from kernels.parts.demography import Demography, headcount_across
from kernels.parts.history import AHEAD, convolve, sum_older
from kernels.parts.linear import THIRD, Pair, product, reciprocal
from kernels.parts.state import State, Work
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, splat
from kernels.vectors.packed import Indices, Packed


class Absence(NamedTuple):
    weights: Packed  # (source, group, lag, 3): the net flow into those stages, by infection age
    sources: Indices  # the plane of the cohorts that each weighs
    plane: int  # of `State.stocks`, for the absent
    older: Packed  # (source, group, 2): scratch for the convolution from lag 1 on
    distant: Packed  # (source, group, AHEAD, 2): scratch for the part of that which is summed ahead


@inline
def sum_absence(absence: Absence | None, state: State, n: int, now: int) -> None:
    """Set `absence.older` to the earlier cohorts' net flow into absence in step n, whose cohort is number `now`."""
    if absence is not None:
        for i in range(len(absence.sources)):
            cohorts = state.cohorts[absence.sources[i]]
            lags = absence.weights.shape[2]
            sum_older(absence.weights[i], lags, cohorts, now, n % AHEAD, absence.distant[i], absence.older[i])


@inline
def count_mixing(
    absence: Absence | None,
    demography: Demography | None,
    population: Packed,
    state: State,
    work: Work,
    n: int,
    now: int,
) -> None:
    """Set `work.per_head` to 1 / N across step n, and the absent at its end, from the guess at cohort `now`."""
    if absence is None:
        return
    for g in range(population.shape[0]):
        net0 = net1 = splat(0.0, population)
        for i in range(len(absence.sources)):
            net0, net1 = net0 + absence.older[i, g, 0], net1 + absence.older[i, g, 1]
            net0, net1 = convolve(absence.weights[i, g], 0, 1, state.cohorts[absence.sources[i], g], now, net0, net1)
        absent = state.stocks[absence.plane, n, g]
        state.stocks[absence.plane, n + 1, g] = absent + net0
        everyone = headcount_across(demography, population, g)
        inverse = reciprocal(everyone.mean - absent - 0.5 * net0 + net1 * (1 / 6))
        tilt = (0.5 * net0 - everyone.slope) * inverse
        work.per_head[g, 0], work.per_head[g, 1] = inverse * (1.0 + tilt * tilt * THIRD), inverse * tilt


@inline
def over_people(
    absence: Absence | None, demography: Demography | None, work: Work, g: int, f0: Lanes, f1: Lanes
) -> Pair:
    """Return F / N in group g, for F of mean f0 and slope f1. While the same people all mix, N has no slope."""
    if absence is None:
        if demography is None:
            return f0 * work.per_head[g, 0], f1 * work.per_head[g, 0]
    return product(f0, f1, work.per_head[g, 0], work.per_head[g, 1])


@inline
def absent_at(absence: Absence | None, state: State, n: int, g: int, x: float) -> Lanes:
    """Return group g's absent at x (-1 to 1) in step n, carried on from the step before, for a published scheme."""
    if absence is None:
        return splat(0.0, state.stocks)
    absent = state.stocks[absence.plane]
    return absent[n, g] + (absent[n, g] - absent[max(n - 1, 0), g]) * ((1 + x) / 2)


@helper
def count_absent(absence: Absence | None, state: State, n: int, now: int) -> None:
    """Set the absent at the end of step n, once a published scheme has found its cohort, which is number `now`."""
    if absence is None:
        return
    absent = state.stocks[absence.plane]
    cohorts = state.cohorts[absence.sources[0]]
    for g in range(cohorts.shape[0]):
        weights = absence.weights[0, g]
        absent[n + 1, g], _ = convolve(weights, 0, weights.shape[0], cohorts[g], now, absent[n, g], splat(0.0, absent))
