"""The force of infection at one moment, which the published schemes share."""

from kernels.history import convolve, weigh
from kernels.jit import helper
from kernels.lanes import Mask, splat
from kernels.linear import add_product
from kernels.mixing import level_for_unit_r, reciprocal, shield_at
from kernels.packed import Packed
from kernels.problem import Mixing, Problem, State
from kernels.spectrum import Perron


@helper
def force(p: Problem, s: State, w: Mixing, e: Perron, n: int, x: float, active: Mask) -> None:
    """Set `w.hazard[g, 0]` to the force at x in step n, from F in `w.pressure` and the escaped in `w.escaping`."""
    groups = p.gain.shape[0]
    for g in range(groups):
        absent = splat(0.0)
        if p.leaving.shape[1]:
            absent = s.absent[n, g] + (s.absent[n, g] - s.absent[max(n - 1, 0), g]) * ((1 + x) / 2)
        w.inverse[g, 0] = reciprocal(p.population[g] - absent)
        w.hazard[g, 0], w.hazard[g, 1] = 0.0, 0.0
    for j in range(p.lags.size):
        for part in range(2):
            for g in range(groups):
                w.pair[g, 0], w.pair[g, 1] = w.pressure[j, g, 0] * w.inverse[g, 0] * (x if part else 1.0), 0.0
            add_product(w.matrix[j, part], w.pair, w.hazard)
    level = splat(1.0)
    if p.mass.shape[0]:
        for g in range(groups):
            w.pair[g, 0], w.pair[g, 1] = w.escaping[g, 0] * shield_at(p, g, n, x), w.inverse[g, 0]
        level = level_for_unit_r(p, w.pair, e, n, x, active)
    for g in range(groups):
        w.hazard[g, 0] = level * w.hazard[g, 0] + w.imports[0] + w.imports[1] * x


@helper
def force_from_history(p: Problem, s: State, w: Mixing, e: Perron, n: int, end: bool, x: float, active: Mask) -> None:
    """`force` from the cohorts, at the start of step n or at its `end`. A is integrated exactly over each cell."""
    for g in range(p.gain.shape[0]):
        w.escaping[g, 0] = s.escaped[n + end, g]
        for j in range(p.lags.size):
            w.pressure[j, g, 0] = weigh(p.weights[n, j, g], s.cohorts[g], p.past + n + end, 0, p.lags[j])
    force(p, s, w, e, n, x, active)


@helper
def count_absent(p: Problem, s: State, n: int) -> None:
    """Once step n is done, add its net flow into the stages that do not mix."""
    for g in range(p.gain.shape[0] if p.leaving.shape[1] else 0):
        left = convolve(p.leaving[g], 0, p.leaving.shape[1], s.cohorts[g], p.past + n, s.absent[n, g], splat(0.0))
        s.absent[n + 1, g] = left[0]


@helper
def copy(source: Packed, target: Packed) -> None:
    for g in range(target.shape[0]):
        for k in range(target.shape[1]):
            target[g, k] = source[g, k]
