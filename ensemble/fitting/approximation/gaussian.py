"""The likelihood as a quadratic about a point, and the Gaussian posterior that follows from it.

Displacements are of centred coordinates, in units of each one's prior scale at the point. The numbers are integrated
out a tier at a time, from the last. That costs the same for each site, however many there are.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.fitting.likelihood.sites import LOG_LIKELIHOOD, Sites
from ensemble.fitting.likelihood.target import RowStatistics
from ensemble.model.batch import Array, Batch
from ensemble.model.grid import Plan
from ensemble.model.parts.observations import Counts

_NUDGE = 2e-5  # of a finite difference, in prior scales
_HUGE = 1e100
_SPACING = 0.5  # prior scales between the levels at which the variances are worked out
_LEVELS = 17  # of which the middle one is the mode's


@dataclass(frozen=True)
class Quadratic:
    """The log-likelihood of each site near a point. Arrays are (site), (site, number) or (site, number, number)."""

    point: Array  # in centred coordinates
    log_likelihood: Array
    slope: Array
    information: Array  # Fisher's
    far_information: Array  # what suits a long step, from a point that is far below the data
    noise_slope: Array | float = 0.0  # the part of `slope` that allows for the noise that the other numbers take up


def points_of(quadratics: list[Quadratic]) -> Array:
    """Return the centred points (quadratic, site, number) about which some quadratics are taken."""
    return np.array([quadratic.point for quadratic in quadratics])


@dataclass(frozen=True)
class Tier:
    """What the data say of a tier's numbers, given the earlier tiers and whatever the later ones are.

    A shared tier has one site.
    """

    columns: slice
    information: Array  # (site, number of the tier, number up to the tier's end)
    slope: Array  # (site, number of the tier)
    step: Array  # (site, number of the tier): to the posterior's mean, if the earlier tiers stay where they are
    response: Array  # (site, number of the tier, earlier number): how that mean follows the earlier tiers
    covariance: Array  # (site, number of the tier, number of the tier)


def _data_to_aim_at(batch: Batch, counts: Counts, expected: Array, seen: Array) -> Array:
    """Return the data (1, row) in the units of the expected counts, which for binomial noise are shares."""
    least = 0.5 if seen.max() > 1 else 0.0  # what a count of zero is taken for, on a logarithmic scale
    return (np.maximum(seen, least) if counts.trials is None else seen / np.maximum(counts.trials, 1))[None]


_MOMENTS: RowStatistics = LOG_LIKELIHOOD | {
    "mean": lambda batch, counts, expected, seen: expected,
    "variance": lambda batch, counts, expected, seen: counts.variance(batch, expected),
    "datum": _data_to_aim_at,
}


def row_moments(sites: Sites, plan: Plan, points: Array) -> dict[str, Array]:
    """Solve centred points, and return each (point, site, row)'s `log_likelihood`, `mean`, `variance` and `datum`."""
    solved = sites.solve(plan, sites.deviates_from(points), _MOMENTS)
    return {name: sites.by_site(array) for name, array in solved.arrays.items()}


def _finite(array: Array) -> Array:
    return np.clip(np.nan_to_num(array, posinf=0, neginf=0), -_HUGE, _HUGE)


def _nudged(point: Array, scale: Array) -> Array:
    """Return (nudge, site, number): a point, and then that point with each number in turn nudged in every site."""
    size = point.shape[1]
    return point + _NUDGE * scale * np.eye(size + 1, size, -1)[:, None]


def _derivatives(values: Array) -> Array:
    """Turn values (nudge, site, item) at `_nudged` points into derivatives (site, number, item)."""
    return _finite((values[1:] - values[0]) / _NUDGE).swapaxes(0, 1)


