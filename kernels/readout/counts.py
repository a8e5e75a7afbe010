"""Counting noise: the likelihood of what was seen, and draws of what might be.

Here the lanes hold neighbouring rows of one member's data. `spread` is the dispersion or the sd, and may have one
column for all rows.
"""

import numpy as np
from numpy.typing import NDArray

from kernels.vectors.functions import exp, log, log_gamma
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Lanes, at_least, at_most, floor, where
from kernels.vectors.packed import Packed
from kernels.vectors.sampling import COUNTERS, binomial, gamma, normal_quantile, poisson, uniform

POISSON, NEGATIVE_BINOMIAL, BINOMIAL, BETA_BINOMIAL, NORMAL, LOGNORMAL = range(6)
_TINY = 1e-100  # the least mean, so that a search can tell a hopeless member from a worse one


@helper
def _log(x: Lanes) -> Lanes:
    return log(x)


@helper
def _log_gamma(x: Lanes) -> Lanes:
    return log_gamma(x)


@helper
def _density(family: int, mean: Lanes, y: Lanes, n: Lanes, k: Lanes) -> Lanes:
    """Of the rarer families."""
    if family == POISSON:
        return y * _log(mean) - mean
    if family in (NORMAL, LOGNORMAL):
        gap = (y - mean if family == NORMAL else _log(y / mean)) / k
        return -0.5 * gap * gap - _log(k)
    rest = at_least(1.0 - mean, _TINY)
    found = y * _log(mean) + (n - y) * _log(rest)
    if family == BETA_BINOMIAL:
        found = _log_gamma(y + mean * k) - _log_gamma(mean * k) + _log_gamma(n - y + rest * k) - _log_gamma(rest * k)
        found += _log_gamma(k) - _log_gamma(n + k)
    return where(mean > 1.0 + 1e-6, -np.inf, found)


@kernel
def log_likelihood(family: int, means: Packed, spread: Packed, seen: Packed, trials: Packed, out: Packed) -> None:
    """out (member, row), but for the terms of the data alone. A binomial's mean is its chance."""
    for m in range(out.shape[0]):
        k = spread[m, 0]
        of_k = k * _log(k) - _log_gamma(k)
        for i in range(out.shape[1]):
            mean, y = at_least(means[m, i], _TINY), seen[i]
            if spread.shape[1] > 1:
                k = spread[m, i]
                of_k = k * _log(k) - _log_gamma(k)
            if family == NEGATIVE_BINOMIAL:
                out[m, i] = of_k + log_gamma(y + k) + (y * log(mean) - (y + k) * log(k + mean))
            else:
                out[m, i] = _density(family, mean, y, trials[i], k)


@kernel
def draw(
    family: int, means: Packed, spread: Packed, trials: Packed, keys: NDArray[np.float64], rows: Packed, out: Packed
) -> None:
    """out (member, row). Each follows from its member's key and its row's."""
    for m in range(out.shape[0]):
        for i in range(out.shape[1]):
            mean, k, key = means[m, i], spread[m, i % spread.shape[1]], rows[i] + keys[m]
            u = uniform(key, 0)
            if family in (NORMAL, LOGNORMAL):
                noise = k * normal_quantile(u)
                out[m, i] = mean + noise if family == NORMAL else mean * exp(noise)
            elif family in (POISSON, NEGATIVE_BINOMIAL):
                out[m, i] = poisson(mean if family == POISSON else mean * gamma(k, key, COUNTERS) / k, u)
            else:
                chance = at_most(mean, 1.0)
                if family == BETA_BINOMIAL:
                    hits, misses = gamma(chance * k, key, COUNTERS), gamma((1.0 - chance) * k, key, 2 * COUNTERS)
                    chance = where(hits + misses > 0.0, hits / (hits + misses), chance)
                out[m, i] = binomial(floor(trials[m, i % trials.shape[1]] + 0.5), chance, u)
