"""The nonstandard scheme of the IDE-SECIR model: first order, but positive and mass-conserving at any step."""

from kernels.parts.problem import Problem, record
from kernels.parts.start import susceptible
from kernels.parts.state import State, Work
from kernels.published.pointwise import force_from_history, solve_by
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Mask, at_least, splat


@helper
def _advance(problem: Problem, state: State, work: Work, n: int, active: Mask) -> None:
    """Take step n at the force of infection from earlier cohorts, with S taken at the step's end."""
    force_from_history(problem, state, work, n, False, 0.0, active)
    for g in range(work.cohort.shape[0]):
        hazard = problem.clock.step * at_least(work.hazard[g, 0], 0.0)
        infected = susceptible(problem.start, state, n, g) * (hazard / (1.0 + hazard))  # S / (1 + hazard) stay
        record(problem, state, work, n, g, infected, splat(0.0, hazard))


@kernel
def solve(problems: Problem, states: State, works: Work, first: int, bundles: int) -> None:
    solve_by(_advance, problems, states, works, first, bundles)
