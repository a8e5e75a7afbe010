"""The nonstandard scheme of the IDE-SECIR model: first order, but positive and mass-conserving at any step."""

from kernels.parts.absence import count_absent
from kernels.parts.problem import Problem, begin_run, begin_step, end_run, record
from kernels.parts.start import susceptible
from kernels.parts.state import State, Work
from kernels.published.pointwise import force_from_history
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import at_least, every_lane, splat
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle


@helper
def _advance(problem: Problem, state: State, work: Work, n: int) -> None:
    """Take step n at the force of infection from earlier cohorts, with S taken at the step's end."""
    force_from_history(problem, state, work, n, False, 0.0, every_lane(work.hazard))
    for g in range(work.cohort.shape[0]):
        hazard = problem.clock.step * at_least(work.hazard[g, 0], 0.0)
        infected = susceptible(problem.start, state, n, g) * (hazard / (1.0 + hazard))  # S / (1 + hazard) stay
        record(problem, state, work, n, g, infected, splat(0.0, hazard))


@kernel
def solve(problems: Problem, states: State, works: Work, first: int, bundles: int) -> None:
    setting = flush_subnormals()
    for i in range(bundles):
        problem, state, work = bundle(problems, first + i), bundle(states, i), bundle(works, i)
        begin_run(problem, state, work)
        for n in range(problem.clock.steps):
            begin_step(problem, state, work, n)
            _advance(problem, state, work, n)
            count_absent(problem.absence, state, n, problem.clock.past + n)
        end_run(problem, state)
    restore(setting)
