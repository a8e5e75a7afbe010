"""Peterson and Adhikari's predictor-corrector (section 2.6, eqs. 31 to 38): explicit, and second order."""

from kernels.jit import helper, kernel
from kernels.lanes import Mask, splat, where
from kernels.mixing import prepare, record, switch
from kernels.packed import block
from kernels.pointwise import count_absent, force_from_history
from kernels.problem import Mixing, Problem, State, Triggers
from kernels.spectrum import Perron


@helper
def advance(p: Problem, s: State, w: Mixing, e: Perron, n: int, active: Mask) -> None:
    groups, predicted = p.gain.shape[0], w.older[0]
    force_from_history(p, s, w, e, n, False, -1.0, active)
    for g in range(groups):
        predicted[g, 0] = p.step * s.escaped[n, g] * w.hazard[g, 0]
        record(p, s, n, g, predicted[g, 0], splat(0.0))
    force_from_history(p, s, w, e, n, True, 1.0, active)
    for g in range(groups):
        corrected = p.step * s.escaped[n + 1, g] * w.hazard[g, 0]
        record(p, s, n, g, 0.5 * (predicted[g, 0] + corrected), 0.5 * (corrected - predicted[g, 0]))
        unstable = (s.escaped[n + 1, g] < 0.0) | (predicted[g, 0] > s.escaped[n, g])
        s.diverged[0] = where(active & unstable, 1.0, s.diverged[0])


@kernel
def solve(problem: Problem, triggers: Triggers, state: State, mixing: Mixing, perron: Perron) -> None:
    for b in range(state.cohorts.shape[0]):
        p, t, s, w, e = block(problem, b), block(triggers, b), block(state, b), block(mixing, b), block(perron, b)
        for n in range(p.factors.shape[0]):
            prepare(p, t, s, w, n)
            advance(p, s, w, e, n, splat(0.0) == 0.0)
            count_absent(p, s, n)
        switch(t, s, w.fade, p.past, p.factors.shape[0])
