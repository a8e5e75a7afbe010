"""Climb to the posterior's modes, by Fisher scoring that is damped as by Levenberg and Marquardt.

A funnel has no mode in the hyperparameter that sets its width, and the mode of a dispersion leaves too little noise. So
the height that is climbed is Laplace's approximation of the hyperparameters' marginal density, and the joint density
in all other numbers.
"""

import numpy as np

from ensemble.fitting.approximation.gaussian import PriorSlopes, Quadratic, quadratics_at, step_to_mean, tiers_of
from ensemble.fitting.likelihood.sites import Sites
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_LENGTHS = {0.0: (1, 0.5, 2, 0.15), 10.0: (1,), 300.0: (1,), 1e4: (1,), 1e6: (1,)}  # of the steps at each damping
_SHARED_LENGTHS = (0, 1, 0.3)
_LONGEST = 2.0  # the most that a step moves any number, in prior scales
_ITERATIONS = 50
_LEAST_GAIN = 0.03  # in the log density, below which a climb has ended


def _shortened(steps: Array) -> Array:
    """Scale down each step (..., number) that would move any number by more than `_LONGEST`."""
    return steps / np.maximum(abs(steps).max(axis=-1, keepdims=True, initial=0) / _LONGEST, 1)


class _Iteration:
    """The points that are tried from one point, and the choice among them.

    For each of a few moves of the shared numbers, every site tries its own steps. The first is to stay.
    """

    def __init__(self, sites: Sites, here: Quadratic, hold_shared: bool) -> None:
        self.sites = sites
        prior = PriorSlopes.at(sites, here.point)
        damped = {damping: tiers_of(sites, prior, here.slope, here.far_information, damping) for damping in _LENGTHS}
        self.explained = np.zeros_like(here.point)  # the share of each number's prior variance that the data remove
        for tier in damped[0]:
            self.explained[:, tier.columns] = 1 - np.linalg.diagonal(tier.covariance)

        held = np.zeros(sites.shared.stop)
        local_steps = [np.zeros_like(here.point)]
        for damping, lengths in _LENGTHS.items():
            step = _shortened(step_to_mean(damped[damping], held))
            local_steps += [length * step for length in lengths]
        shared_steps = [np.zeros_like(here.point)]
        if sites.is_pooled and not hold_shared:
            shared_step = _shortened(step_to_mean(damped[0], held[:0])[0, sites.shared])
            carried = step_to_mean(damped[0], shared_step) - step_to_mean(damped[0], held)
            shared_steps = [length * carried for length in _SHARED_LENGTHS]
        steps = np.array(shared_steps)[:, None] + np.array(local_steps)
        self.points = here.point + steps * prior.scale  # (shared move, step, site, number)
        self.noise_gains = (steps * here.noise_slope).sum(axis=3)

    def best(self, log_likelihood: Array) -> tuple[Array, bool]:
        """Return the highest point tried, and whether it gains enough to go on. `log_likelihood` is (point, site)."""
        sites = self.sites
        flat = self.points.reshape(-1, *self.points.shape[2:])
        location, scale = sites.location_and_scale(flat)
        priors = -0.5 * ((flat - location) / scale) ** 2 - self.explained * np.log(scale)
        priors = np.nan_to_num(priors, nan=-np.inf, neginf=-np.inf).reshape(self.points.shape)
        heights = log_likelihood.reshape(priors.shape[:3]) + priors[..., sites.local].sum(axis=3) + self.noise_gains
        totals = heights.max(axis=1).sum(axis=1) + priors[:, 0, 0, sites.shared].sum(axis=1)
        move = totals.argmax()
        point = self.points[move, heights[move].argmax(axis=0), np.arange(sites.count)]
        gains = np.r_[heights[0].max(axis=0) - heights[0, 0], totals[move] - totals[0]]
        return point, bool((gains > _LEAST_GAIN).any())


def climb(sites: Sites, plan: Plan, starts: Array, hold_shared: bool = False) -> tuple[list[Quadratic], int]:
    """Climb from centred starts (start, site, number) towards modes. Return the ends, and the solves taken."""
    points = starts.copy()
    ends: dict[int, Quadratic] = {}
    climbing = list(range(len(starts)))
    solves = 0
    for _ in range(_ITERATIONS):
        ends |= zip(climbing, quadratics_at(sites, plan, points[climbing]), strict=True)
        iterations = [_Iteration(sites, ends[start], hold_shared) for start in climbing]
        tried = np.array([iteration.points for iteration in iterations]).reshape(-1, *starts.shape[1:])
        log_likelihood = sites.log_likelihood(plan, sites.deviates_from(tried))
        solves += len(tried) + len(climbing) * (sites.size + 1)
        still_climbing = []
        for start, iteration, logs in zip(climbing, iterations, np.split(log_likelihood, len(climbing)), strict=True):
            points[start], has_gained = iteration.best(logs)
            if has_gained:
                still_climbing.append(start)
        climbing = still_climbing
        if not climbing:
            break
    return list(ends.values()), solves
