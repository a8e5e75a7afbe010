"""The points of each design in the unit cube, as (member, dimension).

Members are in rising order. Any of them can be drawn alone, at a cost that does not grow with the run.
"""

import hashlib
import threading
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ensemble.study.values.expressions import Array

Members = NDArray[np.int64]
_SOBOL_BITS = 30
_CACHED_STRATA = 2**26  # the most of a Latin hypercube's strata that are kept at a time
_MORRIS_LEVELS = 4  # the usual grid, on which a jump of two levels visits each level equally often
_cache_lock = threading.Lock()  # so that one thread fills a cache while the others wait


def uniform(seed: int, members: Members, dimensions: int) -> Array:
    """Return independent uniform points (member, dimension). Each run of members skips ahead in one stream."""
    runs = np.split(members, np.flatnonzero(np.diff(members) != 1) + 1)
    streams = (np.random.Generator(np.random.PCG64(seed).advance(int(run[0]) * dimensions)) for run in runs)
    return np.concatenate([stream.random((len(run), dimensions)) for stream, run in zip(streams, runs, strict=True)])


@lru_cache(maxsize=2)
def _strata(seed: int, dimensions: int, total: int, first: int, width: int) -> NDArray[np.int32]:
    """Return the slice (member, dimension) of a Latin hypercube's axis that each of `width` members from `first` is in.

    Each dimension has one permutation of all `total` members.
    """
    strata = np.empty((min(width, total - first), dimensions), np.int32)
    for dimension in range(dimensions):
        strata[:, dimension] = np.random.default_rng([seed, dimension + 1]).permutation(total)[first : first + width]
    return strata


def latin_hypercube(seed: int, members: Members, dimensions: int, total: int) -> Array:
    """Return some points (member, dimension) of a Latin hypercube that has `total` points in all."""
    width = _CACHED_STRATA // dimensions
    windows = np.split(members, np.flatnonzero(np.diff(members // width)) + 1)
    with _cache_lock:
        strata = []
        for window in windows:
            first = int(window[0]) // width * width
            strata.append(_strata(seed, dimensions, total, first, width)[window % width])
    return (np.concatenate(strata) + uniform(seed, members, dimensions)) / total


class _Sobol:
    """SciPy's scrambled sequence, which can only be stepped through, as a function of the point's number.

    Point n is the first point XOR one direction for each bit of n's Gray code. Points 2^k - 1 and 2^k differ in bit k.
    """

    def __init__(self, seed: int, dimensions: int) -> None:
        from scipy.stats import qmc  # slow to import

        self._engine = qmc.Sobol(dimensions, bits=_SOBOL_BITS, rng=seed)
        self._first = self._point(0)
        self._directions: list[NDArray[np.uint32]] = []

    def _point(self, number: int) -> NDArray[np.uint32]:
        """Return one point as integers. The engine only goes forwards, so `number` must never fall between calls."""
        ahead = number - self._engine.num_generated
        if ahead >= 0:
            if ahead:
                self._engine.fast_forward(ahead)
            self._latest = (self._engine.random(1)[0] * 2**_SOBOL_BITS).astype(np.uint32)
        return self._latest

    def points(self, numbers: Members) -> Array:
        """Return the points (number, dimension) that have some rising numbers in the sequence."""
        while 2 ** len(self._directions) <= numbers[-1]:
            power = 2 ** len(self._directions)
            self._directions.append(self._point(power - 1) ^ self._point(power))
        gray_codes = numbers ^ (numbers >> 1)
        bits = (gray_codes[:, None] >> np.arange(len(self._directions)) & 1).astype(np.uint32)
        points = np.tile(self._first, (len(numbers), 1))
        for bit, direction in zip(bits.T, self._directions, strict=True):
            points ^= bit[:, None] * direction
        return points / 2**_SOBOL_BITS


_sequence = lru_cache(maxsize=8)(_Sobol)


def sobol(seed: int, members: Members, dimensions: int) -> Array:
    """Return the points (member, dimension) of a scrambled Sobol sequence, for members in rising order."""
    with _cache_lock:
        return _sequence(seed, dimensions).points(members)


def saltelli(seed: int, members: Members, dimensions: int) -> Array:
    """Return points (member, dimension) in blocks of dimensions + 2, each block from two Sobol points A and B.

    A block has A, then A with each coordinate in turn from B, then B.
    """
    blocks, block_of = np.unique(members // (dimensions + 2), return_inverse=True)
    a, b = np.split(sobol(seed, blocks, 2 * dimensions)[block_of], 2, axis=1)
    from_b = np.vstack([np.zeros(dimensions), np.eye(dimensions), np.ones(dimensions)]) == 1
    return np.where(from_b[members % (dimensions + 2)], b, a)


def morris(seed: int, members: Members, dimensions: int) -> Array:
    """Return points (member, dimension) in trajectories of dimensions + 1.

    From a random start, each parameter jumps once, in random order.
    """
    trajectories, trajectory_of = np.unique(members // (dimensions + 1), return_inverse=True)
    point, order = np.split(uniform(seed, trajectories, 2 * dimensions), 2, axis=1)
    start = np.floor(_MORRIS_LEVELS * point)[trajectory_of]
    moved = order.argsort(axis=1)[trajectory_of] < (members % (dimensions + 1))[:, None]
    jumped = (start + _MORRIS_LEVELS // 2) % _MORRIS_LEVELS
    return np.where(moved, jumped, start) / (_MORRIS_LEVELS - 1)


def _hashed(*words: NDArray[np.integer] | int | str) -> NDArray[np.uint64]:
    """Return 64 bits that depend on these words alone, by the finaliser of Steele, Lea and Flood's SplitMix."""
    bits = np.zeros(1, np.uint64)
    for word in words:
        if not isinstance(word, np.ndarray):
            word = np.frombuffer(hashlib.blake2b(str(word).encode(), digest_size=8).digest(), "<u8")
        bits = bits + word.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def hashed_uniform(*words: NDArray[np.integer] | int | str) -> Array:
    """Return uniform numbers strictly between 0 and 1 that depend on `words` alone, in their broadcast shape."""
    return ((_hashed(*words) >> np.uint64(12)) + 0.5) / 2**52
