"""Sensitivity estimators, vectorised over outputs. Each maps (output, draw) to (output, parameter, index, 3).

The last axis holds the estimate and the ends of its 95% interval. A constant output gives NaN.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from ensemble.analysis.slabs import Array

RESAMPLES = 200
_ROWS = 8192  # blocks resampled at a time
_CACHED_VALUES = 2**19  # so many stay in the processor's cache, which is fastest
_MAX_VALUES = 2**22  # worked on at a time
_MIN_OUTPUTS = 16  # worked on at a time if memory allows, so that they share the cost of a call
CONSTANT_WITHIN = 1e-12  # an output that varies by less than this share of itself is constant


def _is_constant(outputs: Array) -> np.ndarray:
    """Say of each output of (output, draw) whether it is the same in every draw, but for rounding."""
    return np.ptp(outputs, axis=1) <= CONSTANT_WITHIN * abs(outputs[:, 0])


class Bootstrap:
    """Resamples of a design's blocks of draws, held as the number of times that each resample takes each block."""

    def __init__(self, blocks: int, seed: int) -> None:
        generator = np.random.default_rng(seed)
        self.counts = np.ones((1 + RESAMPLES, blocks), np.uint8)  # the first row is the sample itself
        for row in self.counts[1:]:
            row[:] = np.bincount(generator.integers(blocks, size=blocks), minlength=blocks)

    def means(self, values: Array) -> Array:
        """Return the means of values (..., block) in the sample and in each resample, as (..., 1 + resample)."""
        blocks = values.shape[-1]
        flat = values.reshape(-1, blocks)
        total = sum(
            flat[:, i : i + _ROWS] @ self.counts[:, i : i + _ROWS].T.astype(float) for i in range(0, blocks, _ROWS)
        )
        return np.reshape(total, (*values.shape[:-1], -1)) / blocks


def _with_interval(outputs: Array, *indices: Array) -> Array:
    """Return (output, parameter, index, 3): each index and its 95% percentile interval, or NaN for a constant output.

    `outputs` is (output, draw). Each of `indices` is (output, parameter, 1 + resample), with the sample's own first.
    """
    estimates = np.stack(indices, axis=2)
    ordered = np.sort(estimates[..., 1:], axis=-1)
    ends = ordered[..., [round(0.025 * (RESAMPLES - 1)), round(0.975 * (RESAMPLES - 1))]]
    estimates = np.concatenate([estimates[..., :1], ends], axis=-1)
    estimates[_is_constant(outputs)] = np.nan
    return np.where(np.isfinite(estimates), estimates, np.nan)


def sobol(outputs: Array, bootstrap: Bootstrap) -> Array:
    """Return (output, parameter, 2, 3): S1 (Saltelli et al. 2010) and ST (Jansen 1999), each with its interval.

    `outputs` is (output, draw), in blocks: one from Saltelli's matrix A, one from each parameter's AB, and one from B.
    """
    blocks = bootstrap.counts.shape[1]
    centred = outputs - outputs.mean(axis=1, keepdims=True)
    by_block = centred.reshape(len(outputs), blocks, -1).swapaxes(1, 2).copy()  # (output, place in the block, block)
    a, ab, b = by_block[:, :1], by_block[:, 1:-1], by_block[:, -1:]
    parameters = ab.shape[1]
    change = ab - a
    means = bootstrap.means(np.concatenate([b * change, change**2, a + b, a**2 + b**2], axis=1))
    products, squared_changes, sums, squares = np.split(means, [parameters, -2, -1], axis=1)
    variance = squares / 2 - (sums / 2) ** 2
    with np.errstate(all="ignore"):
        return _with_interval(outputs, products / variance, squared_changes / 2 / variance)


class Jumps(NamedTuple):
    """The jumps of a Morris design, by (trajectory, parameter): the step at which each is made, and how far."""

    when: NDArray[np.int16]
    size: Array

    @classmethod
    def of(cls, pieces: Iterable[Array]) -> "Jumps":
        """Read the jumps off the design on the unit cube, given in pieces (member, parameter) of whole trajectories."""
        when, size = [], []
        for points in pieces:
            jumps = np.diff(points.reshape(-1, points.shape[1] + 1, points.shape[1]), axis=1)
            when.append(abs(jumps).argmax(axis=1).astype(np.int16))
            size.append(jumps.sum(axis=1))
        return cls(np.concatenate(when), np.concatenate(size))


