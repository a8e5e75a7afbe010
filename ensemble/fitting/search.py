"""Find the posterior's modes from many starts at once, with slopes from finite differences.

The steps are those of Fisher scoring, damped as by Levenberg and Marquardt. Each start's way depends on itself alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.fitting.target import Target
from ensemble.model.batch import Array, Batch
from ensemble.model.grid import Plan
from ensemble.model.parts.observations import Counts

_NUDGE = 2e-5  # of a coordinate's prior sd
_TRIALS = [(0, 1), (0, 0.5), (0, 2), (0, 0.15), (10, 1), (300, 1), (1e4, 1), (1e6, 1)]  # dampings and lengths
_ITERATIONS, _SETTLED = 40, 0.05  # a gain in the log density below which a start stops
_SCORES = np.linspace(-3.5, 4, 31)  # at which a walk's sd is tried


@dataclass(frozen=True)
class Mode:
    """With a Gaussian approximation of the likelihood about it."""

    point: Array
    log_density: float
    information: Array  # (coordinate, coordinate)
    slope: Array  # of the log-likelihood
    prior_sds: Array
    is_noise: Array  # (coordinate): whether it leaves the expected counts as they are

    @cached_property
    def covariance(self) -> Array:
        """Of the posterior, were the walks' sds known."""
        scale = np.outer(self.prior_sds, self.prior_sds)
        values, vectors = np.linalg.eigh(self.information * scale)
        return (vectors / (np.maximum(values, 0) + 1)) @ vectors.T * scale

    @property
    def log_mass(self) -> float:
        return self.log_density + 0.5 * np.linalg.slogdet(self.covariance / np.outer(self.prior_sds, self.prior_sds))[1]

    def on_steps(self, steps: Array) -> tuple[Array, Array, Array]:
        """Directions in one walk's steps, with the data's precision and pull along each, whatever the rest does."""
        covariance = self.covariance
        mean, precision = (
            covariance @ (self.information @ self.point + self.slope),
            np.linalg.inv(covariance[np.ix_(steps, steps)]),
        )
        values, vectors = np.linalg.eigh(precision)
        return vectors, np.maximum(values - self.prior_sds[steps[0]] ** -2, 0), vectors.T @ precision @ mean[steps]


def walk_blocks(target: Target) -> list[Array]:
    """The coordinates of each walk, in each region."""
    every = np.arange(target.size)
    return [own for name in target.walks for own in every[target.places[name]].reshape(-1, target.shapes[name][-1])]


def with_moments(batch: Batch, counts: Counts, expected: Array, seen: Array) -> list[Array]:
    """Each row's log-likelihood, mean, variance and datum."""
    shares = seen if counts.trials is None else seen / np.maximum(counts.trials, 1)
    return [counts.log_likelihood(batch, expected, seen), expected, counts.variance(batch, expected), shares[None]]


def log_density(target: Target, plan: Plan, points: Array) -> Array:
    scores = points / target.prior_sds(points)
    return np.nan_to_num(
        target.log_likelihood(plan, scores)[0] - 0.5 * (scores**2).sum(axis=1), nan=-np.inf, neginf=-np.inf
    )


def _linearised(target: Target, plan: Plan, points: Array) -> list[tuple[Mode, Array]]:
    """About each point, with a curvature that suits a long step from it."""
    sds, size = target.prior_sds(points), target.size
    nudged = (points[:, None] + _NUDGE * sds[:, None] * np.eye(size + 1, size, -1)).reshape(-1, size)
    solved, found = (
        target.solve(plan, target.values(nudged / target.prior_sds(nudged)), len(nudged), with_moments, 4),
        [],
    )
    for i, (logs, means, variances, seen) in enumerate(
        zip(*(own.reshape(len(points), size + 1, -1) for own in solved.arrays), strict=True)
    ):
        scores, rates = (
            np.nan_to_num((own[1:] - own[0]) / (_NUDGE * sds[i, :, None]), posinf=0, neginf=0) for own in (logs, means)
        )
        scores[target.only_sets_steps] = rates[target.only_sets_steps] = 0
        standard = rates / np.sqrt(np.maximum(variances[0], 1e-200))
        is_noise = abs(rates).sum(axis=1) == 0
        of_noise = scores * is_noise[:, None]  # such a parameter's curvature is its scatter
        # Far from the data, aim at the logarithm of the ratio, which is nearer to linear in most parameters.
        ratio = np.clip(np.maximum(seen[0], 0.5 * (seen[0].max() > 1)) / np.maximum(means[0], 1e-200), 1.0001, 1e30)
        scatter = of_noise @ of_noise.T
        # A forward difference is the slope half a nudge further on, which matters across a thin ridge.
        slope = scores.sum(axis=1) + 0.5 * _NUDGE * sds[i] * _finite((standard**2).sum(axis=1))
        density = logs[0].sum() - 0.5 * ((points[i] / sds[i]) ** 2).sum()
        mode = Mode(points[i], density, _finite(standard @ standard.T + scatter), slope, sds[i], is_noise)
        found.append((mode, _finite((standard * ((ratio - 1) / np.log(ratio))) @ standard.T + scatter)))
    return found


