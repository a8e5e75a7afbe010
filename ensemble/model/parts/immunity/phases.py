"""An Erlang exit from a class of immunity, as a chain of up to four phases. That is exact, and needs no cells of time.

Arrays are (member, group, ...), and a last axis of 4 is the phase. An `elapsed` time is a share of one step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model.batch import Array, stack
from ensemble.model.parts.immunity.cells import LINE_WEIGHTS, STEP_POINTS, SumWeights, Weights, outflow_of
from ensemble.study.values.delays import Distribution
from kernels.parts.linear import EDGE, MEAN

_MOST_PHASES = 4


def phases_of(delay: Distribution) -> int | None:
    """Return how many phases a delay has, if it is Erlang in every member and has few enough."""
    shape = delay.form.erlang_shape and delay.worked_out(delay.form.erlang_shape)
    if isinstance(shape, float) and shape in range(1, _MOST_PHASES + 1):
        return int(shape)
    return None


def _weighted_sum(weights: Array, values: list[Array]) -> Array:
    """Return the weighted sum of some arrays, in a fixed order so that a member's bits do not depend on its batch."""
    return sum((weight * value for weight, value in zip(weights, values, strict=True)), np.zeros(1))


@dataclass(frozen=True)
class Chain:
    """The Erlang phases through which some of a class's people pass on their way to one exit."""

    share: Array  # (member, group): of those who enter the class
    phases: int
    rate: Array  # (member, group): of leaving a phase, per step

    def moved(self, steps: Array | float) -> Array:
        """Return the chances (member, group, 4) of being 0 to 3 phases on after so many steps, and not yet gone."""
        expected = self.rate * steps
        chances = np.zeros((*expected.shape, _MOST_PHASES))
        chance = np.exp(-expected)
        for moves in range(self.phases):
            chances[..., moves] = chance
            chance = chance * expected / (moves + 1)
        return chances

    def _still_there(self, elapsed: float) -> Array:
        """Return the share (member, group, phase) of each phase's people that is left after a share of a step."""
        within = np.cumsum(self.moved(elapsed), axis=-1)[..., : self.phases]
        shares = np.zeros((*within.shape[:2], _MOST_PHASES))
        shares[..., : self.phases] = within[..., ::-1]
        return shares

    def _entered(self, elapsed: float) -> Array:
        """Return (member, group, 2, phase): where a step's entries are after the share `elapsed` of it.

        The axis of 2 is for a unit of the entries' mean, and of their slope.
        """
        phases = np.zeros(1)
        for entry, weight in zip(elapsed * STEP_POINTS, LINE_WEIGHTS[MEAN], strict=True):
            line_at_entry = np.array([[1], [2 * entry - 1]])
            phases = phases + self.moved(elapsed - entry)[..., None, :] * (elapsed * weight * line_at_entry)
        return self.share[..., None, None] * phases

    def _people_at(self, elapsed: float) -> Weights:
        """Return the weights that count the people in the chain after the share `elapsed` of a step."""
        return Weights(self._still_there(elapsed)[:, :, None], np.cumsum(self._entered(elapsed), axis=-1)[..., -1])

    @cached_property
    def people(self) -> SumWeights:
        """The weights that count the people in the chain."""
        at_points = [self._people_at(elapsed) for elapsed in STEP_POINTS]
        nodes = [_weighted_sum(row, [weights.nodes for weights in at_points]) for row in LINE_WEIGHTS]
        entries = [_weighted_sum(row, [weights.entries for weights in at_points]) for row in LINE_WEIGHTS]
        at_start = self._still_there(0.0)[:, :, None]
        return SumWeights(stack([*nodes, at_start], axis=3), stack(entries, axis=2))

    @property
    def outflow(self) -> SumWeights:
        """The weights that give the flow out of the chain's last phase."""
        nodes, entries = self.people
        mean = Weights(nodes[:, :, :, MEAN], entries[:, :, MEAN])
        return outflow_of(nodes[:, :, :, EDGE], mean, self._people_at(1.0), self.share)

    @property
    def step(self) -> Array:
        """The chain's part (member, group, 1, 4, phase) of the kernel's `Residence.phases`."""
        by_mean, by_slope = np.moveaxis(self._entered(1.0), 2, 0)
        at_time_0 = self.share[..., None] * self.moved(0.0)
        return stack([by_mean, by_slope, at_time_0, self.moved(1.0)], axis=2)[:, :, None]
