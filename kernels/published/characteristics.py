"""The grid algorithm of Brinks and Hoyer: cohorts ride the diagonals, and the trapezoid rule closes each step."""

from kernels.parts.linear import infected_share
from kernels.parts.problem import MOST_TURNS, Problem, mark_diverged, record
from kernels.parts.start import susceptible
from kernels.parts.state import State, Work
from kernels.published.pointwise import force_from_history, solve_by
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Mask, any_lane, at_least, splat, where

_LEAST_TOLERANCE = 1e-10  # a scheme of second order gains nothing from iterating further


@helper
def _advance(problem: Problem, state: State, work: Work, n: int, active: Mask) -> None:
    """Take step n, iterating until the force of infection at its end settles."""
    groups = work.cohort.shape[0]
    step = problem.clock.step
    forces = work.older[0]  # at the step's two ends
    force_from_history(problem, state, work, n, False, -1.0, active)
    for g in range(groups):
        forces[g, 0], forces[g, 1] = work.hazard[g, 0], work.hazard[g, 0]
    for _ in range(MOST_TURNS):
        for g in range(groups):
            before = susceptible(problem.start, state, n, g)
            start, end = forces[g, 0], forces[g, 1]
            j0 = before * infected_share(at_least(0.5 * step * (start + end), 0.0))
            j1 = 0.5 * step * ((before - j0) * end - before * start)
            record(problem, state, work, n, g, j0, j1)
        if not any_lane(active):
            break
        force_from_history(problem, state, work, n, True, 1.0, active)
        moved = size = splat(0.0, forces)
        for g in range(groups):
            moved += abs(work.hazard[g, 0] - forces[g, 1])
            size += abs(work.hazard[g, 0]) + abs(forces[g, 0])
            forces[g, 1] = where(active, work.hazard[g, 0], forces[g, 1])
        active = active & (moved > max(problem.clock.tolerance, _LEAST_TOLERANCE) * size)
    mark_diverged(problem, active)


@kernel
def solve(problems: Problem, states: State, works: Work, first: int, bundles: int) -> None:
    solve_by(_advance, problems, states, works, first, bundles)