def _finite(matrix: Array) -> Array:
    return np.nan_to_num(matrix, posinf=1e100, neginf=-1e100)


def _trials(target: Target, mode: Mode, curvature: Array) -> Array:
    """(trial, coordinate): no score moves by more than 2."""
    sds = mode.prior_sds
    values, vectors = np.linalg.eigh(curvature * np.outer(sds, sds))
    pull = vectors.T @ ((mode.slope * sds - mode.point / sds) * ~target.only_sets_steps)
    moves = np.array([vectors @ (pull / (np.maximum(values, 0) + 1 + damping)) for damping, _ in _TRIALS])
    moves *= np.array([[length] for _, length in _TRIALS]) / np.maximum(abs(moves).max(axis=1, keepdims=True) / 2, 1)
    return mode.point + np.nan_to_num(moves) * sds * ~target.only_sets_steps


def weigh_step_sizes(target: Target, mode: Mode, coordinate: int) -> tuple[Array, Array]:
    """Scores for a prior that only sets the walks' sds, and the posterior's weight of each, over all their steps."""
    points = np.tile(mode.point, (len(_SCORES), 1))
    points[:, coordinate] = _SCORES
    sds, logs = target.prior_sds(points), -0.5 * _SCORES**2
    for steps in (own for own in walk_blocks(target) if np.ptp(sds[:, own[0]]) != 0):
        (_, precision, pull), variance = mode.on_steps(steps), sds[:, steps[:1]] ** 2
        logs += 0.5 * (pull**2 * variance / (1 + precision * variance) - np.log1p(precision * variance)).sum(axis=1)
    weights = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
    return _SCORES, weights / weights.sum()


def _with_step_sizes(target: Target, mode: Mode, point: Array) -> Array:
    """The joint density has no mode in those, so they are set to their means."""
    point = point.copy()
    for coordinate in np.flatnonzero(target.only_sets_steps):
        point[coordinate] = np.dot(*weigh_step_sizes(target, mode, int(coordinate)))
    return point


def climb(target: Target, plan: Plan, starts: Array) -> tuple[list[Mode], list[int]]:
    """Where each start ends, and how many solves it took."""
    points, modes, going, solves = starts.copy(), dict[int, Mode](), np.arange(len(starts)), np.zeros(len(starts), int)
    for iteration in range(_ITERATIONS):
        here = _linearised(target, plan, points[going])
        modes |= {int(i): mode for i, (mode, _) in zip(going, here, strict=True)}
        trials = np.array([_trials(target, *own) for own in here])
        densities = log_density(target, plan, trials.reshape(-1, target.size)).reshape(len(going), -1)
        solves[going] += target.size + 1 + len(_TRIALS)
        further = []
        for i, (mode, _), own, density in zip(going, here, trials, densities, strict=True):
            gain = density.max() - mode.log_density
            best = own[density.argmax()] if gain > 0 else mode.point
            points[i] = _with_step_sizes(target, mode, best) if iteration > 1 and gain < 20 else best
            further.append(gain > _SETTLED or iteration < 2 or abs(points[i] - best).max() > 0.1)
        if not len(going := going[further]):
            break
    return list(modes.values()), solves.tolist()


def different(modes: list[Mode]) -> list[Mode]:
    """Those that may hold some of the posterior, from the best. One that lies within another's reach is left out."""
    found: list[Mode] = []
    ranked = sorted(modes, key=lambda mode: -mode.log_density)
    for mode in ranked:
        gaps = ((mode.point - other.point) for other in found)
        distances = [gap @ np.linalg.solve(other.covariance, gap) for gap, other in zip(gaps, found, strict=True)]
        if not found or (min(distances) > 9 + len(mode.point) and mode.log_mass > ranked[0].log_mass - 12):
            found.append(mode)
    return found