def quadratics_at(sites: Sites, plan: Plan, points: Array) -> list[Quadratic]:
    """Expand the likelihood about centred points (point, site, number). Each takes a solve, and one per number."""
    scales = sites.location_and_scale(points)[1]
    nudged = np.concatenate([_nudged(point, scale) for point, scale in zip(points, scales, strict=True)])
    moments = {name: np.split(array, len(points)) for name, array in row_moments(sites, plan, nudged).items()}
    return [_quadratic(sites, point, **{name: moments[name][i] for name in moments}) for i, point in enumerate(points)]


def _quadratic(
    sites: Sites, point: Array, log_likelihood: Array, mean: Array, variance: Array, datum: Array
) -> Quadratic:
    """Expand the likelihood about a point, from `row_moments` (nudge, site, row) there and at each nudge from it."""
    row_slopes = _derivatives(log_likelihood)
    sensitivity = _finite(_derivatives(mean) / np.sqrt(np.maximum(variance[0, :, None], 1e-200)))
    # A parameter of the noise leaves the means alone. Its information is the scatter of its rows' slopes.
    is_of_noise = ~sensitivity.any(axis=2, keepdims=True)
    noise_slopes = row_slopes * is_of_noise
    of_noise = noise_slopes @ noise_slopes.mT
    information = _finite(sensitivity @ sensitivity.mT + of_noise)
    # Far below the data, aim at the logarithm of the ratio, which is nearer to linear in most parameters.
    ratio = np.clip(np.nan_to_num(datum[0] / np.maximum(mean[0], 1e-200)), 1.0001, 1e30)[:, None]
    far_information = _finite((sensitivity * ((ratio - 1) / np.log(ratio))) @ sensitivity.mT + of_noise)
    # A forward difference is the slope half a nudge further on, which matters across a thin ridge.
    slope = row_slopes.sum(axis=2) + 0.5 * _NUDGE * np.linalg.diagonal(information)
    # A row that its site's numbers can follow shows less noise than it has, as restricted likelihood allows for.
    local = sensitivity[:, sites.local]
    leverages = (local * (_covariance(local @ local.mT + np.eye(local.shape[1])) @ local)).sum(axis=1).clip(0, 1)
    noise_slope = 0.5 * _times(_derivatives(np.log(variance)) * is_of_noise, _finite(leverages))
    total = log_likelihood[0].sum(axis=1)
    total = np.where(np.isfinite(total), total, -np.inf)
    return Quadratic(point, total, slope + noise_slope, information, far_information, noise_slope)


@dataclass(frozen=True)
class PriorSlopes:
    """How each number's prior follows the hyperparameters at a point. Matrices are (site, number, hyperparameter)."""

    deviates: Array
    scale: Array
    of_location: Array  # in units of the scale
    of_log_scale: Array

    @classmethod
    def at(cls, sites: Sites, point: Array) -> "PriorSlopes":
        locations, scales = sites.location_and_scale(_nudged(point, np.ones(1)))
        scale = scales[0]
        of_location = _derivatives(locations).mT / scale[..., None]
        return cls((point - locations[0]) / scale, scale, of_location, _derivatives(np.log(scales)).mT)


def _covariance(precision: Array) -> Array:
    """Invert the identity plus some information, which rounding may have left slightly indefinite."""
    values, vectors = np.linalg.eigh(_finite(precision))
    return (vectors / np.maximum(values, 1)[:, None]) @ vectors.mT


