"""A change of variables that straightens the posterior's ridges.

A thin ridge that is bent has ends that a straight proposal hardly ever reaches. So each direction is shifted by the
quadratic in the wider directions that keeps the expected counts the same. That leaves volumes as they are.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.fitting.approximation.gaussian import PriorSlopes, Quadratic, Tier, row_moments
from ensemble.fitting.approximation.rescaling import Rescaling
from ensemble.fitting.likelihood.sites import Sites
from ensemble.model.batch import Array
from ensemble.model.grid import Plan
from kernels.fitting.charts import bend_shifts
from kernels.vectors.packed import pack, unpack, zeros

_WIDEST = 40  # directions that may bend the others
_REACH = 0.7  # standard deviations, over which the bend is measured


@dataclass(frozen=True)
class Bend:
    """A shift of each direction by a quadratic in the wider ones, which makes a straight ridge follow a bent one."""

    centre: Array  # (site, number)
    axes: Array  # (site, direction, number): one posterior sd along each, the earlier tiers' first
    duals: Array  # (site, number, direction): the inverse of `axes`
    coefficients: Array  # (site, pair of wide directions, direction of the last tier)

    def applied(self, points: Array, is_inverse: bool = False) -> Array:
        """Bend points (walker, site, number), or straighten them."""
        count = len(points)
        along = ((points - self.centre).swapaxes(0, 1) @ self.duals).swapaxes(0, 1)
        shifts = zeros(*points.shape)
        bend_shifts(self.coefficients, min(points.shape[2], _WIDEST), is_inverse, pack(along, count), shifts)
        displacement = (unpack(shifts, count).swapaxes(0, 1) @ self.axes).swapaxes(0, 1)
        return points - displacement if is_inverse else points + displacement


def _axes(tiers: list[Tier], scale: Array) -> Array:
    """Return axes (site, direction, number): each tier's principal ones from the widest, which later tiers follow."""
    count, size = scale.shape
    axes = np.zeros((count, size, size))
    for tier in tiers:
        earlier = slice(0, tier.columns.start)
        variances, vectors = np.linalg.eigh(tier.covariance)
        axes[:, tier.columns, tier.columns] = (vectors * np.sqrt(np.maximum(variances, 1e-24))[:, None]).mT[:, ::-1]
        axes[:, earlier, tier.columns] = axes[:, earlier, earlier] @ tier.response.mT
    return axes * scale[:, None]


def bend_about(
    sites: Sites, plan: Plan, mode: Quadratic, tiers: list[Tier], rescaling: Rescaling | None
) -> tuple[Bend, int]:
    """Measure how the last tier's ridges bend about a mode, by second differences. Also return the solves taken."""
    axes = _axes(tiers, PriorSlopes.at(sites, mode.point).scale)
    steps = _REACH * axes.swapaxes(0, 1)
    second, first = np.tril_indices(min(sites.size, _WIDEST))
    points = mode.point + np.concatenate([0 * steps[:1], steps, -steps, steps[first] + steps[second]])
    if rescaling:
        rescaling.to_deviates(points)
    moments = row_moments(sites, plan, points)
    means, variances = moments["mean"], moments["variance"]
    residuals = np.log(means / means[0]) * means[0] / np.sqrt(variances[0])
    residuals = np.nan_to_num(residuals[1:], posinf=0, neginf=0).swapaxes(0, 1)
    up, down, both = np.split(residuals, [sites.size, 2 * sites.size], axis=1)
    is_square = (first == second)[:, None]
    curvature = np.where(is_square, (up + down)[:, first] / 2, both - up[:, first] - up[:, second]) / _REACH**2
    coefficients = -curvature @ ((up - down) / (2 * _REACH)).mT
    coefficients = np.ascontiguousarray(coefficients[..., sites.tiers[-1]])
    return Bend(mode.point, axes, np.linalg.inv(axes), coefficients), len(points)
