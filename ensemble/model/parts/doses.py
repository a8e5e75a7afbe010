"""All-or-nothing vaccination: interventions with `coverage`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import PROBABILITY, Array, Batch, reciprocal, stack
from ensemble.model.weights.curves import ONE, Function, from_curve, from_first_point
from ensemble.model.weights.mesh import over_steps
from ensemble.status import Status
from ensemble.study.schema import Intervention
from ensemble.study.values import Points
from kernels.parts import doses as kernel


@dataclass(frozen=True)
class Doses:
    schedules: list[Function]  # the distinct curves of the share that no dose has reached
    schedule: NDArray[np.int64]  # (group): the one that each group follows

    def unprotected(self, times: Array) -> Array:
        """(member, time, group)"""
        return stack([each.at(times[None]) for each in self.schedules], axis=2)[..., self.schedule]

    def across_steps(self, batch: Batch) -> Array:
        """(member, group, step, 3): of those not reached as a step starts, the mean, slope and last share still not."""
        found = []
        for each in self.schedules:
            at_edges = each.at(batch.grid.step_times[None])
            before, (mean, slope) = reciprocal(at_edges[:, :-1]), np.moveaxis(over_steps(each, batch.grid), -1, 0)
            last = np.where(at_edges[:, 1:] == at_edges[:, :-1], 1.0, at_edges[:, 1:] * before)
            found.append(
                stack([np.where(last == 1, 1.0, mean * before), np.where(last == 1, 0.0, slope * before), last], -1)
            )
        table = stack(found, axis=1)
        return table if len(found) == 1 else table[:, self.schedule]


def doses_of(batch: Batch, campaigns: dict[str, Intervention]) -> Doses | None:
    if not campaigns:
        return None
    coverages = {name: _coverage(batch, f"interventions.{name}.coverage", each) for name, each in campaigns.items()}
    efficacies = []
    for each in campaigns.values():
        given = 1.0 if each.efficacy is None else each.efficacy
        written = given if isinstance(given, list) else [given] * batch.groups
        efficacies.append(
            [e if chosen else 0.0 for e, chosen in zip(written, batch.in_groups(each.groups), strict=True)]
        )
    by_group = list(zip(*efficacies, strict=True))
    distinct, schedules = list(dict.fromkeys(by_group)), []
    for own in distinct:
        schedules.append(ONE)
        for (name, coverage), efficacy in zip(coverages.items(), own, strict=True):
            schedules[-1] *= coverage.affine(1, -batch.numbers(efficacy, f"interventions.{name}.efficacy", PROBABILITY))
    return Doses(schedules, np.array([distinct.index(own) for own in by_group], np.int64))


def _coverage(batch: Batch, key: str, campaign: Intervention) -> Function:
    assert campaign.coverage is not None
    coverage = from_first_point(from_curve(batch, campaign.coverage, "t", key, PROBABILITY))
    times = coverage.breaks if isinstance(campaign.coverage, Points) else batch.grid.step_times[None]
    batch.require(
        np.diff(coverage.at(times)) > -1e-12, Status.BAD_NUMBER, key, "falls; it is cumulative, so can only rise"
    )
    return coverage


def for_kernel(batch: Batch, doses: Doses, layer: int) -> kernel.Doses:
    return kernel.Doses(batch.pack(doses.across_steps(batch), batch.groups), layer)
