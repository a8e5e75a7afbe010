"""The coordinates that a chain moves in.

A walk's steps and its sd form a funnel. Where the data fix a direction in the steps, the steps are the natural
coordinates, and where they do not, the steps over the sd are. So each direction is taken as its distance from its mean
given the sd, in units of its spread given the sd, both from the Gaussian approximation about the mode. This is only a
change of variables: if that approximation is poor, the chain is slower, and no less exact.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.fitting.bend import Bend
from ensemble.fitting.search import Mode, walk_blocks
from ensemble.fitting.target import Target
from ensemble.fitting.warp import Warp
from ensemble.model.batch import Array


@dataclass(frozen=True)
class Coordinates:
    directions: Array  # (step, step)
    precision: Array  # (step): of the data, along each direction
    pull: Array  # (step)
    response: Array  # (step, coordinate): how the other coordinates follow the steps
    bend: Bend
    warp: Warp

    @classmethod
    def about(cls, target: Target, mode: Mode, bend: Bend, warp: Warp) -> "Coordinates":
        steps, covariance = np.flatnonzero(target.is_step), mode.covariance
        directions, precision, pull = np.zeros((len(steps), len(steps))), np.zeros(len(steps)), np.zeros(len(steps))
        for block in walk_blocks(target):
            own = np.searchsorted(steps, block)
            directions[np.ix_(own, own)], precision[own], pull[own] = mode.on_steps(block)
        response = np.linalg.solve(covariance[np.ix_(steps, steps)], covariance[steps])
        return cls(
            directions, precision, pull, response * ~(target.is_step | target.among(target.sets_steps)), bend, warp
        )

    def _variances(self, sds: Array) -> Array:
        return 1 / (self.precision + sds**-2)

    def scores(self, target: Target, positions: Array) -> tuple[Array, Array]:
        """Standard normal scores, and the log density of the prior in these coordinates."""
        positions, volume = self.warp.applied(positions)
        if not target.walks:
            return (scores := self.bend.bent(positions)), volume - 0.5 * (scores**2).sum(axis=1)
        sds = target.prior_sds(positions)[:, target.is_step]
        variances = self._variances(sds)
        steps = (variances * self.pull + np.sqrt(variances) * positions[:, target.is_step]) @ self.directions.T
        scores = positions + steps @ self.response
        scores[:, target.is_step] = steps
        scores = self.bend.bent(scores)
        scores[:, target.is_step] /= sds
        return scores, volume - 0.5 * (scores**2).sum(axis=1) + (0.5 * np.log(variances) - np.log(sds)).sum(axis=1)

    def positions(self, target: Target, points: Array) -> Array:
        """Of points that are already straightened."""
        steps, variances = points[:, target.is_step], self._variances(target.prior_sds(points)[:, target.is_step])
        found = points - steps @ self.response
        found[:, target.is_step] = (steps @ self.directions - variances * self.pull) / np.sqrt(variances)
        return self.warp.undone(found)
