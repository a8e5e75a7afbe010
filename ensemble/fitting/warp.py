"""A change of variables that makes some skewed coordinates nearly normal, each by itself.

It is for those that do not change the expected counts: dispersions, whose likelihood levels off towards no dispersion
at all, and the sds of walks. Their posterior along their own axis is nearly their marginal one, and is cheap to trace.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ensemble.fitting.search import Mode, log_density, weigh_step_sizes
from ensemble.fitting.target import Target
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_KNOTS = np.linspace(-3.2, 3.2, 33)  # in the new coordinate. Beyond them the warp is a straight line.
_TRACED = np.sinh(np.linspace(-3.4, 3.4, 29))  # sds from the mode


@dataclass(frozen=True)
class Warp:
    coordinates: Array
    scores: Array  # (coordinate, knot)

    def applied(self, positions: Array) -> tuple[Array, Array | float]:
        """The scores, and the logarithm of the Jacobian."""
        if not len(self.coordinates):
            return positions, 0.0
        place = (positions[:, self.coordinates] - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])
        knot, rows = np.clip(place, 0, len(_KNOTS) - 2).astype(int), np.arange(len(self.coordinates))
        found, slopes = positions.copy(), np.diff(self.scores)[rows, knot]
        found[:, self.coordinates] = self.scores[rows, knot] + slopes * (place - knot)
        return found, np.log(slopes).sum(axis=1)

    def undone(self, points: Array) -> Array:
        found = points.copy()
        for coordinate, scores in zip(self.coordinates, self.scores, strict=True):
            knot = np.clip(np.searchsorted(scores, points[:, coordinate]) - 1, 0, len(_KNOTS) - 2)
            found[:, coordinate] = (
                _KNOTS[knot] + (points[:, coordinate] - scores[knot]) * (np.diff(_KNOTS) / np.diff(scores))[knot]
            )
        return found


def _quantiles(scores: Array, logs: Array) -> Array:
    fine = np.interp(np.linspace(0, len(scores) - 1, 2000), np.arange(len(scores)), scores)
    logs = np.maximum(np.nan_to_num(logs - np.nanmax(logs), nan=-40), -40)
    mass = np.cumsum(np.exp(np.interp(fine, scores, logs)) * np.gradient(fine))
    return np.interp(ndtr(_KNOTS), mass / mass[-1], fine) + 1e-6 * _KNOTS


def warp_about(target: Target, plan: Plan, mode: Mode) -> tuple[Warp, int]:
    """And the solves that it took."""
    found, noisy = {}, np.flatnonzero(mode.is_noise & ~target.among(target.sets_steps) & ~target.is_step)
    for coordinate in np.flatnonzero(target.only_sets_steps):
        scores, weights = weigh_step_sizes(target, mode, int(coordinate))
        found[coordinate] = _quantiles(scores, np.log(weights + 1e-300))
    if len(noisy):
        moves = np.sqrt(np.diag(mode.covariance))[noisy, None] * _TRACED
        points = mode.point + moves[..., None] * np.eye(target.size)[noisy, None]
        logs = log_density(target, plan, points.reshape(-1, target.size)).reshape(moves.shape)
        found |= {i: _quantiles(mode.point[i] + own, row) for i, own, row in zip(noisy, moves, logs, strict=True)}
    return Warp(np.array(list(found), int), np.reshape(list(found.values()), (-1, len(_KNOTS)))), len(noisy) * len(
        _TRACED
    )
