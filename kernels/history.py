"""Sums over past cohorts: the pressure of infection, and every series and cube.

`cohorts` is (group, step, 2): h j = J0 + J1 x across each step, so J0 is the number infected in it.
"""

import numpy as np
from numpy.typing import NDArray

from kernels.jit import helper, inline, kernel
from kernels.lanes import WIDTH, Lanes, at_least, lane, splat
from kernels.linear import THIRD
from kernels.packed import Packed


@inline
def older_lags(weights: Packed, lags: int, cohorts: Packed, now: int) -> tuple[Lanes, Lanes]:
    """The mean and slope over step `now` of a convolution, from lag 1 on. `weights` is (lag, 3), and `lags` is odd.

    F0 = sum a J0 - b J1 and F1 = sum 3 b J0 + c J1. Odd and even lags have their own sums, so that eight
    multiply-adds are in flight at once.
    """
    aj0 = bj1 = bj0 = cj1 = next_aj0 = next_bj1 = next_bj0 = next_cj1 = splat(0.0)
    for k in range(1, lags, 2):
        j0, j1, b = cohorts[now - k, 0], cohorts[now - k, 1], weights[k, 1]
        aj0, bj1 = aj0 + weights[k, 0] * j0, bj1 + b * j1
        bj0, cj1 = bj0 + b * j0, cj1 + weights[k, 2] * j1
        j0, j1, b = cohorts[now - k - 1, 0], cohorts[now - k - 1, 1], weights[k + 1, 1]
        next_aj0, next_bj1 = next_aj0 + weights[k + 1, 0] * j0, next_bj1 + b * j1
        next_bj0, next_cj1 = next_bj0 + b * j0, next_cj1 + weights[k + 1, 2] * j1
    return (aj0 + next_aj0) - (bj1 + next_bj1), 3.0 * (bj0 + next_bj0) + (cj1 + next_cj1)


@inline
def lag_zero(weights: Packed, j0: Lanes, j1: Lanes) -> tuple[Lanes, Lanes]:
    """What a step's own cohort adds to `older_lags`."""
    return weights[0, 0] * j0 - weights[0, 1] * j1, 3.0 * weights[0, 1] * j0 + weights[0, 2] * j1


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
def count(cohorts: Packed, weights: Packed, edges: NDArray[np.int64], out: NDArray[np.float64]) -> None:
    """out (member, time, group) = `weigh` at each edge, with weights (group, cell, 2). Four times share each weight."""
    last = len(edges) - 1
    for b in range(cohorts.shape[0]):
        for g in range(cohorts.shape[1]):
            j, w = cohorts[b, g], weights[b, g]
            for t in range(0, last + 1, 4):
                t1, t2, t3 = min(t + 1, last), min(t + 2, last), min(t + 3, last)
                p, q, r, s = edges[t] - 1, edges[t1] - 1, edges[t2] - 1, edges[t3] - 1
                p0 = p1 = q0 = q1 = r0 = r1 = s0 = s1 = splat(0.0)
                for k in range(w.shape[0]):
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
def count_varying(cohorts: Packed, weights: Packed, edges: NDArray[np.int64], out: NDArray[np.float64]) -> None:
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
                j, w = cohorts[b, g], weights[b, n]
                old0, old1 = older_lags(w, w.shape[0], j, past + n)
                new0, new1 = lag_zero(w, j[past + n, 0], j[past + n, 1])
                _scatter(out, b, n, g, factor[b, n, 0] * (old0 + new0) + factor[b, n, 1] * (old1 + new1) * THIRD)


@kernel
def infections(cohorts: Packed, edges: NDArray[np.int64], out: NDArray[np.float64]) -> None:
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
def _cube(cohorts: Packed, survival: Packed, edges: NDArray[np.int64], cells: int, out: NDArray[np.floating]) -> None:
    """out (member, time, group, bin) = those still infected, by bins of `cells` cells. The last takes all the older."""
    members, times, groups, bins = out.shape
    ages = survival.shape[2]
    for b in range(cohorts.shape[0]):
        here = min(WIDTH, members - b * WIDTH)
        for t in range(times):
            for g in range(groups):
                w, j, edge = survival[b, g], cohorts[b, g], edges[t]
                for a in range(bins):
                    end = ages if a == bins - 1 else min((a + 1) * cells, ages)
                    people = at_least(weigh(w, j, edge, a * cells, end), 0.0)
                    for i in range(WIDTH):
                        if i < here:
                            out[b * WIDTH + i, t, g, a] = lane(people, i)


@kernel
def cube32(cohorts: Packed, survival: Packed, edges: NDArray[np.int64], cells: int, out: NDArray[np.float32]) -> None:
    _cube(cohorts, survival, edges, cells, out)


@kernel
def cube64(cohorts: Packed, survival: Packed, edges: NDArray[np.int64], cells: int, out: NDArray[np.float64]) -> None:
    _cube(cohorts, survival, edges, cells, out)
