"""Fit a mixture to where walkers have been. Points are (walker, site, number), in a chart."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ensemble.fitting.sampling.mixture import Mixture
from ensemble.model.batch import Array

_FREEDOM = 12.0
_COMPONENTS = (2, 4, 8)  # the numbers that are tried after 1
_POINTS_PER_NUMBER = 4  # independent points that each component needs, for each number
_BY_MODES = 0  # in place of a number of components: one for each of the search's modes
_PRICE = 0.03  # of twice the components, in the mean log density of other walkers
_ITERATIONS = 8
_MOST_STRETCH = 5.0


def _shrunk_root(covariance: Array, independent: Array) -> Array:
    """Return a covariance's root, drawn towards the identity by as much as `independent` points leave in doubt.

    Its eigenvalues are shrunk on a logarithmic scale, which leaves a thin direction thin.
    """
    variances, vectors = np.linalg.eigh(covariance)
    logs, size = np.log(np.maximum(variances, 1e-24)), variances.shape[-1]
    kept = np.clip(1 - size * (size + 1) / independent / (logs**2).sum(axis=-1), 0, 1)
    return vectors * np.exp(kept[..., None] * logs / 2)[..., None, :]


def single(points: Array, independent: float) -> Mixture:
    """Fit one component in each site to points (walker, site, number) that are worth so many independent ones."""
    mean = points.mean(axis=0)
    centred = (points - mean).swapaxes(0, 1)
    root = _shrunk_root(centred.mT @ centred / len(points), np.array(independent))
    return Mixture(np.ones((len(mean), 1)), mean[:, None], root[:, None], np.array([_FREEDOM]))


def stretched(points: Array, independent: float) -> Mixture:
    """Fit one component as `single` does, and stretch it along each direction that is wider than the chart expects.

    Such a direction is likely to have a long tail, in which walkers would stick if no component reached along it.
    """
    whole = single(points, independent)
    sds = np.linalg.norm(whole.roots, axis=2, keepdims=True)
    return replace(whole, roots=whole.roots * (sds**2).clip(1, _MOST_STRETCH))


def _whitened(points: Array, whole: Mixture) -> Array:
    """Return (site, point, number), in the coordinates where the single component `whole` is standard."""
    return (points.swapaxes(0, 1) - whole.means) @ np.linalg.inv(whole.roots[:, 0]).mT


def _first_shares(white: Array, components: int, random: Generator) -> Array:
    """Return shares (site, component, point) of 0 or 1, by the nearest of centres chosen as k-means++ does."""
    sites, count, _ = white.shape
    gaps, nearest = [], np.ones((sites, count))
    for _ in range(components):
        chosen = (nearest / random.exponential(size=nearest.shape)).argmax(axis=1)
        gaps.append(((white - white[np.arange(sites), chosen][:, None]) ** 2).sum(axis=2))
        nearest = np.min(gaps, axis=0)
    return (np.stack(gaps, axis=1) == nearest[:, None]).astype(float)


def _clustered(points: Array, whole: Mixture, shares: Array, independent: float) -> Mixture:
    """Fit a mixture to points by expectation and maximisation, from first `shares` (site, component, point).

    `whole` is the single component that fits them all, and they are worth `independent` points.
    """
    white, components, worth = _whitened(points, whole), shares.shape[1], independent / len(points)
    for iteration in range(_ITERATIONS):
        counts = shares.sum(axis=2) + 1e-9
        means = shares @ white / counts[..., None]
        centred = white[:, None] - means[:, :, None]
        scatter = (centred * shares[..., None]).mT @ centred
        # A component with few points borrows the others' shape.
        typical = scatter.sum(axis=1, keepdims=True) / len(points) + 1e-10 * np.eye(white.shape[2])
        borrowed = (white.shape[2] / worth) ** 3 / (counts[..., None, None] + white.shape[2] / worth) ** 2
        roots = np.linalg.cholesky((scatter + borrowed * typical) / (counts[..., None, None] + borrowed))
        weights = (counts + 1) / (len(points) + components)
        mixture = Mixture(weights, means, roots, np.full(components, _FREEDOM))
        if iteration < _ITERATIONS - 1:
            shares = mixture.shares_of(white.swapaxes(0, 1))
    return replace(mixture, means=whole.means + means @ whole.roots[:, 0].mT, roots=whole.roots @ roots)


def for_each_half(halves: list[Array], modes: Mixture, independent: float, random: Generator) -> list[Mixture]:
    """Fit a mixture to each half of the walkers, of the kind by which the first half best predicts the second.

    The candidates are one component, one for each of `modes`, and more and more. A half is worth `independent` points.
    """
    wholes = [single(points, independent) for points in halves]

    def fitted(half: int, components: int) -> Mixture:
        points, whole = halves[half], wholes[half]
        if components == 1:
            return whole
        if components == _BY_MODES:
            return _clustered(points, whole, modes.shares_of(points), independent)
        return _clustered(points, whole, _first_shares(_whitened(points, whole), components, random), independent)

    mixtures: dict[int, Mixture] = {1: wholes[0]}
    if len(modes.freedom) > 1:
        mixtures[_BY_MODES] = fitted(0, _BY_MODES)
    merits = {candidate: mixture.log_density(halves[1]).mean() for candidate, mixture in mixtures.items()}
    for components in _COMPONENTS:
        if independent < _POINTS_PER_NUMBER * components * halves[0].shape[2]:
            break
        mixtures[components] = fitted(0, components)
        merits[components] = mixtures[components].log_density(halves[1]).mean() - _PRICE * math.log2(components)
        if not merits[components] > merits[components // 2]:
            break
    best = max(merits, key=merits.__getitem__)
    return [mixtures[best], fitted(1, best)]
