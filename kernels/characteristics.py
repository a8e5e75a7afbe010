"""The grid algorithm of Brinks and Hoyer: cohorts ride the diagonals, and the trapezoid rule closes each step."""

from kernels.jit import helper, kernel
from kernels.lanes import any_lane, at_least, splat, where
from kernels.linear import infected_share
from kernels.mixing import prepare, record, switch
from kernels.packed import block
from kernels.pointwise import count_absent, force_from_history
from kernels.problem import ROUNDS, Mixing, Problem, State, Triggers
from kernels.spectrum import Perron


@helper
def _advance(p: Problem, s: State, w: Mixing, e: Perron, n: int) -> None:
    groups, active, forces = p.gain.shape[0], splat(0.0) == 0.0, w.older[0]
    force_from_history(p, s, w, e, n, False, -1.0, active)
    for g in range(groups):
        forces[g, 0], forces[g, 1] = w.hazard[g, 0], w.hazard[g, 0]
    for _ in range(ROUNDS):
        for g in range(groups):
            before, start, end = s.escaped[n, g], forces[g, 0], forces[g, 1]
            j0 = before * infected_share(at_least(0.5 * p.step * (start + end), 0.0))
            record(p, s, n, g, j0, 0.5 * p.step * ((before - j0) * end - before * start))
        if not any_lane(active):
            break
        force_from_history(p, s, w, e, n, True, 1.0, active)
        moved = size = splat(0.0)
        for g in range(groups):
            moved, size = moved + abs(w.hazard[g, 0] - forces[g, 1]), size + abs(w.hazard[g, 0]) + abs(forces[g, 0])
            forces[g, 1] = where(active, w.hazard[g, 0], forces[g, 1])
        active = active & (moved > max(p.tolerance, 1e-10) * size)
    s.diverged[0] = where(active, 1.0, s.diverged[0])


@kernel
def solve(problem: Problem, triggers: Triggers, state: State, mixing: Mixing, perron: Perron) -> None:
    for b in range(state.cohorts.shape[0]):
        p, t, s, w, e = block(problem, b), block(triggers, b), block(state, b), block(mixing, b), block(perron, b)
        for n in range(p.factors.shape[0]):
            prepare(p, t, s, w, n)
            _advance(p, s, w, e, n)
            count_absent(p, s, n)
        switch(t, s, w.fade, p.past, p.factors.shape[0])
