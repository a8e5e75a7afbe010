"""Sequential Monte Carlo: how far to raise the power, and whom to keep. Arrays are (walker, site)."""

import numpy as np
from numpy.random import Generator

from ensemble.fitting.approximation.gaussian import Quadratic
from ensemble.model.batch import Array

_KEPT = 0.6  # the share of the effective size that a rise of the power leaves
_BISECTIONS = 16
_LEAST_RISE = 1e-30


def _weights(log_gains: Array, rises: Array) -> Array:
    """Return the importance weights (walker, site) for a rise of each site's power, with a largest of 1."""
    return np.exp(rises * (log_gains - log_gains.max(axis=0)))


def next_powers(powers: Array, log_gains: Array) -> Array:
    """Return each site's next power: the highest, up to 1, that leaves enough of the walkers' effective size.

    `log_gains` (walker, site) is the log density of the posterior over that of the start.
    """
    wanted = _KEPT * np.isfinite(log_gains).sum(axis=0)

    def leaves_enough(rises: Array) -> Array:
        weights = _weights(log_gains, rises)
        return weights.sum(axis=0) ** 2 >= wanted * (weights**2).sum(axis=0)

    high = np.maximum(1 - powers, _LEAST_RISE)
    finishes, low = leaves_enough(high), np.full_like(high, _LEAST_RISE)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        is_safe = leaves_enough(middle)
        low, high = np.where(is_safe, middle, low), np.where(is_safe, high, middle)
    return np.where(finishes, 1.0, powers + low)


def resampled(log_gains: Array, rises: Array, random: Generator) -> Array:
    """Return the walker whom each (walker, site) is to copy, by systematic resampling, in random order."""
    count, sites = log_gains.shape
    bounds = np.nan_to_num(_weights(log_gains, rises)).cumsum(axis=0)
    marks = (np.arange(count)[:, None] + random.random(sites)) / count * bounds[-1]
    chosen = np.transpose([np.searchsorted(bounds[:, site], marks[:, site]) for site in range(sites)])
    return random.permuted(chosen, axis=0)


def stages_from_prior(mode: Quadratic) -> float:
    """Estimate how many rises lead from the prior to the posterior of one site, were its likelihood Gaussian."""
    information = np.maximum(np.linalg.eigvalsh(mode.information[0]), 0)
    powers = np.geomspace(1e-12, 1, 200)[:, None]
    informed = (powers * information / (1 + powers * information)) ** 2
    return float(np.trapezoid(np.sqrt(informed.sum(axis=1) / 2), np.log(powers[:, 0])) / np.sqrt(-np.log(_KEPT)))
