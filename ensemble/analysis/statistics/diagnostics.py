"""Whether chains have converged, by the rank-normalised measures of Vehtari et al. (2021), and how good a forecast is.

Draws are (chain, draw, quantity). ArviZ and scoringrules give the same figures, and the tests hold these to them.
Even arviz-stats alone takes as long to import as a small fit takes to run.
"""

import numpy as np
from scipy import special

from ensemble.analysis.slabs import Array

MAX_R_HAT = 1.01  # chains count as converged below this


def _halves(draws: Array) -> Array:
    """Split each chain of (chain, draw, quantity) in two, so that a drift shows as a difference between chains."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    """Replace each of (chain, draw, quantity) by the normal quantile of its rank in all chains. Ties share a rank."""
    flat = draws.reshape(-1, draws.shape[2]).T
    ordered = np.sort(flat, axis=1)
    ranks = [
        (np.searchsorted(sorted_row, row) + np.searchsorted(sorted_row, row, "right") + 1) / 2
        for sorted_row, row in zip(ordered, flat, strict=True)
    ]
    return special.ndtri((np.array(ranks).T - 3 / 8) / (flat.shape[1] + 1 / 4)).reshape(draws.shape)


def _plain_r_hat(draws: Array) -> Array:
    """Return each quantity's classic R-hat from (chain, draw, quantity), with no splitting or ranking."""
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return np.sqrt((length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1) / within)


def r_hat(draws: Array) -> Array:
    """Return each quantity's R-hat from (chain, draw, quantity): the worse of bulk and tails, or NaN for a constant."""
    halves = _halves(draws)
    with np.errstate(all="ignore"):
        folded = abs(halves - np.median(halves, axis=(0, 1)))
        return np.fmax(_plain_r_hat(_normal_scores(halves)), _plain_r_hat(_normal_scores(folded)))


def _plain_size(draws: Array) -> Array:
    """Return each quantity's effective sample size from (chain, draw, quantity), with no splitting or ranking.

    Autocorrelations are summed in pairs while those stay positive and falling (Geyer).
    """
    chains, length, _ = draws.shape
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0) / length
    pooled_variance = covariance[0] + draws.mean(axis=1).var(axis=0, ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / pooled_variance
    correlation[0] = 1
    pairs = correlation[: length - length % 2].reshape(length // 2, 2, -1).sum(axis=1)
    kept = np.logical_and.accumulate(pairs > 0)
    first_dropped = np.take_along_axis(correlation, np.minimum(2 * kept.sum(axis=0), length - 1)[None], axis=0)[0]
    correlation_time = 2 * (np.minimum.accumulate(pairs) * kept).sum(axis=0) - 1 + np.maximum(first_dropped, 0)
    size = chains * length / np.maximum(correlation_time, 1 / np.log10(chains * length))
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, size, np.nan)


def bulk_size(draws: Array) -> Array:
    """Return each quantity's effective sample size for the centre of its distribution, from (chain, draw, quantity)."""
    with np.errstate(all="ignore"):
        return _plain_size(_normal_scores(_halves(draws)))


def tail_size(draws: Array) -> Array:
    """Return the lesser effective sample size of each quantity's 5% and 95% quantiles, from (chain, draw, quantity)."""
    with np.errstate(all="ignore"):
        quantiles = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        lower, upper = (_plain_size(_halves((draws <= quantile).astype(float))) for quantile in quantiles)
    return np.fmin(lower, upper)


def effective_size(draws: Array) -> Array:
    """Return the lesser of each quantity's bulk and tail effective sample sizes, from (chain, draw, quantity)."""
    return np.fmin(bulk_size(draws), tail_size(draws))


def crps(draws: Array, seen: Array) -> Array:
    """Return the continuous ranked probability score of each datum `seen`, from its predictions (draw, datum)."""
    ordered = np.sort(draws, axis=0)
    count = len(draws)
    return abs(draws - seen).mean(axis=0) - (2 * np.arange(count) - count + 1) @ ordered / count**2
