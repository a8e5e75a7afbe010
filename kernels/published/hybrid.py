"""Peterson's hybrid: Galerkin steps, with the predictor-corrector while an abrupt change ages out of the profile."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.parts.problem import Problem, begin_run, begin_step, end_run, record
from kernels.parts.state import INFECTIONS, State, Work
from kernels.published import galerkin, predictor_corrector
from kernels.published.galerkin import Modes
from kernels.published.pointwise import copy
from kernels.vectors.indexing import block
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Mask, any_lane, splat, where
from kernels.vectors.packed import Packed
from kernels.vectors.subnormals import flush_subnormals, restore


class Handover(NamedTuple):
    modes: Modes
    rough: Packed  # (step): 1 where the predictor-corrector takes the step
    projection: NDArray[np.float64]  # (cell, 2, mode): from the cohorts of the last period to modes
    spare: Packed  # (group, 2): room for Galerkin's cohort


@helper
def _project(cohorts: Packed, own: Handover, now: int, returning: Mask) -> None:
    modes = own.modes.modes
    for g in range(modes.shape[0]):
        for k in range(modes.shape[1]):
            total = splat(0.0, modes)
            for cell in range(len(own.projection)):
                for part in range(2):
                    total += own.projection[cell, part, k] * cohorts[g, now - 1 - cell, part]
            modes[g, k] = where(returning, total, modes[g, k])


@helper
def _advance(problem: Problem, state: State, work: Work, own: Handover, n: int) -> None:
    rough = own.rough[n] > 0.0
    returning = ~rough & (own.rough[n - 1] > 0.0) if n else ~rough
    if any_lane(returning):
        _project(state.cohorts[INFECTIONS], own, problem.clock.past + n, returning)
    if any_lane(~rough):
        galerkin.advance(problem, state, work, own.modes, n, ~rough)
    if any_lane(rough):
        copy(work.cohort, own.spare)
        predictor_corrector.advance(problem, state, work, n, rough)
        for g in range(own.spare.shape[0]):
            j0, j1 = where(rough, work.cohort[g, 0], own.spare[g, 0]), where(rough, work.cohort[g, 1], own.spare[g, 1])
            record(problem, state, work, n, g, j0, j1)


@kernel
def solve(problems: Problem, states: State, works: Work, own: Handover, first: int, blocks: int) -> None:
    setting = flush_subnormals()
    for i in range(blocks):
        problem, state, work = block(problems, first + i), block(states, i), block(works, i)
        begin_run(problem, state, work)
        for n in range(problem.clock.steps):
            begin_step(problem, state, work, n)
            _advance(problem, state, work, block(own, i), n)
        end_run(problem, state)
    restore(setting)
