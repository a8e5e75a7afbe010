"""A mixture of Student's t distributions that resembles the posterior, and moves that leave it unchanged.

The moves are preconditioned Crank-Nicolson, in the form for a t of Grumitt, Karamanis and Seljak (2024). A move is then
accepted by the ratio of the posterior to the mixture alone, however many coordinates there are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from ensemble.model.batch import Array

_FREEDOM = 12
_JUMPS = 0.25  # the share of moves that are fresh draws from the whole mixture, if it has several parts
_SHORT = 0.2  # the share of moves that are shorter, which gets walkers into and out of what the mixture misses
_PLAIN = 0.05  # the share that are random steps in one coordinate, which trust nothing of the mixture's shape
_FEW = 10  # coordinates, up to which the number of parts is chosen anew from the walkers


def _log_sum(logs: Array) -> Array:
    most = logs.max(axis=0)
    return most + np.log(np.exp(logs - most).sum(axis=0))


@dataclass(frozen=True)
class Mixture:
    weights: Array  # (part)
    means: Array  # (part, coordinate)
    roots: Array  # (part, coordinate, coordinate): the Cholesky factors of the scale matrices

    @classmethod
    def of(cls, clouds: list[Array], weights: Array) -> "Mixture":
        means = np.array([cloud.mean(axis=0) for cloud in clouds])
        return cls(
            weights / weights.sum(),
            means,
            np.array([_root(cloud - mean) for cloud, mean in zip(clouds, means, strict=True)]),
        )

    def beside(self, other: "Mixture", share: float) -> "Mixture":
        weights = np.r_[(1 - share) * self.weights, share * other.weights]
        return Mixture(weights, np.r_[self.means, other.means], np.r_[self.roots, other.roots])

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.roots).swapaxes(1, 2)

    @cached_property
    def _log_heights(self) -> Array:
        return (np.log(self.weights) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1))[:, None]

    @cached_property
    def _spread(self) -> Array:
        return 2 * np.sqrt(self.weights @ (self.roots**2).sum(axis=2))

    def _whitened(self, points: Array) -> Array:
        return (points - self.means[:, None]) @ self._whitening

    def _parts(self, points: Array) -> tuple[Array, Array]:
        """(part, point): the log density, up to a constant, and the squared distance."""
        distances = (self._whitened(points) ** 2).sum(axis=2)
        return self._log_heights - 0.5 * (_FREEDOM + points.shape[1]) * np.log1p(distances / _FREEDOM), distances

    def log_density(self, points: Array) -> Array:
        return _log_sum(self._parts(points)[0])

    def propose(self, points: Array, stride: float, random: Generator) -> tuple[Array, Array, Array]:
        """New points, the logarithm of how much the proposal favours each, and which moves took the stride."""
        (count, size), (logs, distances) = points.shape, self._parts(points)
        here, is_local = _log_sum(logs), (random.random(count) > _JUMPS) | (len(self.weights) == 1)
        shares = np.where(is_local, np.exp(logs - here), self.weights[:, None])
        part = np.minimum((np.cumsum(shares, axis=0) < random.random(count)).sum(axis=0), len(self.weights) - 1)
        scale = (_FREEDOM + is_local * distances[part, np.arange(count)]) / random.chisquare(_FREEDOM + is_local * size)
        strides = np.where(is_local, stride * np.where(random.random(count) < _SHORT, 0.4, 1), 1.0)[:, None]
        noise = (random.standard_normal(points.shape) @ self.roots.swapaxes(1, 2))[part, np.arange(count)]
        found = (
            self.means[part]
            + np.sqrt(1 - strides**2) * (points - self.means[part])
            + strides * np.sqrt(scale)[:, None] * noise
        )
        gain, along_one = self.log_density(found) - here, np.less(random.random(count), _PLAIN)
        moves = np.eye(size)[random.integers(size, size=count)] * self._spread * random.standard_normal((count, 1))
        return np.where(along_one[:, None], points + moves, found), gain * ~along_one, is_local & ~along_one

    def refitted(self, snapshots: Array, independent: float, random: Generator) -> "Mixture":
        """To the walkers (snapshot, walker, coordinate), who are worth so many independent points."""
        size = snapshots.shape[2]
        if size <= _FEW:
            return _chosen(snapshots, independent, random)
        points = snapshots.reshape(-1, size)
        nearest, means, roots = self._parts(points)[0].argmax(axis=0), self.means.copy(), self.roots.copy()
        for part, white in enumerate(self._whitened(points)):
            if (worth := independent * (own := nearest == part).mean()) > 20:
                means[part] = points[own].mean(axis=0)
                roots[part] = self.roots[part] @ np.linalg.cholesky(_shrunk(np.cov(white[own].T), worth))
        shares = np.bincount(nearest, minlength=len(means)) / len(points)
        return Mixture((shares + 0.01) / (shares + 0.01).sum(), means, roots)


def _root(centred: Array) -> Array:
    covariance = centred.T @ centred / len(centred)
    return np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-24))


def _shrunk(covariance: Array, worth: float) -> Array:
    """Towards the identity, which is the earlier estimate, by as much of the difference as noise would explain."""
    sds, size = np.sqrt(np.diag(covariance)) + 1e-12, len(covariance)
    others, logs = covariance / np.outer(sds, sds) * (1 - np.eye(size)), np.log(sds)
    kept = np.clip(1 - size * (size - 1) / worth / max((others**2).sum(), 1e-12), 0.15, 0.98)
    sds = np.exp(logs * np.clip(1 - 0.5 / worth / (logs**2).mean(), 0.3, 1))
    return (np.eye(size) + kept * others) * np.outer(sds, sds)


def _clustered(points: Array, parts: int, random: Generator) -> Mixture:
    """By expectation and maximisation, from centres that are far apart."""
    whole = Mixture.of([points], np.ones(1))
    if parts == 1:
        return whole
    white = (points - whole.means) @ np.linalg.inv(whole.roots[0]).T
    gaps = np.empty((0, len(points)))
    for _ in range(parts):
        chances = gaps.min(axis=0, initial=1e3) + 1e-12
        gaps = np.r_[gaps, [((white - white[random.choice(len(white), p=chances / chances.sum())]) ** 2).sum(axis=1)]]
    shares, size = (gaps == gaps.min(axis=0)).astype(float), points.shape[1]
    for _ in range(12):
        counts = shares.sum(axis=1) + 1e-9
        means = shares @ points / counts[:, None]
        centred = points - means[:, None]
        scatter = (centred * shares[..., None]).swapaxes(1, 2) @ centred
        typical = scatter.sum(axis=0) / len(points) + 1e-8 * whole.roots[0] @ whole.roots[0].T
        thin = (counts < 4 * size)[:, None, None] * size + 0.01  # a part with few points borrows the others' shape
        roots = np.linalg.cholesky((scatter + thin * typical) / (counts[:, None, None] + thin))
        logs = np.log(counts / np.einsum("kii->ki", roots).prod(axis=1))[:, None]
        logs = logs - 0.5 * ((centred @ np.linalg.inv(roots).swapaxes(1, 2)) ** 2).sum(axis=2)
        shares = np.exp(logs - _log_sum(logs))
    return Mixture((counts + 1) / (counts + 1).sum(), means, roots)


def _chosen(snapshots: Array, independent: float, random: Generator) -> Mixture:
    """With the number of parts that best predicts half the walkers from the other half."""
    size, half = snapshots.shape[2], snapshots.shape[1] // 2
    first, second = snapshots[:, :half].reshape(-1, size), snapshots[:, half:].reshape(-1, size)
    options = [parts for parts in (1, 2, 4, 8) if parts == 1 or independent >= 5 * parts * size]
    scores = [_clustered(first, parts, random).log_density(second).mean() - 0.04 * np.log2(parts) for parts in options]
    return _clustered(np.r_[first, second], options[int(np.argmax(scores))], random)
