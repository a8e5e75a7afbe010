"""Outcomes whose flows in and out depend on time as well as age: Peterson and Adhikari's eqs. 12 and 13."""

import numpy as np

from ensemble.model import delays, surfaces, tails
from ensemble.model.batch import PROBABILITY, Array, Batch, stack
from ensemble.model.curves import ONE, over_steps
from ensemble.model.profiles import Profile
from ensemble.model.surfaces import Term
from ensemble.model.trajectory import Trajectory
from ensemble.status import Status
from kernels import history
from kernels.lanes import WIDTH
from kernels.packed import blocks_for


class Filter:
    """The share Phi(t, tau) of each cohort that is in the outcome. Before day 0, the flows are those of day 0."""

    def __init__(self, batch: Batch, name: str) -> None:
        self.batch, self.key, outcome = batch, f"outcomes.{name}", batch.spec.outcomes[name]
        self.share = batch.numbers(outcome.probability, f"{self.key}.probability", PROBABILITY)[:, None]
        self.quasi_static = outcome.quasi_static
        flows = {f"{self.key}.{key}": getattr(outcome, key) for key in outcome.given("flow_in", "flow_out")}
        cut = batch.grid.outcome_cut
        ends = {key: tails.support(batch, surfaces.envelope(batch, curve, key), cut) for key, curve in flows.items()}
        lengths = [tails.cells_until(batch, end, key, cut) for key, end in ends.items()]
        self.ages: Profile = delays.ending(batch, ONE, stack(lengths, axis=0).max(axis=0))
        self.inflow, self.outflow, *_ = [
            *(surfaces.terms(batch, curve, key, self.ages) for key, curve in flows.items()),
            [],
        ]

    def series(self, trajectory: Trajectory) -> tuple[Array, Array]:
        """(member, time, group): those in the outcome, and entries since the previous time."""
        entries = self._flow(trajectory, self.inflow)
        if self.quasi_static:
            inside = self._steady(trajectory, self.batch.grid.times)
        else:
            inside = self._steady(trajectory, np.zeros(1)) + np.cumsum(
                entries - self._flow(trajectory, self.outflow), axis=1
            )
        if not self.outflow and not self.quasi_static:
            inside = inside - inside[:, :1]  # final, like an outcome with neither stay nor leave
        else:
            scale = np.maximum(inside.max(axis=1, keepdims=True), entries.max(axis=1, keepdims=True))
            self.batch.require(
                inside >= -0.01 * scale,
                Status.BAD_DELAY,
                f"{self.key}.flow_out",
                "takes out more than flow_in has put in",
            )
        return self.share * inside, self.share * entries

    def _flow(self, trajectory: Trajectory, terms: list[Term]) -> Array:
        batch, grid = self.batch, self.batch.grid
        blocks, total = blocks_for(batch.size), np.zeros((batch.size, len(grid.times), batch.groups))
        for term in terms:
            out = np.empty((blocks * WIDTH, grid.steps, batch.groups))
            weights, factor = (
                term.profile.lag_weights().spread(blocks, grid.steps),
                over_steps(term.time, grid),
            )
            history.flow(trajectory.state.cohorts, weights, batch.pack(factor), trajectory.past, out)
            total[:, 1:] += np.add.reduceat(out[: batch.size], grid.edges[:-1], axis=1)
        return total

    def _steady(self, trajectory: Trajectory, times: Array) -> Array:
        """The outcome were each time's flows to have held for ever: all who would pass in, less those yet to."""
        batch, blocks = self.batch, blocks_for(self.batch.size)
        edges = batch.grid.edges[: len(times)] + trajectory.past
        total, net = np.zeros((batch.size, len(times), batch.groups)), np.zeros((1, 1, 1))
        for sign, term in [(1, term) for term in self.inflow] + [(-1, term) for term in self.outflow]:
            profile, scale = (term.at(times), 1.0) if term.at else (term.profile, term.time.at(times[None])[..., None])
            out = np.empty((blocks * WIDTH, len(times), batch.groups))
            history.count_varying(
                trajectory.state.cohorts, profile.survival.edge_weights().spread(blocks, len(times)), edges, out
            )
            total -= sign * scale * out[: batch.size]
            net = net + sign * term.masses(times)
        # Of those who entered for good before day 0, count the ones young enough to have a flow.
        return total + net * (
            trajectory.count(self.ages, edges[:1]) + np.cumsum(trajectory.infections(False), axis=1)[:, : len(times)]
        )
