"""Peterson's hybrid: Galerkin steps, with the predictor-corrector while an abrupt change ages out of the profile."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels import galerkin, predictor_corrector
from kernels.galerkin import Modes
from kernels.jit import helper, kernel
from kernels.lanes import Mask, any_lane, splat, where
from kernels.mixing import prepare
from kernels.packed import Packed, block
from kernels.problem import Mixing, Problem, State, Triggers
from kernels.spectrum import Perron


class Handover(NamedTuple):
    rough: Packed  # (step): 1 where the predictor-corrector takes the step
    projection: NDArray[np.float64]  # (cell, 2, mode): from the cohorts of the last period to modes
    spare: Packed  # (group, 3)


@helper
def _project(p: Problem, s: State, m: Modes, h: Handover, n: int, returning: Mask) -> None:
    for g in range(m.modes.shape[0]):
        for k in range(m.modes.shape[1]):
            total = splat(0.0)
            for cell in range(len(h.projection)):
                for part in range(2):
                    total += h.projection[cell, part, k] * s.cohorts[g, p.past + n - 1 - cell, part]
            m.modes[g, k] = where(returning, total, m.modes[g, k])


@helper
def _advance(p: Problem, s: State, w: Mixing, e: Perron, m: Modes, h: Handover, n: int) -> None:
    rough, now = h.rough[n] > 0.0, p.past + n
    returning = ~rough & (h.rough[n - 1] > 0.0) if n else ~rough
    if any_lane(returning):
        _project(p, s, m, h, n, returning)
    if any_lane(~rough):
        galerkin.advance(p, s, w, e, m, n, ~rough)
    if any_lane(rough):
        for g in range(m.modes.shape[0]):
            h.spare[g, 0], h.spare[g, 1], h.spare[g, 2] = (
                s.cohorts[g, now, 0],
                s.cohorts[g, now, 1],
                s.escaped[n + 1, g],
            )
        predictor_corrector.advance(p, s, w, e, n, rough)
        for g in range(m.modes.shape[0]):
            for part in range(2):
                s.cohorts[g, now, part] = where(rough, s.cohorts[g, now, part], h.spare[g, part])
            s.escaped[n + 1, g] = where(rough, s.escaped[n + 1, g], h.spare[g, 2])


@kernel
def solve(p: Problem, t: Triggers, s: State, w: Mixing, e: Perron, m: Modes, h: Handover) -> None:
    for b in range(s.cohorts.shape[0]):
        problem, state, mixing = block(p, b), block(s, b), block(w, b)
        for n in range(problem.factors.shape[0]):
            prepare(problem, block(t, b), state, mixing, n)
            _advance(problem, state, mixing, block(e, b), block(m, b), block(h, b), n)
