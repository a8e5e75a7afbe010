"""Peterson's hybrid: Galerkin steps, with the predictor-corrector while an abrupt change ages out of the profile."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.problem import Problem, begin_run, begin_step, end_run, record
from kernels.parts.state import INFECTIONS, State, Work
from kernels.published import galerkin, predictor_corrector
from kernels.published.galerkin import Modes
from kernels.published.pointwise import copy
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Mask, any_lane, splat, where
from kernels.vectors.packed import Packed
from kernels.vectors.processor import flush_subnormals, restore
from kernels.vectors.records import bundle


class Handover(NamedTuple):
    """Galerkin's arrays, with those that pass a member between the two schemes."""

    modes: Modes
    rough: Packed  # (step): 1 where the predictor-corrector takes the step
    projection: NDArray[np.float64]  # (cell, 2, mode): from the cohorts of the last period to modes
    spare: Packed  # (group, 2): Galerkin's cohort, set aside while the predictor-corrector takes the same step


@helper
def _project(cohorts: Packed, handover: Handover, now: int, returning: Mask) -> None:
    """Set the modes of the members `returning` to Galerkin steps, from one period of the cohorts before `now`."""
    modes = handover.modes.modes
    for g in range(modes.shape[0]):
        for mode in range(modes.shape[1]):
            total = splat(0.0, modes)
            for cell in range(len(handover.projection)):
                for part in range(2):
                    total += handover.projection[cell, part, mode] * cohorts[g, now - 1 - cell, part]
            modes[g, mode] = where(returning, total, modes[g, mode])


@helper
def _advance(problem: Problem, state: State, work: Work, handover: Handover, n: int) -> None:
    """Take step n, by the scheme that each member needs there."""
    rough = handover.rough[n] > 0.0
    returning = ~rough & (handover.rough[n - 1] > 0.0) if n else ~rough
    if any_lane(returning):
        _project(state.cohorts[INFECTIONS], handover, problem.clock.past + n, returning)
    if any_lane(~rough):
        galerkin.advance(problem, state, work, handover.modes, n, ~rough)
    if any_lane(rough):
        copy(work.cohort, handover.spare)
        predictor_corrector.advance(problem, state, work, n, rough)
        for g in range(handover.spare.shape[0]):
            j0 = where(rough, work.cohort[g, 0], handover.spare[g, 0])
            j1 = where(rough, work.cohort[g, 1], handover.spare[g, 1])
            record(problem, state, work, n, g, j0, j1)


@kernel
def solve(problems: Problem, states: State, works: Work, handovers: Handover, first: int, bundles: int) -> None:
    setting = flush_subnormals()
    for i in range(bundles):
        problem, state, work = bundle(problems, first + i), bundle(states, i), bundle(works, i)
        begin_run(problem, state, work)
        for n in range(problem.clock.steps):
            begin_step(problem, state, work, n)
            _advance(problem, state, work, bundle(handovers, i), n)
        end_run(problem, state)
    restore(setting)
