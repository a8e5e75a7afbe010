"""Peterson and Adhikari's predictor-corrector (section 2.6, eqs. 31 to 38): explicit, and second order."""

from kernels.parts.absence import count_absent
from kernels.parts.problem import Problem, begin_run, begin_step, end_run, mark_diverged, record
from kernels.parts.start import susceptible
from kernels.parts.state import State, Work
from kernels.published.pointwise import force_from_history
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Mask, every_lane, splat
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle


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
