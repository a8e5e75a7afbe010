"""A chart: coordinates in which the posterior is nearly standard normal, funnels and pooling included.

Each tier is measured from its Gaussian mean given the earlier tiers, in units of its Gaussian spread given them. So a
move of a hyperparameter or of a shared number carries the later numbers along. This is only a change of variables: if
the approximation is poor, the sampler is slower, and no less exact.
"""

from dataclasses import dataclass, fields

import numpy as np

from ensemble.fitting.approximation.bend import Bend
from ensemble.fitting.approximation.gaussian import NoiseEffect, PriorSlopes, Quadratic, Tier, tiers_of
from ensemble.fitting.approximation.rescaling import Rescaling
from ensemble.fitting.likelihood.sites import Sites
from ensemble.model.batch import Array
from kernels.fitting.charts import standardise
from kernels.vectors.packed import empty, pack, unpack


@dataclass(frozen=True)
class Located:
    """Points in a chart, as deviates and in centred coordinates, with the log density of the prior in the chart."""

    coordinates: Array  # (walker, site, number)
    deviates: Array  # (walker, site, number)
    centred: Array  # (walker, site, number)
    local_prior: Array  # (walker, site)
    shared_prior: Array  # (walker)

    def __getitem__(self, walkers: Array) -> "Located":
        return Located(*(getattr(self, field.name)[walkers] for field in fields(self)))


@dataclass(frozen=True)
class Chart:
    """Coordinates in which the posterior is nearly standard normal, and the map between them and deviates."""

    centre: Array  # (site, number): the mode, in centred coordinates
    scale: Array  # (site, number): the priors' scales there
    tiers: list[Tier]
    noise: NoiseEffect | None = None
    rescaling: Rescaling | None = None
    bend: Bend | None = None

    @classmethod
    def about(cls, sites: Sites, mode: Quadratic, power: float = 1.0) -> "Chart":
        """Return the chart about a mode, for the likelihood to some power. At 0 its coordinates are the deviates."""
        prior = PriorSlopes.at(sites, mode.point)
        return cls(mode.point, prior.scale, tiers_of(sites, prior, power * mode.slope, power * mode.information))

    def at_coordinates(self, sites: Sites, coordinates: Array) -> Located:
        """Return the deviates, and the log prior density, at this chart's coordinates (walker, site, number)."""
        points = np.zeros_like(coordinates)
        log_jacobians = np.zeros_like(coordinates)
        location, scale = np.zeros_like(points), np.ones_like(points)
        for tier in self.tiers:
            columns = tier.columns
            if any(sites.columns[name].start in range(columns.start, columns.stop) for name in sites.centred):
                location, scale = sites.location_and_scale(points)
            deviates, log_jacobian = self._standardise(tier, points, location, scale, coordinates, is_inverse=False)
            log_jacobians[..., columns.start] = log_jacobian
            points[..., columns] = location[..., columns] + scale[..., columns] * deviates
        if self.bend:
            points = self.bend.applied(points)
        if self.rescaling:
            log_jacobians[..., self.rescaling.columns] += self.rescaling.to_deviates(points)
        return _located(sites, coordinates, (points - location) / scale, points, log_jacobians)

    def at_deviates(self, sites: Sites, deviates: Array) -> Located:
        """Return this chart's coordinates, and the log prior density in them, at deviates (walker, site, number)."""
        location, scale = sites.location_and_scale(deviates)
        centred = location + scale * deviates
        points = centred.copy()
        log_jacobians = np.zeros_like(deviates)
        if self.rescaling:
            log_jacobians[..., self.rescaling.columns] = self.rescaling.from_deviates(points)
        if self.bend:
            points = self.bend.applied(points, is_inverse=True)
        straight = (points - location) / scale
        coordinates = np.empty_like(deviates)
        for tier in self.tiers:
            mapped, log_jacobian = self._standardise(tier, points, location, scale, straight, is_inverse=True)
            coordinates[..., tier.columns] = mapped
            log_jacobians[..., tier.columns.start] += log_jacobian
        return _located(sites, coordinates, deviates, centred, log_jacobians)

    def _standardise(
        self, tier: Tier, points: Array, location: Array, scale: Array, values: Array, is_inverse: bool
    ) -> tuple[Array, Array]:
        """Map a tier's `values` from the chart's coordinates to deviates, or back if `is_inverse`.

        The earlier tiers are at the centred `points`, where the priors have this `location` and `scale`. All four are
        (walker, site, number). Also returns the log Jacobian (walker, site). A shared tier's results have one site.
        """
        count, columns = len(points), tier.columns
        sites, size = tier.slope.shape
        anchors = np.concatenate([points[:, :sites, : columns.start], location[:, :sites, columns]], axis=2)
        offsets = (anchors - self.centre[:sites, : columns.stop]) / self.scale[:sites, : columns.stop]
        ratio = scale[:, :sites, columns] / self.scale[:sites, columns]
        pull = ratio * (tier.slope - (offsets.swapaxes(0, 1) @ tier.information.mT).swapaxes(0, 1))
        if self.noise and tier is self.tiers[-1] and columns.start > self.noise.columns.max():
            factor = self.noise.factor(offsets)[..., None]
            ratio, pull = ratio * np.sqrt(factor), pull * factor
        mapped, log_jacobian = pack(values[:, :sites, columns], count), empty(count, sites)
        information = np.ascontiguousarray(tier.information[..., columns])
        scratch = empty(1, size, size)
        standardise(information, pack(ratio, count), pack(pull, count), is_inverse, scratch, mapped, log_jacobian)
        return unpack(mapped, count), unpack(log_jacobian, count)


def _located(sites: Sites, coordinates: Array, deviates: Array, centred: Array, log_jacobians: Array) -> Located:
    """Return points (walker, site, number) with the chart's log prior, summed by site and over shared numbers."""
    terms = log_jacobians - 0.5 * deviates**2
    local_prior, shared_prior = terms[..., sites.local].sum(axis=2), terms[:, 0, sites.shared].sum(axis=1)
    return Located(coordinates, deviates, centred, local_prior, shared_prior)
