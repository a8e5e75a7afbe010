"""Interventions with `coverage`: the share of people that no dose has reached, and whom a dose protects in part."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import PROBABILITY, Array, Batch, join, reciprocal, stack
from ensemble.model.weights.curves import ONE, Function, for_each_group, from_curve, from_first_point, map_sharing
from ensemble.model.weights.mesh import over_steps
from ensemble.status import Status
from ensemble.study.spec import Spec
from ensemble.study.values.context import Points
from ensemble.study.values.expressions import Value
from ensemble.study.values.fields import Curve
from ensemble.study.values.group_curves import ByStrain, of_each_strain

_FEWEST_MISSED = 1e-7  # the share that a campaign which comes again must leave, so that the next has a share to reach
_LEAST_SHARE = 1e-290  # that a double holds with all its digits
_SHORT_OF_A_PERIOD = 1e-12  # the share of one that rounding may take from a whole number of them


@dataclass(frozen=True)
class Doses:
    schedules: list[Function]  # the distinct curves of the share that no dose has reached
    schedule: NDArray[np.int64]  # (group): the one that each group follows

    def unprotected(self, times: Array) -> Array:
        """Return the share (member, time, group) that no dose has reached."""
        return stack([schedule.at(times[None]) for schedule in self.schedules], axis=2)[..., self.schedule]

    def across_steps(self, batch: Batch) -> Array:
        """Return (member, schedule, step, 3): of those not reached as a step starts, the share that is still not.

        The last axis has that share's mean over the step, its slope, and its value as the step ends.
        """
        tables = []
        for schedule in self.schedules:
            at_edges = schedule.at(batch.grid.step_times[None])
            at_start, at_end = at_edges[:, :-1], at_edges[:, 1:]
            per_unreached = reciprocal(at_start)
            mean, slope = np.moveaxis(over_steps(schedule, batch.grid), -1, 0)
            end = np.where(at_end == at_start, 1.0, at_end * per_unreached)
            has_no_doses = end == 1
            mean = np.where(has_no_doses, 1.0, mean * per_unreached)
            slope = np.where(has_no_doses, 0.0, slope * per_unreached)
            tables.append(stack([mean, slope, end], axis=-1))
        return stack(tables, axis=1)


def unreached(batch: Batch, name: str) -> list[Function]:
    """Return 1 - efficacy * coverage(t) of one campaign, for each group. Groups that are alike share one function.

    Of efficacies that differ by strain it takes the greatest.
    """
    campaign, key = batch.interventions[name], f"interventions.{name}"
    coverages = for_each_group(batch, campaign.coverage)
    by_strain = of_each_strain(1.0 if campaign.efficacy is None else campaign.efficacy)
    efficacies = zip(*(for_each_group(batch, efficacy) for efficacy in by_strain), strict=True)

    def of_group(written: tuple[Curve, tuple[Value, ...]]) -> Function:
        coverage, efficacy_by_strain = written
        efficacy = batch.numbers(list(efficacy_by_strain), f"{key}.efficacy", PROBABILITY).max(axis=1, keepdims=True)
        efficacy = efficacy * batch.in_regions(campaign.regions)[:, None]
        return ONE if coverage == 0 else _unreached(batch, key, coverage, efficacy, campaign.again_every)

    shares = map_sharing(of_group, list(zip(coverages, efficacies, strict=True)))
    is_chosen = batch.in_groups(campaign.groups)
    return [share if is_chosen[group] else ONE for group, share in enumerate(shares)]


def combined(batch: Batch, campaigns: list[list[Function]]) -> Doses:
    """Multiply the unreached shares of several campaigns, each of which has one for each group."""
    by_group = [tuple(campaign[group] for campaign in campaigns) for group in range(batch.groups)]
    different = list(dict.fromkeys(by_group))
    schedules = [math.prod(shares, start=ONE) for shares in different]
    return Doses(schedules, np.array([different.index(shares) for shares in by_group], np.int64))


def doses_of(batch: Batch, campaigns: list[str]) -> Doses | None:
    """Return the combined doses of the campaigns with these names, or None if there are none."""
    return combined(batch, [unreached(batch, name) for name in campaigns]) if campaigns else None


def _unreached(batch: Batch, key: str, curve: Curve, efficacy: Array, period: float | None) -> Function:
    """Return `1 - efficacy * coverage(t)` for a curve of coverage, whose campaign may recur with some `period`."""
    coverage = _coverage(batch, f"{key}.coverage", curve, period or batch.spec.time.days)
    once = coverage.affine(1, -efficacy)
    if period is None:
        return once
    first_day = coverage.breaks[:, :1] if isinstance(curve, Points) else np.zeros((1, 1))
    return _repeated(batch, f"{key}.again_every", once, first_day, period)


def _repeated(batch: Batch, key: str, once: Function, first_day: Array, period: float) -> Function:
    """Return the share whom no repeat of a campaign has reached, where each reaches people whatever the last did.

    `once` is that share for a single campaign. It starts on `first_day` (member, 1), and again every `period` days.
    """
    repeats = math.floor((batch.spec.time.days - first_day.min()) / period) + 1
    after_one = np.maximum(once.at(first_day + period), _FEWEST_MISSED)
    campaigns = sum(bool(campaign.again_every) for campaign in batch.interventions.values())
    cure = "nearly everyone is reached too many times to compute with; lower the coverage a little"
    batch.require(after_one ** (repeats * campaigns) > _LEAST_SHARE, Status.BAD_NUMBER, key, cure)

    def at(t: Array) -> Array:
        earlier = np.maximum(np.floor((t - first_day) / period + _SHORT_OF_A_PERIOD), 0)
        within = np.where(earlier > 0, np.maximum(t - earlier * period, first_day), t)
        return after_one**earlier * np.maximum(once.at(within), _FEWEST_MISSED)

    first_breaks = join([first_day, once.breaks])
    return Function(at, once.degree, join([first_breaks + number * period for number in range(repeats)]))


def _coverage(batch: Batch, key: str, curve: Curve, days: float) -> Function:
    """Return a cumulative coverage, which must not fall within so many days."""
    coverage = from_curve(batch, curve, "t", key, PROBABILITY)
    times = np.minimum(batch.grid.step_times, days)[None]
    if isinstance(curve, Points):
        times = coverage.breaks
        coverage = from_first_point(coverage)
    cure = "falls; it is cumulative, so can only rise"
    batch.require(np.diff(coverage.at(times)) > -1e-12, Status.BAD_NUMBER, key, cure)
    return coverage


def partly_protected(spec: Spec) -> dict[str, tuple[str, int]]:
    """Return by name the classes of all-or-nothing doses that differ by strain, each with its campaign and a count.

    A dose that protects someone against one strain also does against each for which its efficacy is higher. So there is
    a class for each count of strains, from 1 to all, whose people are immune to that many of the easiest.
    """
    return {
        f".{name} against {count}": (name, count)
        for name, campaign in spec.interventions.items()
        if isinstance(campaign.efficacy, ByStrain)
        for count in range(1, len(spec.strains) + 1)
    }


def _efficacies(batch: Batch, campaign: str) -> Array:
    """Return the efficacy (member, group, strain) of a campaign's doses."""
    written = of_each_strain(batch.spec.interventions[campaign].efficacy)
    by_strain = stack([batch.numbers(value, f"interventions.{campaign}.efficacy", PROBABILITY) for value in written], 2)
    return np.broadcast_to(by_strain, (len(by_strain), batch.groups, len(written)))


def is_immune(batch: Batch, name: str) -> Array:
    """Return (member, group, strain): 1 where the people of a `partly_protected` class are immune, and else 0."""
    campaign, count = partly_protected(batch.spec)[name]
    ranks = np.argsort(np.argsort(-_efficacies(batch, campaign), axis=2, kind="stable"), axis=2)
    return (ranks < count).astype(float)


def portion_of_doses(batch: Batch, name: str) -> Array:
    """Return (member, group): the share of all whom a campaign protects that joins one `partly_protected` class."""
    campaign, count = partly_protected(batch.spec)[name]
    falling = np.pad(-np.sort(-_efficacies(batch, campaign), axis=2), [(0, 0), (0, 0), (0, 1)])
    return (falling[..., count - 1] - falling[..., count]) * reciprocal(falling[..., 0])
