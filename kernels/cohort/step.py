"""One step of the cohort scheme, piece by piece. The numbers are those of the equations in docs/method.md."""

from kernels.parts.absence import count_mixing, over_people
from kernels.parts.doses import unprotected_at
from kernels.parts.given_r import GivenR, level_for_unit_r
from kernels.parts.history import convolve
from kernels.parts.linear import THIRD, infected_share, product, realisable, reciprocal
from kernels.parts.problem import Problem, record
from kernels.parts.start import susceptible
from kernels.parts.state import State, Work
from kernels.vectors.jit import inline
from kernels.vectors.lanes import Lanes, Mask, at_least, at_most, every_lane, splat, where

_GAUSS = 3**-0.5


@inline
def guess(state: State, now: int) -> None:
    """Start from the last cohort, grown as it grew from the one before. That is exact on the growing mode."""
    for layer in range(state.cohorts.shape[0]):
        for g in range(state.cohorts.shape[1]):
            j = state.cohorts[layer, g]
            growth = at_most(j[now - 1, 0] * reciprocal(j[now - 2, 0]), 3.0)
            j[now, 0], j[now, 1] = growth * j[now - 1, 0], growth * j[now - 1, 1]


@inline
def update_pressure(problem: Problem, state: State, work: Work, n: int) -> Mask:
    """(1) and (2): F / N, from the older cohorts and the guess at this one. Returns where it has not yet settled."""
    infectiousness, now = problem.infectiousness, problem.clock.past + n
    count_mixing(problem.absence, problem.contacts.population, state, work, n, now)
    moved = size = splat(0.0, work.pressure)
    for j in range(work.pressure.shape[0]):
        weights, cohorts = infectiousness.weights[n, j], state.cohorts[infectiousness.layers[j]]
        older, pressure = work.older[j], work.pressure[j]
        for g in range(pressure.shape[0]):
            f0, f1 = convolve(weights[g], 0, 1, cohorts[g], now, older[g, 0], older[g, 1])
            p0, p1 = over_people(problem.absence, work, g, f0, f1)
            moved += abs(p0 - pressure[g, 0]) + abs(p1 - pressure[g, 1]) * THIRD
            size += abs(p0)
            pressure[g, 0], pressure[g, 1] = p0, p1
    return moved > problem.clock.tolerance * size


@inline
def follow_r(given: GivenR | None, problem: Problem, state: State, work: Work, n: int, active: Mask) -> None:
    """Under a given R(t), multiply the hazard by b(t), found at the step's two Gauss points."""
    if given is None:
        return
    b0 = b1 = splat(0.0, work.hazard)
    for x in (-_GAUSS, _GAUSS):
        for g in range(given.spread.shape[0]):
            infected_so_far = work.cohort[g, 0] * ((1 + x) / 2) - work.cohort[g, 1] * ((1 - x * x) / 4)
            left = at_least(susceptible(problem.start, state, n, g) - infected_so_far, 0.0)
            mass = given.mass[n, 0, g, 0] + given.mass[n, 0, g, 1] * x
            per_head = work.per_head[g, 0] + work.per_head[g, 1] * x
            given.spread[g] = left * unprotected_at(problem.doses, n, g, x, left) * per_head * mass
        b = level_for_unit_r(given, problem.clock.tolerance, n == 0, active)
        b0, b1 = b0 + 0.5 * b, b1 + 1.5 * x * b
    for g in range(given.spread.shape[0]):
        work.hazard[g, 0], work.hazard[g, 1] = product(b0, b1, work.hazard[g, 0], work.hazard[g, 1])


@inline
def infect(problem: Problem, state: State, work: Work, n: int, active: Mask) -> Lanes:
    """(4) and (5): the step's cohort from its hazard. Returns how far it moved, as a share of the people."""
    moved = splat(0.0, work.hazard)
    for g in range(work.cohort.shape[0]):
        s, susceptibility = susceptible(problem.start, state, n, g), problem.contacts.susceptibility[g]
        h0 = at_least(work.imports[0] + susceptibility * work.hazard[g, 0], 0.0)
        h1 = work.imports[1] + susceptibility * work.hazard[g, 1]
        j0 = s * infected_share(h0)
        j1 = realisable(j0, (s - 0.5 * j0) * (h1 - 0.5 * h0 * h0))
        j0, j1 = where(active, j0, work.cohort[g, 0]), where(active, j1, work.cohort[g, 1])
        moved += abs(j0 - work.cohort[g, 0]) * work.per_head[g, 0]
        record(problem, state, work, n, g, j0, j1)
    return moved


@inline
def level_unsettled(given: GivenR | None, cohort_moved: Lanes, tolerance: float) -> Mask:
    """b(t) depends on S within the step, so under a given R(t) the cohort must settle as well as the pressure."""
    if given is None:
        return ~every_lane(cohort_moved)
    return cohort_moved > tolerance
