"""Mixtures of Student's t distributions, one for each site, and the proposals that leave them invariant.

Points are (walker, site, number).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import special

from ensemble.model.batch import Array


def _log_sum(logs: Array) -> Array:
    """Return the log of the sum over components of exp(logs) (site, component, walker). SciPy's is far slower."""
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))


@dataclass(frozen=True)
class Mixture:
    """A mixture of multivariate Student's t distributions for each site."""

    weights: Array  # (site, component)
    means: Array  # (site, component, number)
    roots: Array  # (site, component, number, number): each scale matrix is root @ root.T
    freedom: Array  # (component): degrees of freedom

    @classmethod
    def standard(cls, sites: int, size: int, freedom: float) -> "Mixture":
        roots = np.tile(np.eye(size), (sites, 1, 1, 1))
        return cls(np.ones((sites, 1)), np.zeros((sites, 1, size)), roots, np.array([freedom]))

    @classmethod
    def blend(cls, *parts: tuple[float, "Mixture"]) -> "Mixture":
        """Join mixtures, each given with its share."""
        return cls(
            np.concatenate([share * part.weights for share, part in parts], axis=1),
            np.concatenate([part.means for _, part in parts], axis=1),
            np.concatenate([part.roots for _, part in parts], axis=1),
            np.concatenate([part.freedom for _, part in parts]),
        )

    def widened(self, factor: float, freedom: float) -> "Mixture":
        """Return the mixture with every component `factor` times as wide, and with these degrees of freedom."""
        return replace(self, roots=factor * self.roots, freedom=np.full_like(self.freedom, freedom))

    @cached_property
    def _whitening(self) -> Array:
        """The matrices (site, component, number, number) that make a row of offsets from a mean standard."""
        return np.ascontiguousarray(np.linalg.inv(self.roots).mT)

    @cached_property
    def _log_heights(self) -> Array:
        """The logarithm of the weighted density of each (site, component) at its mean."""
        size, freedom = self.means.shape[2], self.freedom
        constant = special.gammaln((freedom + size) / 2) - special.gammaln(freedom / 2)
        constant -= size / 2 * np.log(np.pi * freedom)
        return np.log(self.weights) + constant - np.linalg.slogdet(self.roots)[1]

    def squared_distances(self, points: Array) -> Array:
        """Return the squared Mahalanobis distances (site, component, walker) of points (walker, site, number)."""
        white = (points.swapaxes(0, 1)[:, None] - self.means[:, :, None]) @ self._whitening
        return np.einsum("scwn,scwn->scw", white, white)

    def component_logs(self, distances: Array) -> Array:
        """Return the log of each weighted density (site, component, walker), given its `squared_distances`."""
        freedom = self.freedom[:, None]
        return self._log_heights[..., None] - (freedom + self.means.shape[2]) / 2 * np.log1p(distances / freedom)

    def log_density(self, points: Array) -> Array:
        """Return the log density (walker, site) at points (walker, site, number)."""
        return _log_sum(self.component_logs(self.squared_distances(points))).T

    def shares_of(self, points: Array) -> Array:
        """Return the chance that each point came from each component: (site, component, walker)."""
        logs = self.component_logs(self.squared_distances(points))
        return np.exp(logs - _log_sum(logs)[:, None])

    def draw(self, count: int, random: Generator) -> Array:
        """Return `count` independent draws, as (walker, site, number)."""
        anywhere = np.zeros((count, *self.means.shape[::2]))
        return self.propose(anywhere, np.full(anywhere.shape[:2], np.inf), random)[0]

    def propose(self, points: Array, strides: Array, random: Generator) -> tuple[Array, Array]:
        """Return a proposal for each point, and the logarithm of Hastings's correction (walker, site).

        A point picks a component by its chance of belonging there, and makes a Crank-Nicolson step about it, with a
        stride between 0 and 1. An infinite stride is a fresh draw. Either move is reversible for the mixture, so the
        correction is the ratio of its densities.
        """
        count, sites, size = points.shape
        distances = self.squared_distances(points)
        logs = self.component_logs(distances)
        before = _log_sum(logs)
        is_fresh = np.isinf(strides).T
        chances = np.where(is_fresh[:, None], self.weights[..., None], np.exp(logs - before[:, None]))
        bounds = chances.cumsum(axis=1)
        component = (bounds < random.random((sites, 1, count)) * bounds[:, -1:]).sum(axis=1)  # (site, walker)

        # A t distribution is a normal whose variance is inverse gamma. Draw that variance, given the point.
        freedom = self.freedom[component]
        distance = np.take_along_axis(distances, component[:, None], axis=1)[:, 0]
        shape, rate = np.where(is_fresh, freedom, freedom + size), np.where(is_fresh, freedom, freedom + distance)
        sd = np.sqrt(rate / random.chisquare(shape))
        site, walker = np.ogrid[:sites, :count]
        noise = (random.standard_normal((sites, 1, count, size)) @ self.roots.mT)[site, component, walker]
        stride, means = np.minimum(strides.T, 1), self.means[site, component]
        kept = np.sqrt(1 - stride**2)[..., None] * (points.swapaxes(0, 1) - means)
        proposed = (means + kept + (stride * sd)[..., None] * noise).swapaxes(0, 1)
        return proposed, before.T - self.log_density(proposed)
