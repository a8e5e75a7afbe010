"""A move of the shared hyperparameters that leaves the other numbers' values where they are.

In the chart's moves those numbers follow the hyperparameters, which fails for a walker where the chart is poor. This
move needs no chart, so the two make up for each other (Yu and Meng 2011).
"""

import numpy as np
from numpy.random import Generator

from ensemble.fitting.likelihood.sites import Sites
from ensemble.model.batch import Array

_STEPS = 4  # for each hyperparameter
_OCTAVES = -4, 0  # the range of a step's size, in prior standard deviations


def applies_to(sites: Sites) -> bool:
    return sites.is_pooled and sites.tiers[0].stop > 0 and bool(sites.centred)


def _given_values(sites: Sites, points: Array) -> tuple[Array, Array]:
    """Return the deviates of centred points, and each walker's log prior density there."""
    location, scale = sites.location_and_scale(points)
    deviates = (points - location) / scale
    terms = -0.5 * deviates**2 - np.log(scale)
    return deviates, terms[..., sites.local].sum(axis=(1, 2)) + terms[:, 0, sites.shared].sum(axis=1)


def proposed_deviates(sites: Sites, deviates: Array, random: Generator) -> Array:
    """Take Metropolis steps under the prior alone, which need no solve.

    Together they are reversible for the prior, so their end is to be accepted by the ratio of the likelihoods.
    """
    hyperparameters = sites.tiers[0]
    points = sites.centred_from(deviates)
    _, log_prior = _given_values(sites, points)
    for column in random.integers(hyperparameters.stop, size=_STEPS * hyperparameters.stop):
        before = points[..., column].copy()
        step = 2 ** random.uniform(*_OCTAVES, len(points)) * random.standard_normal(len(points))
        points[..., column] += step[:, None]
        _, proposed = _given_values(sites, points)
        is_taken = -random.exponential(size=len(points)) < proposed - log_prior
        points[~is_taken, :, column] = before[~is_taken]
        log_prior = np.where(is_taken, proposed, log_prior)
    return _given_values(sites, points)[0]
