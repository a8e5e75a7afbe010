"""All-or-nothing doses whose efficacy differs by strain.

A dose that protects someone against one strain also does against each for which its efficacy is higher. So there is a
class for each number of strains, from 1 to all, whose people are immune to that many of the easiest.
"""

import numpy as np

from ensemble.model.batch import PROBABILITY, Array, Batch, reciprocal, stack
from ensemble.study.spec import Spec
from ensemble.study.values.group_curves import ByStrain, of_each_strain


def partly_protected(spec: Spec) -> dict[str, tuple[str, int]]:
    """Return each such class, with its campaign and the number of strains that it is immune to."""
    return {
        f".{name} against {count}": (name, count)
        for name, campaign in spec.interventions.items()
        if isinstance(campaign.efficacy, ByStrain)
        for count in range(1, len(spec.strains) + 1)
    }


def efficacies(batch: Batch, campaign: str) -> Array:
    """Return (member, group, strain)."""
    written = of_each_strain(batch.spec.interventions[campaign].efficacy)
    by_strain = stack([batch.numbers(value, f"interventions.{campaign}.efficacy", PROBABILITY) for value in written], 2)
    return np.broadcast_to(by_strain, (len(by_strain), batch.groups, len(written)))


def is_immune(batch: Batch, name: str) -> Array:
    """Return (member, group, strain): 1 where the people of one of these classes are immune, and else 0."""
    campaign, count = partly_protected(batch.spec)[name]
    ranks = np.argsort(np.argsort(-efficacies(batch, campaign), axis=2, kind="stable"), axis=2)
    return (ranks < count).astype(float)


def portion_of_doses(batch: Batch, name: str) -> Array:
    """Return (member, group): the share of all whom a campaign protects at all that joins one of its classes."""
    campaign, count = partly_protected(batch.spec)[name]
    falling = np.pad(-np.sort(-efficacies(batch, campaign), axis=2), [(0, 0), (0, 0), (0, 1)])
    return (falling[..., count - 1] - falling[..., count]) * reciprocal(falling[..., 0])
