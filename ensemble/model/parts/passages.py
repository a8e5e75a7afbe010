"""Stages, removal and outcomes all reduce to passages: who passes from one compartment to the next, and at what age."""

from dataclasses import dataclass, field

import numpy as np

from ensemble.model.batch import Array, reciprocal
from ensemble.model.weights.profiles import Profile
from kernels.parts.state import INFECTIONS

# Arrays (member, group) that all members and groups share.
EVERYONE = np.ones((1, 1))
NOBODY = np.zeros((1, 1))


@dataclass(frozen=True, eq=False)
class Passage:
    """A move from one compartment to the next, which some of a plane's cohorts make."""

    share: Array  # (member, group)
    delay: Profile | None  # the density of the infection age at which they make it; None is at once
    plane: int = INFECTIONS

    def of_plane(self, plane: int, is_impulse: bool) -> "Passage":
        """Return the same passage for another plane. An impulse is those who are infected exactly at time 0."""
        return Passage(self.share, self.delay.at_cell_ends if is_impulse and self.delay else self.delay, plane)


@dataclass
class Compartment:
    """A compartment holds those yet to leave it, less those yet to enter. One that nobody leaves starts empty."""

    entering: list[Passage] = field(default_factory=list)
    leaving: list[Passage] = field(default_factory=list)

    def __add__(self, other: "Compartment") -> "Compartment":
        return Compartment(self.entering + other.entering, self.leaving + other.leaving)

    def balance(self) -> list[tuple[float, Passage]]:
        """Return each passage with a sign: those who wait to leave add to the count, and those to enter take away."""
        return [(1.0, passage) for passage in self.leaving] + [(-1.0, passage) for passage in self.entering]

    def occupancy(self) -> list[tuple[Array, Profile]]:
        """Return scales (member, group) and profiles, whose sum is the share of a cohort that is inside, by age."""
        return [(sign * passage.share, passage.delay.survival) for sign, passage in self.balance() if passage.delay]


def merged(passages: list[Passage]) -> Passage:
    """Return several passages of one plane as one."""
    if len(passages) == 1:
        return passages[0]
    total = sum((passage.share for passage in passages), NOBODY)
    parts = [(passage.share * reciprocal(total), passage.delay) for passage in passages if passage.delay]
    return Passage(total, Profile.sum(parts), passages[0].plane)
