"""Sensitivity estimators, vectorised over outputs. Each maps (output, member) to (output, parameter, index, 3).

The last axis holds the estimate and the ends of its 95% interval. A constant output gives NaN.
"""

import numpy as np
from scipy import stats

from ensemble.analysis.blocks import Array

RESAMPLES = 200
_ROWS = 8192  # blocks resampled at a time
_CACHED = 2**19  # values worked on at a time


def _is_constant(outputs: Array) -> np.ndarray:
    return np.ptp(outputs, axis=1) <= 1e-12 * abs(outputs[:, 0])


class Bootstrap:
    """Means over resampled blocks, as one product with the number of times that each block is drawn."""

    def __init__(self, blocks: int, seed: int) -> None:
        generator = np.random.default_rng(seed)
        self.counts = np.ones((1 + RESAMPLES, blocks), np.uint8)  # the first row is the sample itself
        for row in self.counts[1:]:
            row[:] = np.bincount(generator.integers(blocks, size=blocks), minlength=blocks)

    def means(self, terms: Array) -> Array:
        """(..., block) -> (..., 1 + resample)"""
        blocks, flat = terms.shape[-1], terms.reshape(-1, terms.shape[-1])
        total = sum(
            flat[:, i : i + _ROWS] @ self.counts[:, i : i + _ROWS].T.astype(float) for i in range(0, blocks, _ROWS)
        )
        return np.reshape(total, (*terms.shape[:-1], -1)) / blocks


def _with_interval(outputs: Array, *indices: Array) -> Array:
    found = np.stack(indices, axis=2)
    ordered = np.sort(found[..., 1:], axis=-1)
    ends = ordered[..., [round(0.025 * (RESAMPLES - 1)), round(0.975 * (RESAMPLES - 1))]]
    found = np.concatenate([found[..., :1], ends], axis=-1)
    found[_is_constant(outputs)] = np.nan
    return np.where(np.isfinite(found), found, np.nan)


def sobol(outputs: Array, bootstrap: Bootstrap) -> Array:
    """S1 by Saltelli et al. (2010) and ST by Jansen (1999). Each block of members is A, then each AB, then B."""
    blocks, step = bootstrap.counts.shape[1], max(_CACHED // outputs.shape[1], 16)
    if len(outputs) > step:
        return np.concatenate([sobol(outputs[i : i + step], bootstrap) for i in range(0, len(outputs), step)])
    y = (outputs - outputs.mean(axis=1, keepdims=True)).reshape(len(outputs), blocks, -1).swapaxes(1, 2).copy()
    a, b, size = y[:, :1], y[:, -1:], y.shape[1] - 2
    change = y[:, 1:-1] - a
    means = bootstrap.means(np.concatenate([b * change, change**2, a + b, a**2 + b**2], axis=1))
    variance = means[:, -1:] / 2 - (means[:, -2:-1] / 2) ** 2
    with np.errstate(all="ignore"):
        return _with_interval(outputs, means[:, :size] / variance, means[:, size:-2] / 2 / variance)


def morris(outputs: Array, levels: Array, bootstrap: Bootstrap) -> Array:
    """mu* and sigma of the elementary effects. `levels` (member, parameter) holds the design on the unit cube."""
    size = levels.shape[1]
    jumps = np.diff(levels.reshape(-1, size + 1, size), axis=1)
    when = abs(jumps).argmax(axis=1)  # (trajectory, parameter)
    changes = np.diff(outputs.reshape(len(outputs), -1, size + 1), axis=2)
    effects = (np.take_along_axis(changes, when[None], axis=2) / jumps.sum(axis=1)).swapaxes(1, 2)
    centred, count = effects - effects.mean(axis=2, keepdims=True), len(jumps)
    variance = np.maximum(bootstrap.means(centred**2) - bootstrap.means(centred) ** 2, 0) * count / (count - 1)
    return _with_interval(outputs, bootstrap.means(abs(effects)), np.sqrt(variance))


def prcc(outputs: Array, parameters: Array) -> Array:
    """Partial rank correlations with `parameters` (member, parameter), with intervals from Fisher's z."""
    found = np.full((len(outputs), parameters.shape[1], 1, 3), np.nan)
    varies = np.ptp(parameters, axis=0) > 0
    x, y = (
        ranks - ranks.mean(axis=0) for ranks in (stats.rankdata(v, axis=0) for v in (parameters[:, varies], outputs.T))
    )
    inverse = np.linalg.pinv(x.T @ x)
    slopes = inverse @ x.T @ y
    unexplained = ((y - x @ slopes) ** 2).sum(axis=0) + 1e-18 * (y**2).sum(axis=0)
    with np.errstate(all="ignore"):
        z = np.arcsinh(slopes / np.sqrt(unexplained * np.diag(inverse)[:, None])).T  # the arctanh of the correlation
    margin = stats.norm.ppf(0.975) / np.sqrt(len(x) - x.shape[1] - 2)
    found[:, varies, 0] = np.tanh(z[..., None] + [0, -margin, margin])
    found[_is_constant(outputs)] = np.nan
    return found
