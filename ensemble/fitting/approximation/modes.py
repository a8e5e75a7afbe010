"""From the ends of many climbs to the different modes among them, each with its Laplace approximation."""

from dataclasses import dataclass, fields

import numpy as np

from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.approximation.gaussian import Quadratic, points_of
from ensemble.fitting.likelihood.sites import Sites
from ensemble.model.batch import Array

_MOST = 8  # modes in a site
_NEGLIGIBLE = 12.0  # how far the logarithm of a mode's mass may lie below the best one's
_APART = 9.0  # how far a squared distance in sds must exceed the number of numbers, for a point to be another mode
OFFSET = 1e-3  # standard deviations, from the centre of an outline to each of its other points


@dataclass(frozen=True)
class Modes:
    """The modes of each site, from the heaviest, with the shared numbers held at theirs.

    An *outline* of a Gaussian is its centre, and a point a little way along each of its axes. It is in deviates, so
    it can be carried into any chart.
    """

    best: Quadratic
    outlines: Array  # (mode, point, site, number)
    weights: Array  # (site, mode); 0 where a site has fewer modes

    @property
    def deviates(self) -> Array:
        """The deviates (mode, site, number) of the modes themselves."""
        return self.outlines[:, 0]


def local_log_mass(sites: Sites, end: Quadratic) -> Array:
    """Return Laplace's estimate of the logarithm of each site's evidence near a climb's end."""
    located = Chart.about(sites, end).at_deviates(sites, sites.deviates_from(end.point[None]))
    return np.nan_to_num(end.log_likelihood + located.local_prior[0], nan=-np.inf, neginf=-np.inf)


def log_mass(sites: Sites, end: Quadratic) -> float:
    """Return Laplace's estimate of the log evidence near a climb's end, of all sites and shared numbers together."""
    located = Chart.about(sites, end).at_deviates(sites, sites.deviates_from(end.point[None]))
    total = (end.log_likelihood + located.local_prior[0]).sum() + located.shared_prior[0]
    return float(np.nan_to_num(total, nan=-np.inf, neginf=-np.inf))


def _from_each(ends: list[Quadratic], chosen: Array) -> Quadratic:
    """Return one quadratic, in which each site is that of the climb's end whose index `chosen` (site) gives."""
    columns = ([getattr(end, field.name) for end in ends] for field in fields(Quadratic))
    return Quadratic(*(np.array(column)[chosen, np.arange(len(chosen))] for column in columns))


def outline_offsets(sites: Sites) -> Array:
    """Return the offsets (point, site, number) that outline a Gaussian: none, then one along each local number."""
    offsets = np.zeros((1 + sites.size - sites.shared.stop, sites.count, sites.size))
    offsets[1:, :, sites.local] = OFFSET * np.eye(len(offsets) - 1)[:, None]
    return offsets


def modes_among(sites: Sites, ends: list[Quadratic]) -> Modes:
    """Return the climbs' ends that may hold some of the posterior, but for those within reach of a heavier one.

    All ends have the same shared numbers.
    """
    masses = np.array([local_log_mass(sites, end) for end in ends])  # (end, site)
    heaviest = masses.max(axis=0)
    deviates = sites.deviates_from(points_of(ends))
    is_left = masses > heaviest - _NEGLIGIBLE
    modes: list[Quadratic] = []
    outlines, weights = [], []
    while not modes or (is_left.any() and len(modes) < _MOST):
        left = np.where(is_left, masses, -np.inf)
        chosen = np.where(is_left.any(axis=0), left.argmax(axis=0), masses.argmax(axis=0))
        modes.append(_from_each(ends, chosen))
        weights.append(np.exp(left.max(axis=0) - heaviest))
        chart = Chart.about(sites, modes[-1])
        coordinates = chart.at_deviates(sites, deviates).coordinates
        centre = coordinates[chosen, np.arange(sites.count)]
        outlines.append(chart.at_coordinates(sites, centre + outline_offsets(sites)).deviates)
        distances = ((coordinates - centre)[..., sites.local] ** 2).sum(axis=2)
        is_left &= distances > _APART + sites.size - sites.shared.stop
    return Modes(modes[0], np.array(outlines), np.transpose(weights))
