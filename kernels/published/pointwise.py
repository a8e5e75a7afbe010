"""What the published schemes share: the force of infection at one moment, and the loop over the steps."""

from collections.abc import Callable

from kernels.parts.absence import absent_at, count_absent
from kernels.parts.contacts import add_product
from kernels.parts.doses import unprotected_at
from kernels.parts.given_r import GivenR, rate_for_unit_r
from kernels.parts.history import weigh
from kernels.parts.linear import reciprocal
from kernels.parts.problem import Problem, begin_run, begin_step, end_run
from kernels.parts.start import susceptible
from kernels.parts.state import INFECTIONS, State, Work
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, Mask, at_least, every_lane, splat
from kernels.vectors.packed import Packed
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle


@inline
def _transmission_rate(given: GivenR | None, problem: Problem, work: Work, n: int, x: float, active: Mask) -> Lanes:
    """Return the rate that makes R 1 at x (-1 to 1) in step n, after `set_susceptible`, or 1 without a given R(t)."""
    if given is None:
        return splat(1.0, work.hazard)
    for g in range(given.column_factors.shape[0]):
        left = at_least(work.pressure[0, g, 1], 0.0)
        mass = given.mass[n, 0, g, 0] + given.mass[n, 0, g, 1] * x
        given.column_factors[g] = left * unprotected_at(problem.doses, n, g, x, left) * work.per_head[g, 0] * mass
    return rate_for_unit_r(given, problem.clock.tolerance, n == 0, active)


@inline
def set_susceptible(work: Work, g: int, people: Lanes) -> None:
    """Tell `force` group g's susceptible, were nobody vaccinated in the step.

    These schemes work at points, so the slope of the first term's pressure is free to hold them.
    """
    work.pressure[0, g, 1] = people


@helper
def force(problem: Problem, state: State, work: Work, n: int, x: float, active: Mask) -> None:
    """Set `work.hazard[:, 0]` to the force of infection at x (-1 to 1) in step n, summed over the channels c.

    It needs each term's F in `work.pressure[:, :, 0]`.
    """
    contacts = problem.contacts
    groups = work.weighted.shape[0]
    for g in range(groups):
        work.per_head[g, 0] = reciprocal(contacts.population[g] - absent_at(problem.absence, state, n, g, x))
    for c in range(contacts.matrices.shape[0]):
        for g in range(groups):
            total = splat(0.0, work.hazard)
            for term in range(work.pressure.shape[0]):
                total += (work.factors[term, c, 0] + work.factors[term, c, 1] * x) * work.pressure[term, g, 0]
            work.weighted[g, 0], work.weighted[g, 1] = total * work.per_head[g, 0], 0.0
        add_product(contacts.matrices[c], work.weighted, work.hazard, c == 0)
    rate = _transmission_rate(problem.given_r, problem, work, n, x, active)
    imports = (work.imports[0, 0] + work.imports[0, 1] * x) / problem.clock.step
    for g in range(groups):
        work.hazard[g, 0] = rate * contacts.susceptibility[g] * work.hazard[g, 0] + imports


@helper
def force_from_history(problem: Problem, state: State, work: Work, n: int, end: bool, x: float, active: Mask) -> None:
    """Call `force` at x, with S and F as step n starts, or at its `end`. A is integrated exactly over each cell."""
    infectiousness = problem.infectiousness
    edge = problem.clock.past + n + end
    for g in range(work.weighted.shape[0]):
        before = susceptible(problem.start, state, n, g)
        set_susceptible(work, g, before - work.cohort[g, 0] if end else before)
        for term in range(work.pressure.shape[0]):
            weights = infectiousness.weights[n, term, g]
            work.pressure[term, g, 0] = weigh(weights, state.cohorts[INFECTIONS, g], edge, 0, infectiousness.lags[term])
    force(problem, state, work, n, x, active)


@inline
def set_pressure(work: Work, g: int, infectiousness: Packed, infected: Packed) -> None:
    """Tell `force` group g's F: `infectiousness` (term, group, entry) times its `infected`, by stage or by mode."""
    for term in range(work.pressure.shape[0]):
        pressure = splat(0.0, infected)
        for entry in range(infected.shape[0]):
            pressure += infectiousness[term, g, entry] * infected[entry]
        work.pressure[term, g, 0] = pressure


@inline
def solve_by(
    advance: Callable[..., None], problems: Problem, states: State, works: Work, first: int, bundles: int
) -> None:
    """Solve so many `bundles` from `first` on, with the helper `advance` to take each step n."""
    setting = flush_subnormals()
    for i in range(bundles):
        problem, state, work = bundle(problems, first + i), bundle(states, i), bundle(works, i)
        begin_run(problem, state, work)
        for n in range(problem.clock.steps):
            begin_step(problem, state, work, n)
            advance(problem, state, work, n, every_lane(work.hazard))
            count_absent(problem.absence, state, n, problem.clock.past + n)
        end_run(problem, state)
    restore(setting)


@helper
def copy(source: Packed, target: Packed) -> None:
    for g in range(target.shape[0]):
        for k in range(target.shape[1]):
            target[g, k] = source[g, k]
