"""Sums over past cohorts: the pressure of infection, and every series and cube.

`cohorts` is (group, step, 2): h j = J0 + J1 x across each step, so J0 is the number infected in it.
"""

import numpy as np
from numpy.typing import NDArray

from kernels.jit import helper, inline, kernel
from kernels.lanes import WIDTH, Lanes, any_lane, at_least, lane, splat
from kernels.linear import THIRD
from kernels.packed import Packed

Edges = NDArray[np.int64]
Pair = tuple[Lanes, Lanes]
AHEAD = 4  # steps whose sums over the distant past are taken together


@inline
def convolve(weights: Packed, first: int, last: int, cohorts: Packed, now: int, f0: Lanes, f1: Lanes) -> Pair:
    """Add the lags from `first` to before `last` to a convolution's mean and slope over step `now`.

    `weights` (lag, 3) holds a, b and c / 3. F0 = sum a J0 - b J1, and F1 = 3 * sum b J0 + (c / 3) J1.
    """
    third = splat(0.0)
    for k in range(first, last):
        j0, j1, b = cohorts[now - k, 0], cohorts[now - k, 1], weights[k, 1]
        f0, third = f0 + (weights[k, 0] * j0 - b * j1), third + (b * j0 + weights[k, 2] * j1)
    return f0, f1 + 3.0 * third


@inline
def distant_lags(weights: Packed, lags: int, cohorts: Packed, now: int, out: Packed) -> None:
    """out (AHEAD, 2) = `convolve` from lag AHEAD on, for the steps from `now`, whose own cohorts it does not need.

    This is the solver's hottest loop. Each weight is loaded once for four steps, and the eight sums stay in registers.
    """
    p0 = p1 = q0 = q1 = r0 = r1 = s0 = s1 = splat(0.0)
    for k in range(AHEAD, lags):
        a, b, c, j = weights[k, 0], weights[k, 1], weights[k, 2], now - k
        p0, p1 = p0 + a * cohorts[j, 0] - b * cohorts[j, 1], p1 + b * cohorts[j, 0] + c * cohorts[j, 1]
        q0, q1 = q0 + a * cohorts[j + 1, 0] - b * cohorts[j + 1, 1], q1 + b * cohorts[j + 1, 0] + c * cohorts[j + 1, 1]
        r0, r1 = r0 + a * cohorts[j + 2, 0] - b * cohorts[j + 2, 1], r1 + b * cohorts[j + 2, 0] + c * cohorts[j + 2, 1]
        s0, s1 = s0 + a * cohorts[j + 3, 0] - b * cohorts[j + 3, 1], s1 + b * cohorts[j + 3, 0] + c * cohorts[j + 3, 1]
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = p0, 3.0 * p1, q0, 3.0 * q1
    out[2, 0], out[2, 1], out[3, 0], out[3, 1] = r0, 3.0 * r1, s0, 3.0 * s1


@inline
def lags_in_use(weights: Packed, lags: int) -> int:
    """A batch is as long as its longest member needs. One block of it may need less."""
    while lags > AHEAD:
        for g in range(weights.shape[0]):
            if any_lane(weights[g, lags - 1, 0] != 0.0):
                return lags
        lags -= 1
    return lags


@inline
def weigh(weights: Packed, cohorts: Packed, edge: int, first: int, last: int) -> Lanes:
    """The convolution at the start of step `edge`, over the age cells from `first` to before `last`."""
    means = slopes = splat(0.0)
    for k in range(first, last):
        means += weights[k, 0] * cohorts[edge - 1 - k, 0]
        slopes += weights[k, 1] * cohorts[edge - 1 - k, 1]
    return means + slopes


@inline
def _scatter(out: NDArray[np.float64], b: int, t: int, g: int, value: Lanes) -> None:
    for i in range(WIDTH):
        out[b * WIDTH + i, t, g] = lane(value, i)


