"""The cohort scheme: fourth order, with infections linear across each step. docs/method.md derives it."""

from numba import prange

from kernels.history import AHEAD, convolve, distant_lags, lags_in_use
from kernels.jit import helper, inline, kernel, parallel_kernel
from kernels.lanes import Lanes, Mask, any_lane, at_least, at_most, splat, where
from kernels.linear import THIRD, add_product, infected_share, product, realisable
from kernels.mixing import level_for_unit_r, prepare, reciprocal, record, shield_at, switch
from kernels.packed import Packed, block
from kernels.problem import ROUNDS, Mixing, Problem, State, Triggers
from kernels.spectrum import Perron

_GAUSS = 3**-0.5


@helper
def _history(
    weights: Packed, lags: int, varying: bool, cohorts: Packed, now: int, n: int, distant: Packed, older: Packed
) -> None:
    """older (group, 2) = the convolution over step n, from lag 1 on."""
    if varying:
        for g in range(cohorts.shape[0]):
            older[g, 0], older[g, 1] = convolve(weights[g], 1, lags, cohorts[g], now, splat(0.0), splat(0.0))
        return
    if n % AHEAD == 0:
        lags = lags_in_use(weights, lags)
        for g in range(cohorts.shape[0]):
            distant_lags(weights[g], lags, cohorts[g], now, distant[g])
    for g in range(cohorts.shape[0]):
        far = distant[g, n % AHEAD]
        older[g, 0], older[g, 1] = convolve(weights[g], 1, AHEAD, cohorts[g], now, far[0], far[1])


@inline
def _guess(cohorts: Packed, now: int) -> None:
    """Start from the last cohort, grown as it grew from the one before. That is exact on the growing mode."""
    for g in range(cohorts.shape[0]):
        j = cohorts[g]
        growth = at_most(j[now - 1, 0] * reciprocal(j[now - 2, 0]), 3.0)
        j[now, 0], j[now, 1] = growth * j[now - 1, 0], growth * j[now - 1, 1]


@inline
def _living(p: Problem, s: State, w: Mixing, n: int) -> None:
    """Project 1 / N on the step, where some stages do not mix."""
    for g in range(p.gain.shape[0]):
        older = w.older[p.lags.size, g]
        e0, e1 = convolve(p.leaving[g], 0, 1, s.cohorts[g], p.past + n, older[0], older[1])
        s.absent[n + 1, g] = s.absent[n, g] + e0
        inverse = reciprocal(p.population[g] - s.absent[n, g] - 0.5 * e0 + e1 * (1 / 6))
        tilt = 0.5 * e0 * inverse
        w.inverse[g, 0], w.inverse[g, 1] = inverse * (1.0 + tilt * tilt * THIRD), inverse * tilt


@helper
def _follow_r(p: Problem, s: State, w: Mixing, e: Perron, n: int, active: Mask) -> None:
    """Multiply the hazard by b(t), found at the step's two Gauss points."""
    b0 = b1 = splat(0.0)
    for x in (-_GAUSS, _GAUSS):
        for g in range(p.gain.shape[0]):
            escaped = s.escaped[n, g] - w.escaping[g, 0] * ((1 + x) / 2) + w.escaping[g, 1] * ((1 - x * x) / 4)
            w.pair[g, 0], w.pair[g, 1] = escaped * shield_at(p, g, n, x), w.inverse[g, 0] + w.inverse[g, 1] * x
        b = level_for_unit_r(p, w.pair, e, n, x, active)
        b0, b1 = b0 + 0.5 * b, b1 + 1.5 * x * b
    for g in range(p.gain.shape[0]):
        w.hazard[g, 0], w.hazard[g, 1] = product(b0, b1, w.hazard[g, 0], w.hazard[g, 1])


@inline
def _pressure(p: Problem, s: State, w: Mixing, n: int) -> tuple[Lanes, Lanes]:
    """F / N from the current guess at the step's cohort. Returns how far it moved, and its size."""
    moved = size = splat(0.0)
    for j in range(p.lags.size):
        for g in range(p.gain.shape[0]):
            f0, f1 = convolve(p.weights[n, j, g], 0, 1, s.cohorts[g], p.past + n, w.older[j, g, 0], w.older[j, g, 1])
            f0, f1 = product(f0, f1, w.inverse[g, 0], w.inverse[g, 1])
            moved += abs(f0 - w.pressure[j, g, 0]) + abs(f1 - w.pressure[j, g, 1]) * THIRD
            size += abs(f0)
            w.pressure[j, g, 0], w.pressure[j, g, 1] = f0, f1
    return moved, size


