"""Counting noise: the likelihood of what was seen, and draws of what might be. The lanes hold neighbouring rows.

Arrays are (member, row). `spread` is the dispersion or the sd. It and `trials` may have one column for all rows.
"""

import numpy as np
from numpy.typing import NDArray

from kernels.vectors.functions import exp, log, log_gamma
from kernels.vectors.jit import helper, kernel
from kernels.vectors.lanes import Lanes, at_least, at_most, floor, splat, where
from kernels.vectors.packed import WIDTH, Packed
from kernels.vectors.sampling import COUNTERS, binomial, gamma, normal_quantile, poisson, uniform

Array = NDArray[np.float64]
POISSON, NEGATIVE_BINOMIAL, BINOMIAL, BETA_BINOMIAL, NORMAL, LOGNORMAL = range(6)
_TINY = 1e-100  # the least mean, so that a search can tell a hopeless member from a worse one
_LARGEST_CHANCE = 1.0 + 1e-6  # rounding may take a chance of 1 this far


# These two are not inlined, so the rarer families share one copy of each.
@helper
def _log(x: Lanes) -> Lanes:
    return log(x)


@helper
def _log_gamma(x: Lanes) -> Lanes:
    return log_gamma(x)


@helper
def _log_density(family: int, mean: Lanes, y: Lanes, n: Lanes, k: Lanes) -> Lanes:
    """Return the log density of y, out of n trials and with dispersion or sd k, unless it is negative binomial."""
    if family == POISSON:
        return y * _log(mean) - mean
    if family in (NORMAL, LOGNORMAL):
        gap = (y - mean if family == NORMAL else _log(y / mean)) / k
        return -0.5 * gap * gap - _log(k)
    if family not in (BINOMIAL, BETA_BINOMIAL):
        return splat(np.nan, mean)
    rest = at_least(1.0 - mean, _TINY)
    log_density = y * _log(mean) + (n - y) * _log(rest)
    if family == BETA_BINOMIAL:
        log_density = (
            _log_gamma(y + mean * k) - _log_gamma(mean * k) + _log_gamma(n - y + rest * k) - _log_gamma(rest * k)
        )
        log_density += _log_gamma(k) - _log_gamma(n + k)
    return where(mean > _LARGEST_CHANCE, -np.inf, log_density)


@kernel
def _fill_log_densities(
    family: int, means: Packed, spread: Packed, seen: Packed, trials: Packed, likelihoods: Packed
) -> None:
    """Fill `likelihoods` for each member m and row, less the data's own terms. A binomial's mean is its chance."""
    for m in range(likelihoods.shape[0]):
        k = spread[m, 0]
        dispersion_terms = k * _log(k) - _log_gamma(k)
        for row in range(likelihoods.shape[1]):
            mean = at_least(means[m, row], _TINY)
            y = seen[row]
            if spread.shape[1] > 1:
                k = spread[m, row]
                dispersion_terms = k * _log(k) - _log_gamma(k)
            if family == NEGATIVE_BINOMIAL:
                likelihoods[m, row] = dispersion_terms + log_gamma(y + k) + (y * log(mean) - (y + k) * log(k + mean))
            else:
                likelihoods[m, row] = _log_density(family, mean, y, trials[row % trials.shape[0]], k)


@kernel
def _fill_draws(family: int, means: Packed, spread: Packed, trials: Packed, keys: Packed, draws: Packed) -> None:
    """Fill `draws` (member, row), each from its own key. `spread` is the dispersion or the sd."""
    for member in range(draws.shape[0]):
        for row in range(draws.shape[1]):
            mean = means[member, row]
            k = spread[member, row % spread.shape[1]]
            key = keys[member, row]
            u = uniform(key, 0)
            if family in (NORMAL, LOGNORMAL):
                noise = k * normal_quantile(u)
                draws[member, row] = mean + noise if family == NORMAL else mean * exp(noise)
            elif family in (POISSON, NEGATIVE_BINOMIAL):
                draws[member, row] = poisson(mean if family == POISSON else mean * gamma(k, key, COUNTERS) / k, u)
            elif family in (BINOMIAL, BETA_BINOMIAL):
                chance = at_most(mean, 1.0)
                if family == BETA_BINOMIAL:
                    hits, misses = gamma(chance * k, key, COUNTERS), gamma((1.0 - chance) * k, key, 2 * COUNTERS)
                    chance = where(hits + misses > 0.0, hits / (hits + misses), chance)
                draws[member, row] = binomial(floor(trials[member, row % trials.shape[1]] + 0.5), chance, u)
            else:
                draws[member, row] = np.nan


def _in_lanes(values: Array, members: int) -> Packed:
    """Pack (member, row) with neighbouring rows in the lanes. The last row fills those that are spare."""
    rows = values.shape[-1]
    padded = np.empty((members, -(-rows // WIDTH) * WIDTH))
    padded[:, :rows] = values
    padded[:, rows:] = values[..., -1:]
    return Packed(padded.reshape(members, -1, WIDTH))


def log_density(family: int, means: Array, spread: Array, trials: Array, seen: Array) -> Array:
    """Return the log density (member, row) of the counts `seen` (row), out of `trials` (1, row), less its constants."""
    members, rows = means.shape
    values = _in_lanes(means, members)
    seen_row, trials_row = (Packed(_in_lanes(row, 1).array[0]) for row in (seen, trials))
    _fill_log_densities(family, values, _in_lanes(spread, members), seen_row, trials_row, values)
    return values.array.reshape(members, -1)[:, :rows]


def draw(family: int, means: Array, spread: Array, trials: Array, keys: Array) -> Array:
    """Return counts (member, row), each of which follows from its own random key."""
    members, rows = means.shape
    values = _in_lanes(means, members)
    packed_spread, packed_trials, packed_keys = (_in_lanes(array, members) for array in (spread, trials, keys))
    _fill_draws(family, values, packed_spread, packed_trials, packed_keys, values)
    return values.array.reshape(members, -1)[:, :rows]