@kernel
def count(cohorts: Packed, weights: Packed, edges: Edges, out: NDArray[np.float64]) -> None:
    """out (member, time, group) = `weigh` at each edge, with weights (group, cell, 2). Four times share each weight."""
    last = len(edges) - 1
    for b in range(cohorts.shape[0]):
        cells = lags_in_use(weights[b], weights.shape[2])
        for g in range(cohorts.shape[1]):
            j, w = cohorts[b, g], weights[b, g]
            for t in range(0, last + 1, 4):
                t1, t2, t3 = min(t + 1, last), min(t + 2, last), min(t + 3, last)
                p, q, r, s = edges[t] - 1, edges[t1] - 1, edges[t2] - 1, edges[t3] - 1
                p0 = p1 = q0 = q1 = r0 = r1 = s0 = s1 = splat(0.0)
                for k in range(cells):
                    w0, w1 = w[k, 0], w[k, 1]
                    p0, p1 = p0 + w0 * j[p - k, 0], p1 + w1 * j[p - k, 1]
                    q0, q1 = q0 + w0 * j[q - k, 0], q1 + w1 * j[q - k, 1]
                    r0, r1 = r0 + w0 * j[r - k, 0], r1 + w1 * j[r - k, 1]
                    s0, s1 = s0 + w0 * j[s - k, 0], s1 + w1 * j[s - k, 1]
                _scatter(out, b, t, g, p0 + p1)
                _scatter(out, b, t1, g, q0 + q1)
                _scatter(out, b, t2, g, r0 + r1)
                _scatter(out, b, t3, g, s0 + s1)


@kernel
def count_varying(cohorts: Packed, weights: Packed, edges: Edges, out: NDArray[np.float64]) -> None:
    """As `count`, with weights (time, cell, 2) that change with time and not with group."""
    for b in range(cohorts.shape[0]):
        for t in range(len(edges)):
            for g in range(cohorts.shape[1]):
                _scatter(out, b, t, g, weigh(weights[b, t], cohorts[b, g], edges[t], 0, weights.shape[2]))


@kernel
def flow(cohorts: Packed, weights: Packed, factor: Packed, past: int, out: NDArray[np.float64]) -> None:
    """out (member, step, group) = each step's integral of factor (step, 2) times a convolution (step, lag, 3)."""
    for b in range(cohorts.shape[0]):
        for n in range(factor.shape[1]):
            for g in range(cohorts.shape[1]):
                f0, f1 = convolve(weights[b, n], 0, weights.shape[2], cohorts[b, g], past + n, splat(0.0), splat(0.0))
                _scatter(out, b, n, g, factor[b, n, 0] * f0 + factor[b, n, 1] * f1 * THIRD)


@kernel
def infections(cohorts: Packed, edges: Edges, out: NDArray[np.float64]) -> None:
    """out (member, time, group) = the number infected since the previous edge."""
    for b in range(cohorts.shape[0]):
        for g in range(cohorts.shape[1]):
            for t in range(len(edges)):
                total = splat(0.0)
                for n in range(edges[max(t - 1, 0)], edges[t]):
                    total += cohorts[b, g, n, 0]
                _scatter(out, b, t, g, total)


@kernel
def pool(cohorts: Packed, shares: Packed, out: Packed) -> None:
    """out (1, step, 2) += the cohorts summed over groups, each times its share."""
    for b in range(cohorts.shape[0]):
        for g in range(cohorts.shape[1]):
            j, total, share = cohorts[b, g], out[b, 0], shares[b, g]
            for n in range(j.shape[0]):
                total[n, 0] += share * j[n, 0]
                total[n, 1] += share * j[n, 1]


@helper
def _cube(cohorts: Packed, survival: Packed, edges: Edges, cells: int, bins: Packed, out: NDArray[np.floating]) -> None:
    """out (member, time, group, bin) = those still infected, by bins of `cells` cells. The last takes all the older."""
    members, times, groups, last = out.shape[0], out.shape[1], out.shape[2], out.shape[3] - 1
    for b in range(cohorts.shape[0]):
        ages = lags_in_use(survival[b], survival.shape[2])
        for t in range(times):
            for g in range(groups):
                w, j, edge, people = survival[b, g], cohorts[b, g], edges[t], bins[0]
                if cells == 1 and last <= ages:  # the usual case, with no inner loop
                    for a in range(last):
                        people[a] = at_least(weigh(w, j, edge, a, a + 1), 0.0)
                else:
                    for a in range(last):
                        people[a] = at_least(weigh(w, j, edge, a * cells, min((a + 1) * cells, ages)), 0.0)
                people[last] = at_least(weigh(w, j, edge, last * cells, ages), 0.0)
                for i in range(WIDTH):
                    if b * WIDTH + i < members:
                        for a in range(last + 1):
                            out[b * WIDTH + i, t, g, a] = lane(people[a], i)


@kernel
def cube32(cohorts: Packed, survival: Packed, edges: Edges, cells: int, bins: Packed, out: NDArray[np.float32]) -> None:
    _cube(cohorts, survival, edges, cells, bins, out)


@kernel
def cube64(cohorts: Packed, survival: Packed, edges: Edges, cells: int, bins: Packed, out: NDArray[np.float64]) -> None:
    _cube(cohorts, survival, edges, cells, bins, out)
