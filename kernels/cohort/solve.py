"""The cohort scheme from the first step to the last."""

from kernels.cohort.step import (
    close_step,
    expose_classes,
    infect,
    needs_turn,
    open_step,
    slept_through,
    update_pressure,
)
from kernels.cohort.transmission import rate_across, scale_hazard
from kernels.parts.contacts import mix
from kernels.parts.finding.step import begin_finding
from kernels.parts.problem import MOST_TURNS, Problem, begin_run, begin_step, end_run, mark_diverged
from kernels.parts.state import State, Work
from kernels.parts.strains import count_of
from kernels.vectors.jit import inline, kernel
from kernels.vectors.lanes import any_lane, every_lane, splat
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle


@inline
def _take_step(problem: Problem, state: State, work: Work, n: int) -> None:
    """Find the infections of step n, by turns until they settle, and mark the members for whom they never do."""
    open_step(problem, state, work, n)  # (1), from lag 1 on

    # Lag 0 makes the step implicit. A member stops when its pressure settles, whatever its neighbours do.
    active = every_lane(work.hazard)
    cohort_moved = splat(0.0, work.hazard)
    for turn in range(MOST_TURNS):
        unsettled = update_pressure(problem, state, work, n)  # (1), (2)
        if turn:
            active = active & needs_turn(problem, unsettled, cohort_moved)
            if not any_lane(active):
                break
        rate = rate_across(problem.given_r, problem, state, work, n, active)  # b, under a given R(t)
        for strain in range(count_of(problem.strains)):
            mix(problem.contacts, problem.strains, strain, work)  # the sum in (3)
            scale_hazard(problem.given_r, work, rate)
            expose_classes(problem.immunity, problem, work, strain, active)
        cohort_moved = infect(problem.immunity, problem, state, work, n, turn, active)  # (3), (4), (5)
    mark_diverged(problem, active)


@kernel
def solve(problems: Problem, states: State, works: Work, first: int, bundles: int) -> None:
    """Solve so many of the batch's `bundles`, from `first` on, into the first bundles of `states`."""
    setting = flush_subnormals()
    for i in range(bundles):
        problem, state, work = bundle(problems, first + i), bundle(states, i), bundle(works, i)
        begin_run(problem, state, work)
        begin_finding(problem.finding, problem, state)
        for n in range(problem.clock.steps):
            begin_step(problem, state, work, n)
            if not slept_through(problem.noise, problem, state, work, n):
                _take_step(problem, state, work, n)
            close_step(problem, state, work, n)
        end_run(problem, state)
    restore(setting)