def tiers_of(sites: Sites, prior: PriorSlopes, slope: Array, information: Array, damping: float = 0.0) -> list[Tier]:
    """Return the Gaussian posterior of each tier that has numbers, given the earlier tiers.

    `slope` (site, number) and `information` (site, number, number) are the log-likelihood's. The tiers are integrated
    out from the last to the first. `damping` adds to the prior's precision, which shortens the steps.
    """
    tiers = []
    for columns in reversed(sites.tiers):
        if columns.start == columns.stop:
            continue
        if columns.stop <= sites.shared.stop:
            slope, information = slope.sum(axis=0, keepdims=True), information.sum(axis=0, keepdims=True)
        earlier, count = slice(0, columns.start), len(slope)
        deviates = prior.deviates[:count, columns]
        of_location = prior.of_location[:count, columns, earlier]
        of_log_scale = prior.of_log_scale[:count, columns, earlier]
        identity = np.eye(deviates.shape[1])

        covariance = _covariance(information[:, columns, columns] + (1 + damping) * identity)
        coupling = information[:, columns, earlier] - of_location
        step = _times(covariance, slope[:, columns] - deviates)
        response = -covariance @ coupling
        tiers.append(Tier(columns, information[:, columns], slope[:, columns], step, response, covariance))

        # The marginal likelihood of the earlier tiers, with Fisher scoring for those that set this tier's scales.
        explained = identity - (1 + damping) * covariance
        surplus = (deviates + step) ** 2 - np.linalg.diagonal(explained)
        of_scales = 2 * (explained**2 + identity * np.maximum(surplus, 0)[:, None])
        slope = slope[:, earlier] + _times(of_location.mT, deviates) - _times(coupling.mT, step)
        slope += _times(of_log_scale.mT, surplus)
        information = information[:, earlier, earlier] + of_location.mT @ of_location + coupling.mT @ response
        information += of_log_scale.mT @ of_scales @ of_log_scale
    return tiers[::-1]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def step_to_mean(tiers: list[Tier], shared_step: Array) -> Array:
    """Return the displacement (site, number) to the Gaussian's mean, if the first numbers move by `shared_step`."""
    step = np.zeros((len(tiers[-1].step), tiers[-1].columns.stop))
    step[:, : len(shared_step)] = shared_step
    for tier in tiers:
        if tier.columns.start >= len(shared_step):
            step[:, tier.columns] = tier.step + _times(tier.response, step[:, : tier.columns.start])
    return _finite(step)


@dataclass(frozen=True)
class NoiseEffect:
    """How the data's information falls as their noise grows. A dispersion makes a funnel, as a walk's sd does."""

    columns: Array  # (column): the numbers that set the noise
    log_factors: Array  # (site, column, level): the mean over rows of log(variance at the mode / variance)

    def factor(self, offsets: Array) -> Array:
        """Return what multiplies the information of each (walker, site), at offsets from the mode in prior scales."""
        level = np.clip(np.nan_to_num(offsets[..., self.columns]) / _SPACING + _LEVELS // 2, 0, _LEVELS - 1)
        lower = np.minimum(level.astype(int), _LEVELS - 2)
        site, column = np.arange(len(self.log_factors))[:, None], np.arange(len(self.columns))
        below, above = self.log_factors[site, column, lower], self.log_factors[site, column, lower + 1]
        return np.exp((below + (level - lower) * (above - below)).sum(axis=2))


def noise_effect(sites: Sites, plan: Plan, mode: Quadratic) -> tuple[NoiseEffect | None, int]:
    """Return how the counts' variances change with each number that sets their noise, and the solves that it took.

    Each is varied by itself about the point of `mode`. Without any such number, the first result is None.
    """
    spans = [span for name, span in sites.columns.items() if name in sites.target.noise_priors]
    columns = np.array([column for span in spans for column in range(span.start, span.stop)])
    if not len(columns):
        return None, 0
    scale = sites.location_and_scale(mode.point[None])[1]
    offsets = _SPACING * (np.arange(_LEVELS) - _LEVELS // 2)[:, None] * np.eye(sites.size)[columns, None]
    points = mode.point + offsets.reshape(-1, 1, sites.size) * scale
    variances = row_moments(sites, plan, points)["variance"].reshape(len(columns), _LEVELS, sites.count, -1)
    logs = np.log(variances[:, _LEVELS // 2, None] / variances)
    is_known = np.isfinite(logs)
    means = np.where(is_known, logs, 0).sum(axis=3) / np.maximum(is_known.sum(axis=3), 1)  # (column, level, site)
    return NoiseEffect(columns, log_factors=np.moveaxis(means, -1, 0)), len(points)
