"""Outcomes whose flows in and out depend on time as well as age: Peterson and Adhikari's eqs. 12 and 13."""

from dataclasses import dataclass

import numpy as np

from ensemble.model.batch import PROBABILITY, Array, Batch, stack
from ensemble.model.weights import delays, surfaces, tails
from ensemble.model.weights.curves import ONE
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.profiles import Profile
from ensemble.model.weights.surfaces import Term
from ensemble.status import Status
from kernels.readout import flows as kernel
from kernels.vectors.packed import Packed, empty, unpack


@dataclass(frozen=True)
class Flows:
    """The share of each cohort that is in the outcome. Before day 0, the flows are those of day 0."""

    batch: Batch
    name: str
    share: Array  # (member, group)
    ages: Profile  # 1 wherever there is a flow
    inflow: list[Term]
    outflow: list[Term]

    def series(self, cohorts: Packed) -> tuple[Array, Array]:
        """Return the outcome's people and their entries since the previous output, before `share` is applied.

        Both are (member, time, group). `cohorts` (group, past + step, 2) are the solved infections.
        """
        entries = self._flow(cohorts, self.inflow)
        if self.batch.spec.outcomes[self.name].quasi_static:
            inside = self._steady(cohorts, self.batch.grid.times)
        else:
            net = np.cumsum(entries - self._flow(cohorts, self.outflow), axis=1)
            if not self.outflow:
                return net, entries  # final, like an outcome with neither stay nor leave
            inside = self._steady(cohorts, np.zeros(1)) + net
        scale = np.maximum(inside.max(axis=1, keepdims=True), entries.max(axis=1, keepdims=True))
        cause = "takes out more than flow_in has put in"
        self.batch.require(inside >= -0.01 * scale, Status.BAD_DELAY, f"outcomes.{self.name}.flow_out", cause)
        return inside, entries

    def _flow(self, cohorts: Packed, terms: list[Term]) -> Array:
        """Return (member, time, group): those of the `cohorts` whom a flow's terms move since the previous output."""
        batch, grid = self.batch, self.batch.grid
        past_steps = cohorts.shape[2] - grid.steps
        total = np.zeros((batch.size, len(grid.times), batch.groups))
        by_step = empty(batch.size, grid.steps, batch.groups)
        for term in terms:
            weights = term.profile.lag_weights().spread(cohorts.shape[0], grid.steps)
            kernel.flow(cohorts, weights, batch.pack(over_steps(term.time, grid)), past_steps, by_step)
            total[:, 1:] += np.add.reduceat(unpack(by_step, batch.size), grid.edges[:-1], axis=1)
        return total

    def _count(self, cohorts: Packed, profile: Profile, times: int) -> Array:
        """Return (member, time, group): the cohorts' convolution with a profile, at the first so many output times.

        The profile has a row for each of those times, or one for all.
        """
        batch = self.batch
        counts = empty(batch.size, times, batch.groups)
        edges = batch.grid.edges[:times] + cohorts.shape[2] - batch.grid.steps
        kernel.count(cohorts, profile.edge_weights().spread(*counts.shape[:2]), edges, counts)
        return unpack(counts, batch.size)

    def _steady(self, cohorts: Packed, times: Array) -> Array:
        """Return the outcome's people (member, time, group) at the first outputs, had each one's flows always held.

        They are all who would ever pass in, net of those who would pass out, less those yet to do so.
        """
        batch, grid = self.batch, self.batch.grid
        yet_to = net = np.zeros((1, 1, 1))
        for sign, term in [(1, term) for term in self.inflow] + [(-1, term) for term in self.outflow]:
            profile, scale = (term.at(times), 1.0) if term.at else (term.profile, term.time.at(times[None])[..., None])
            yet_to = yet_to + sign * scale * self._count(cohorts, profile.survival, len(times))
            net = net + sign * term.masses(times)
        infections = unpack(cohorts, batch.size)[:, :, -grid.steps :, 0].swapaxes(1, 2)
        since_start = np.pad(np.cumsum(infections, axis=1), [(0, 0), (1, 0), (0, 0)])[:, grid.edges[: len(times)]]
        # Of those who entered for good before day 0, count the ones young enough to have a flow.
        return net * (self._count(cohorts, self.ages, 1) + since_start) - yet_to


def flows_of(batch: Batch) -> dict[str, Flows]:
    return {name: _flows(batch, name) for name, outcome in batch.spec.outcomes.items() if outcome.flow_in is not None}


def _flows(batch: Batch, name: str) -> Flows:
    outcome, cut = batch.spec.outcomes[name], batch.grid.outcome_cut
    share = batch.numbers(outcome.probability, f"outcomes.{name}.probability", PROBABILITY)  # type: ignore[arg-type]
    curves = {f"outcomes.{name}.{key}": getattr(outcome, key) for key in outcome.given("flow_in", "flow_out")}
    ends = {key: tails.support(batch, surfaces.envelope(batch, curve, key), cut) for key, curve in curves.items()}
    lengths = [tails.cells_until(batch, end, key, cut) for key, end in ends.items()]
    ages = delays.ending(batch, ONE, stack(lengths, axis=0).max(axis=0))
    inflow, *outflow = (surfaces.terms(batch, curve, key, ages) for key, curve in curves.items())
    return Flows(batch, name, share, ages, inflow, outflow[0] if outflow else [])