def morris(outputs: Array, jumps: Jumps, bootstrap: Bootstrap) -> Array:
    """Return (output, parameter, 2, 3): Morris's mu* and sigma, each with its interval, of outputs (output, draw)."""
    trajectories, parameters = jumps.when.shape
    changes = np.diff(outputs.reshape(len(outputs), trajectories, parameters + 1), axis=2)
    effects = (np.take_along_axis(changes, jumps.when[None], axis=2) / jumps.size).swapaxes(1, 2)
    centred = effects - effects.mean(axis=2, keepdims=True)
    variance = (
        np.maximum(bootstrap.means(centred**2) - bootstrap.means(centred) ** 2, 0) * trajectories / (trajectories - 1)
    )
    return _with_interval(outputs, bootstrap.means(abs(effects)), np.sqrt(variance))


def _centred_ranks(values: Array) -> Array:
    """Return the ranks of values along their last axis, less the mean rank."""
    return stats.rankdata(values, axis=-1) - (values.shape[-1] + 1) / 2


class Ranks:
    """The centred ranks (parameter, draw) of the parameters, and the inverse of their matrix of inner products."""

    def __init__(self, slabs: Iterable[Array], shape: tuple[int, int]) -> None:
        """Rank the parameters, given in slabs (draw, parameter) of successive draws. `shape` is (parameter, draw)."""
        self.ranks = np.empty(shape)
        filled = 0
        for slab in slabs:
            self.ranks[:, filled : filled + len(slab)] = slab.T
            filled += len(slab)
        for row in self.ranks:
            row[:] = _centred_ranks(row)
        products = self.ranks @ self.ranks.T
        self.varies = np.diag(products) > 0
        self.inverse = np.linalg.pinv(products)
        lengths = np.sqrt(np.maximum(np.diag(products), 1e-300))
        self._correlations = np.triu(products / np.outer(lengths, lengths), 1)

    def closest_pair(self) -> tuple[int, int, float]:
        """Return the positions of the two parameters whose ranks correlate most, and that correlation."""
        first, second = divmod(int(abs(self._correlations).argmax()), len(self.ranks))
        return first, second, float(self._correlations[first, second])

    def explained(self, outputs: Array) -> Array:
        """Return the R squared of the ranks of outputs (output, draw) on the parameters', or NaN for a constant."""
        ranks = _centred_ranks(outputs)
        products = ranks @ self.ranks.T
        total = np.where(_is_constant(outputs), np.nan, (ranks**2).sum(axis=1))
        return (products @ self.inverse * products).sum(axis=1) / total


def prcc(outputs: Array, parameters: Ranks) -> Array:
    """Return (output, parameter, 1, 3): partial rank correlations of (output, draw), with intervals by Fisher's z."""
    x = parameters.ranks  # (parameter, draw)
    y = _centred_ranks(outputs)
    slopes = y @ x.T @ parameters.inverse
    unexplained = ((y - slopes @ x) ** 2).sum(axis=1) + 1e-18 * (y**2).sum(axis=1)  # never 0, even if y is an x
    with np.errstate(all="ignore"):
        z = np.arcsinh(slopes / np.sqrt(np.outer(unexplained, np.diag(parameters.inverse))))  # arctanh of the PRCC
    margin = stats.norm.ppf(0.975) / np.sqrt(x.shape[1] - parameters.varies.sum() - 2)
    estimates = np.tanh(z[..., None, None] + [0, -margin, margin])
    estimates[:, ~parameters.varies] = np.nan
    estimates[_is_constant(outputs)] = np.nan
    return estimates


def in_pieces(estimate: Callable[[Array], Array], outputs: Array) -> Array:
    """Apply an estimator to a few rows of (output, draw) at a time, since it makes several copies of them."""
    draws = outputs.shape[1]
    step = max(_CACHED_VALUES // draws, min(_MIN_OUTPUTS, _MAX_VALUES // draws), 1)
    return np.concatenate([estimate(outputs[i : i + step]) for i in range(0, len(outputs), step)])
