"""Curves in infection age that go on after removal, and may never end: signals, and the sensitivity of a test."""

from dataclasses import dataclass

import numpy as np

from ensemble import limits
from ensemble.model.batch import ANYTHING, Array, Batch, Range, stack
from ensemble.model.grid import Cut
from ensemble.model.weights import delays, tails
from ensemble.model.weights.curves import Function, constant, from_curve, map_sharing
from ensemble.model.weights.profiles import Profile, in_rows
from ensemble.study.values.fields import SAME_TIME, Curve
from ensemble.study.values.group_curves import GroupCurve, curves_in

PAST_DAYS = 730  # before day 0, for which the infections that such a curve sees are followed
_NO_LEVEL = 1e-12  # of a curve's peak: one that ends lower than this has died out


@dataclass(frozen=True)
class Signal:
    """A curve in infection age, as the level at which it settles plus a difference that ends."""

    level: Array  # (member, group)
    difference: Profile
    at_edges: Profile  # the same for those infected exactly at time 0, who are a whole number of steps old


def oldest_age(batch: Batch) -> float:
    """Return the greatest infection age, in days, that anyone reaches during the study."""
    return batch.spec.time.days + PAST_DAYS


def _cut(batch: Batch) -> Cut:
    """Return the cut that follows a curve until it ends, or else until nobody is that old."""
    return Cut(batch.grid.outcome_cut.tail, min(oldest_age(batch), limits.AGE))


def _cells(batch: Batch, unchecked: Function, key: str) -> Array:
    """Return the number of cells (member) after which a curve is 0, or nobody is that old."""
    return tails.cells_until(batch, tails.support(batch, unchecked, _cut(batch)), key, _cut(batch))


def followed(batch: Batch, curves: GroupCurve, key: str, allowed: Range) -> Profile:
    """Return the profile of a curve in age, or of one for each group, for as long as it is above 0."""

    def of_one(curve: Curve) -> Profile:
        cells = _cells(batch, from_curve(batch, curve, "tau", key, ANYTHING), key)
        function = from_curve(batch, curve, "tau", key, allowed)
        return delays.ending(batch, function.between(0, cells * batch.grid.step), cells)

    return in_rows(map_sharing(of_one, curves_in(curves)))


def _signal_of_one(batch: Batch, curve: Curve, key: str) -> Signal:
    """Return the signal of a curve that is the same in all groups."""
    step, cut = batch.grid.step, _cut(batch)
    unchecked = from_curve(batch, curve, "tau", key, ANYTHING)
    level = tails.size_at(unchecked, np.full((1, 1), cut.max_age))[:, 0]
    if level.any() and not unchecked.breaks.size:
        peak = tails.size_at(unchecked, tails.probe_ages(batch, cut)).max(axis=1)
        level = np.where(level > _NO_LEVEL * peak, level, 0)
    cells = _cells(batch, unchecked + constant(-level), key)
    difference = from_curve(batch, curve, "tau", key).between(0, cells * step) + constant(-level)
    profile = delays.ending(batch, difference, cells)
    edges = np.arange(profile.cells)[None]
    values = difference.at(edges * step + SAME_TIME) * (edges < cells[:, None])
    return Signal(level[:, None], profile, Profile.of(values[:, None, :, None] * [step, 0, 0, 0], batch.grid))


def signal_of(batch: Batch, curves: GroupCurve, key: str) -> Signal:
    """Return the signal of a curve in age, or of one for each group."""
    signals = map_sharing(lambda curve: _signal_of_one(batch, curve, key), curves_in(curves))
    return Signal(
        level=stack([signal.level[:, 0] for signal in signals], axis=1),
        difference=in_rows([signal.difference for signal in signals]),
        at_edges=in_rows([signal.at_edges for signal in signals]),
    )
