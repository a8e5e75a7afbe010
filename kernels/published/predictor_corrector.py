"""Peterson and Adhikari's predictor-corrector (section 2.6, eqs. 31 to 38): explicit, and second order."""

from kernels.parts.problem import Problem, mark_diverged, record
from kernels.parts.start import susceptible
from kernels.parts.state import State, Work
from kernels.published.pointwise import force_from_history, solve_by
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Mask, splat


@helper
def advance(problem: Problem, state: State, work: Work, n: int, active: Mask) -> None:
    """Take step n by Heun's method, and mark the members in whom it infects more than are susceptible."""
    groups = work.cohort.shape[0]
    step = problem.clock.step
    force_from_history(problem, state, work, n, False, -1.0, active)
    for g in range(groups):
        predicted = step * susceptible(problem.start, state, n, g) * work.hazard[g, 0]
        record(problem, state, work, n, g, predicted, splat(0.0, predicted))
    force_from_history(problem, state, work, n, True, 1.0, active)
    for g in range(groups):
        before = susceptible(problem.start, state, n, g)
        predicted = work.cohort[g, 0]
        corrected = step * (before - predicted) * work.hazard[g, 0]
        record(problem, state, work, n, g, 0.5 * (predicted + corrected), 0.5 * (corrected - predicted))
        mark_diverged(problem, active & ((work.cohort[g, 0] > before) | (predicted > before)))


@kernel
def solve(problems: Problem, states: State, works: Work, first: int, bundles: int) -> None:
    solve_by(advance, problems, states, works, first, bundles)
