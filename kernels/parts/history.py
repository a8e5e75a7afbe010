"""Sums over past cohorts.

A row of `cohorts` is (step, 2): h j = J0 + J1 x across each step, so J0 is the number infected in it.
"""

from kernels.parts.linear import Pair
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, any_lane, splat
from kernels.vectors.packed import Packed

AHEAD = 4  # steps whose sums over the distant past are taken together


@inline
def convolve(weights: Packed, first: int, last: int, cohorts: Packed, now: int, f0: Lanes, f1: Lanes) -> Pair:
    """Return the mean f0 and slope f1 of a convolution over step `now`, plus lags `first` to before `last`.

    `weights` (lag, 3) holds a, b and c / 3. F0 = sum a J0 - b J1, and F1 = 3 * sum b J0 + (c / 3) J1.
    """
    third = splat(0.0, f0)
    for lag in range(first, last):
        j0, j1 = cohorts[now - lag, 0], cohorts[now - lag, 1]
        a, b, c = weights[lag, 0], weights[lag, 1], weights[lag, 2]
        f0 = f0 + a * j0 - b * j1
        third = third + b * j0 + c * j1
    return f0, f1 + 3.0 * third


@inline
def distant_lags(weights: Packed, lags: int, cohorts: Packed, now: int, out: Packed) -> None:
    """Set out (AHEAD, 2) to `convolve` from lag AHEAD on, for the steps from `now`, whose cohorts it does not need.

    This is the solver's hottest loop. Each weight is loaded once for four steps, and the eight sums stay in registers.
    """
    p0 = p1 = q0 = q1 = r0 = r1 = s0 = s1 = splat(0.0, out)
    for lag in range(AHEAD, lags):
        a, b, c = weights[lag, 0], weights[lag, 1], weights[lag, 2]
        j = now - lag
        p0, p1 = p0 + a * cohorts[j, 0] - b * cohorts[j, 1], p1 + b * cohorts[j, 0] + c * cohorts[j, 1]
        q0, q1 = q0 + a * cohorts[j + 1, 0] - b * cohorts[j + 1, 1], q1 + b * cohorts[j + 1, 0] + c * cohorts[j + 1, 1]
        r0, r1 = r0 + a * cohorts[j + 2, 0] - b * cohorts[j + 2, 1], r1 + b * cohorts[j + 2, 0] + c * cohorts[j + 2, 1]
        s0, s1 = s0 + a * cohorts[j + 3, 0] - b * cohorts[j + 3, 1], s1 + b * cohorts[j + 3, 0] + c * cohorts[j + 3, 1]
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = p0, 3.0 * p1, q0, 3.0 * q1
    out[2, 0], out[2, 1], out[3, 0], out[3, 1] = r0, 3.0 * r1, s0, 3.0 * s1


@helper
def sum_older(
    weights: Packed, lags: int, cohorts: Packed, now: int, ahead: int, distant: Packed, older: Packed
) -> None:
    """Set older (group, 2) to the convolution of cohorts with weights (group, lag, 3) over step `now`, from lag 1.

    `distant` (group, AHEAD, 2) keeps the sums from lag AHEAD on. It is `ahead` steps old, and is filled if that is 0.
    """
    if ahead == 0:
        lags = lags_in_use(weights, lags)
        for g in range(cohorts.shape[0]):
            distant_lags(weights[g], lags, cohorts[g], now, distant[g])
    for g in range(cohorts.shape[0]):
        f0, f1 = distant[g, ahead, 0], distant[g, ahead, 1]
        older[g, 0], older[g, 1] = convolve(weights[g], 1, AHEAD, cohorts[g], now, f0, f1)


@inline
def lags_in_use(weights: Packed, lags: int) -> int:
    """Return how many of the `lags` of weights (group, lag, ...) this bundle needs. Others may need more."""
    while lags > AHEAD:
        for g in range(weights.shape[0]):
            if any_lane(weights[g, lags - 1, 0] != 0.0):
                return lags
        lags -= 1
    return lags


@inline
def weigh(weights: Packed, cohorts: Packed, edge: int, first: int, last: int) -> Lanes:
    """Return the convolution as step `edge` starts, over cells `first` to before `last` of weights (cell, 2)."""
    means = slopes = splat(0.0, cohorts)
    for cell in range(first, last):
        means += weights[cell, 0] * cohorts[edge - 1 - cell, 0]
        slopes += weights[cell, 1] * cohorts[edge - 1 - cell, 1]
    return means + slopes
