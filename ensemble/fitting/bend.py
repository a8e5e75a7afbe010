"""A change of variables that straightens the posterior's ridges.

Data often fix a product, such as R0 times what a lockdown leaves of it, far better than its factors. The posterior is
then a thin, bent ridge, whose ends a straight proposal hardly ever reaches. So each direction is shifted by the
quadratic in the wider ones that keeps the expected counts the same. That leaves volumes as they are.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.fitting.search import Mode, log_density, with_moments
from ensemble.fitting.target import Target
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_WIDEST = 32  # directions that may bend the others
_REACH = 0.7  # sds, over which the bend is measured
_TESTS = 96


@dataclass(frozen=True)
class Bend:
    centre: Array  # (coordinate)
    axes: Array  # (direction, coordinate): one posterior sd along each, from the widest
    duals: Array  # (coordinate, direction): which measure a point along those
    shifts: Array  # (pair of wide directions, direction)

    @classmethod
    def none(cls, size: int) -> "Bend":
        return cls(np.zeros(size), np.zeros((0, size)), np.zeros((size, 0)), np.zeros((0, 0)))

    def _shift(self, along: Array) -> Array:
        first, second = np.triu_indices(min(len(self.axes), _WIDEST))
        held = np.clip(along, -5, 5)  # far out, a quadratic is no guide
        return (held[:, first] * held[:, second]) @ self.shifts

    def bent(self, points: Array) -> Array:
        return points + self._shift((points - self.centre) @ self.duals) @ self.axes if len(self.axes) else points

    def straightened(self, points: Array) -> Array:
        """The inverse. Each round settles one more direction."""
        along = straight = (points - self.centre) @ self.duals
        for _ in range(min(len(self.axes), _WIDEST + 1)):
            straight = along - self._shift(straight)
        return points + (straight - along) @ self.axes


def bend_about(target: Target, plan: Plan, mode: Mode, random: np.random.Generator) -> tuple[Bend, int]:
    """And the solves that it took. It is none unless it brings the posterior nearer to its Gaussian approximation."""
    free, sds = np.flatnonzero(~target.among(target.sets_steps)), mode.prior_sds
    variances, vectors = np.linalg.eigh((mode.covariance / np.outer(sds, sds))[np.ix_(free, free)])
    axes, duals = np.zeros((2, len(free), target.size))
    axes[:, free], duals[:, free] = (
        vectors.T[::-1] * np.maximum(variances[::-1, None], 1e-24) ** power for power in (0.5, -0.5)
    )
    axes, duals, (first, second) = axes * sds, (duals / sds).T, np.triu_indices(min(len(free), _WIDEST))
    points = mode.point + _REACH * np.r_[np.zeros((1, target.size)), axes, -axes, axes[first] + axes[second]]
    _, means, noise, _ = target.solve(
        plan, target.values(points / target.prior_sds(points)), len(points), with_moments, 4
    ).arrays
    residuals = np.log(means / means[0]) * means[0] / np.sqrt(noise[0])
    up, down, both = np.split(np.nan_to_num(residuals[1:], posinf=0, neginf=0), [len(free), 2 * len(free)])
    curvature = np.where((first == second)[:, None], (up + down)[first] / 2, both - up[first] - up[second]) / _REACH**2
    shifts = -curvature @ ((up - down) / (2 * _REACH)).T * (np.arange(len(free)) > second[:, None])
    bend, along = Bend(mode.point, axes, duals, shifts), random.standard_normal((_TESTS, len(free)))
    straight = mode.point + along @ axes
    gaps = log_density(target, plan, np.r_[straight, bend.bent(straight)]).reshape(2, -1) + 0.5 * (along**2).sum(axis=1)
    plain, bent = np.subtract(*np.quantile(np.maximum(gaps, -1e100), [0.9, 0.1], axis=1))
    return bend if bent < plain else Bend.none(target.size), len(points) + 2 * _TESTS
