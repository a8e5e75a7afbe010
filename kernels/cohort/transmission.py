"""The transmission rate b(t) across a step, under a given R(t)."""

from kernels.parts.doses import unprotected_at
from kernels.parts.given_r import GivenR, rate_for_unit_r
from kernels.parts.immunity.paths import AnyImmunity
from kernels.parts.linear import Line, Pair, product, store_where
from kernels.parts.problem import Problem
from kernels.parts.start import susceptible
from kernels.parts.state import State, Work
from kernels.vectors.jit import inline
from kernels.vectors.lanes import Lanes, Mask, at_least, every_lane, splat

_GAUSS = 3**-0.5


@inline
def _at_risk_mass(
    immunity: AnyImmunity | None, problem: Problem, state: State, work: Work, n: int, g: int, x: float
) -> Lanes:
    """Return group g's people at risk times the integral of the infectiousness A, at x (-1 to 1) in step n."""
    mass = problem.given_r.mass[n]  # type: ignore[union-attr]
    if immunity is None:
        infected_so_far = work.cohort[g, 0] * ((1 + x) / 2) - work.cohort[g, 1] * ((1 - x * x) / 4)
        left = at_least(susceptible(problem.start, state, n, g) - infected_so_far, 0.0)
        return left * unprotected_at(problem.doses, n, g, x, left) * (mass[0, g, 0] + mass[0, g, 1] * x)
    at_risk = immunity.scratch.at_risk
    total = splat(0.0, mass)
    for course in range(at_risk.shape[0]):
        people = at_least(at_risk[course, g, 0] + at_risk[course, g, 1] * x, 0.0)
        total += people * (mass[course, g, 0] + mass[course, g, 1] * x)
    return total


@inline
def rate_across(given: GivenR | None, problem: Problem, state: State, work: Work, n: int, active: Mask) -> Pair:
    """Return the line of the rate b that makes R 1 in step n, from two Gauss points, or 1 without a given R(t)."""
    b0 = b1 = splat(0.0, work.hazard)
    if given is None:
        return b0 + 1.0, b1
    for x in (-_GAUSS, _GAUSS):
        for g in range(given.column_factors.shape[0]):
            per_head = work.per_head[g, 0] + work.per_head[g, 1] * x
            given.column_factors[g] = _at_risk_mass(problem.immunity, problem, state, work, n, g, x) * per_head
        b = rate_for_unit_r(given, problem.clock.tolerance, n == 0, active)
        b0, b1 = b0 + 0.5 * b, b1 + 1.5 * x * b
    store_where(active, given.rate, Line(b0, b1))
    return b0, b1


@inline
def scale_hazard(given: GivenR | None, work: Work, rate: Pair) -> None:
    """Under a given R(t), multiply `work.hazard` by the line of the transmission rate."""
    if given is not None:
        for g in range(given.column_factors.shape[0]):
            work.hazard[g, 0], work.hazard[g, 1] = product(rate[0], rate[1], work.hazard[g, 0], work.hazard[g, 1])


@inline
def rate_unsettled(given: GivenR | None, cohort_moved: Lanes, tolerance: float) -> Mask:
    """Return the members whose rate under a given R(t) may still change. It depends on S, and so on the cohort."""
    if given is None:
        return ~every_lane(cohort_moved)
    return cohort_moved > tolerance