@inline
def _hazard(w: Mixing, sloped: bool) -> None:
    """H0 = C0 F0 + C1 F1 / 3 and H1 = C0 F1 + C1 F0."""
    for g in range(w.hazard.shape[0]):
        w.hazard[g, 0], w.hazard[g, 1] = 0.0, 0.0
    for j in range(w.pressure.shape[0]):
        add_product(w.matrix[j, 0], w.pressure[j], w.hazard)
        if sloped:
            for g in range(w.pair.shape[0]):
                w.pair[g, 0], w.pair[g, 1] = w.pressure[j, g, 1] * THIRD, w.pressure[j, g, 0]
            add_product(w.matrix[j, 1], w.pair, w.hazard)


@inline
def _infect(p: Problem, s: State, w: Mixing, n: int, active: Mask) -> Lanes:
    """The step's cohort from its hazard. Returns how far the cohort moved."""
    moved = splat(0.0)
    for g in range(p.gain.shape[0]):
        h0, h1 = at_least(w.hazard[g, 0] + p.step * w.imports[0], 0.0), w.hazard[g, 1] + p.step * w.imports[1]
        j0 = s.escaped[n, g] * infected_share(h0)
        j1 = realisable(j0, (s.escaped[n, g] - 0.5 * j0) * (h1 - 0.5 * h0 * h0))
        j0, j1 = where(active, j0, w.escaping[g, 0]), where(active, j1, w.escaping[g, 1])
        moved += abs(j0 - w.escaping[g, 0]) * w.inverse[g, 0]
        w.escaping[g, 0], w.escaping[g, 1] = j0, j1
        record(p, s, n, g, j0, j1)
    return moved


@helper
def _solve_block(p: Problem, t: Triggers, s: State, w: Mixing, e: Perron) -> None:
    groups, terms, steps = p.gain.shape[0], p.lags.size, p.factors.shape[0]
    thinning, given_r = p.leaving.shape[1] > 0, p.mass.shape[0] > 0
    for g in range(groups):
        w.inverse[g, 0] = reciprocal(p.population[g])
    for n in range(steps):
        now = p.past + n
        sloped = prepare(p, t, s, w, n)
        for j in range(terms):
            _history(p.weights[n, j], p.lags[j], p.varying, s.cohorts, now, n, w.distant[j], w.older[j])
        if thinning:
            _history(p.leaving, p.leaving.shape[1], False, s.cohorts, now, n, w.distant[terms], w.older[terms])
        _guess(s.cohorts, now)

        # Lag 0 makes the step implicit. A member stops when its pressure settles, whatever its neighbours do.
        active, cohort_moved = splat(0.0) == 0.0, splat(0.0)
        for turn in range(ROUNDS):
            if thinning:
                _living(p, s, w, n)
            moved, size = _pressure(p, s, w, n)
            if turn:
                unsettled = moved > p.tolerance * size
                if given_r:
                    unsettled = unsettled | (cohort_moved > p.tolerance)
                active = active & unsettled
                if not any_lane(active):
                    break
            _hazard(w, sloped)
            if given_r:
                _follow_r(p, s, w, e, n, active)
            cohort_moved = _infect(p, s, w, n, active)
        s.diverged[0] = where(active, 1.0, s.diverged[0])
    switch(t, s, w.fade, p.past, steps)


@kernel
def solve(p: Problem, t: Triggers, s: State, w: Mixing, e: Perron) -> None:
    for b in range(s.cohorts.shape[0]):
        _solve_block(block(p, b), block(t, b), block(s, b), block(w, b), block(e, b))


@parallel_kernel
def solve_parallel(p: Problem, t: Triggers, s: State, w: Mixing, e: Perron) -> None:
    for b in prange(s.cohorts.shape[0]):
        _solve_block(block(p, b), block(t, b), block(s, b), block(w, b), block(e, b))
