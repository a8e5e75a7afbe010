"""A solved batch's infections, and the sums over them from which every output comes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Array, Batch
from ensemble.model.course import Passage
from ensemble.model.grid import tau_step
from ensemble.model.profiles import Profile
from kernels import history
from kernels.lanes import WIDTH
from kernels.packed import Packed, blocks_for, empty, zeros
from kernels.problem import State


class Trajectory:
    """Counts are (member, time, group). `pooled` ones have a single group: the sum, found at the cost of one."""

    def __init__(self, batch: Batch, past: int, thinning: bool) -> None:
        self.batch, self.past, self.edges = batch, past, batch.grid.edges + past
        size, groups, steps = batch.size, batch.groups, batch.grid.steps
        absent = zeros(size, steps + 1 if thinning else 1, groups)
        self.state = State(empty(size, groups, past + steps, 2), empty(size, steps + 1, groups), absent, zeros(size, 1))
        self._known: dict[Any, Any] = {}

    def _out(self, cohorts: Packed, edges: NDArray[np.int64]) -> Array:
        return np.empty((cohorts.shape[0] * WIDTH, len(edges), cohorts.shape[1]))

    def count(self, profile: Profile, edges: NDArray[np.int64], cohorts: Packed | None = None) -> Array:
        """The convolution of a profile with the infections."""
        cohorts = cohorts or self.state.cohorts
        out = self._out(cohorts, edges)
        history.count(cohorts, profile.edge_weights().spread(*cohorts.shape[:2]), edges, out)
        return out[: self.batch.size]

    def _pooled(self, share: Array) -> tuple[Array, Packed]:
        """A scale, and cohorts of one group: their product is the sum over groups of share times infections."""
        scale, weights = (share, np.ones((1, 1))) if share.shape[1] == 1 else (np.ones((1, 1)), share)
        key = weights.tobytes()
        if key not in self._known:
            self._known[key] = zeros(self.batch.size, 1, self.state.cohorts.shape[2], 2)
            history.pool(self.state.cohorts, self.batch.pack(weights, self.batch.groups), self._known[key])
        return scale[:, None], self._known[key]

    def infections(self, pooled: bool, share: Array | None = None) -> Array:
        """A share of the infections since the previous time."""
        if pooled:
            scale, cohorts = self._pooled(np.ones((1, 1)) if share is None else share)
            return scale * self._infections(cohorts)
        return self._infections(self.state.cohorts) if share is None else share[:, None] * self.infections(False)

    def _infections(self, cohorts: Packed) -> Array:
        if cohorts not in self._known:
            history.infections(cohorts, self.edges, out := self._out(cohorts, self.edges))
            self._known[cohorts] = out[: self.batch.size]
        return self._known[cohorts]

    def waiting(self, passage: Passage, pooled: bool, of_disease: bool) -> Array:
        """Those who will make a passage and have not yet."""
        if passage.delay is None:
            return np.zeros((1, len(self.edges), 1))
        if (passage, pooled) not in self._known:
            if not pooled:
                found = self._by_group(passage.delay, of_disease)
                if np.any(passage.share != 1):
                    found *= passage.share[:, None]
            elif passage.delay.rows == 1 and self._can_pool(of_disease):
                scale, cohorts = self._pooled(passage.share)
                found = scale * self.count(passage.delay.survival, self.edges, cohorts)
            else:
                found = self.waiting(passage, False, of_disease).sum(axis=2, keepdims=True)
            self._known[passage, pooled] = found
        return self._known[passage, pooled]

    # The schemes that keep their own profile of the infected override the rest.

    def _can_pool(self, of_disease: bool) -> bool:
        return True

    def _by_group(self, delay: Profile, of_disease: bool) -> Array:
        return self.count(delay.survival, self.edges)

    def at_start(self, delay: Profile) -> Array:
        """(member, group): those still in a delay at time 0."""
        return self.count(delay.survival, self.edges[:1])[:, 0]

    def cube(self, delay: Profile, out: NDArray[Any]) -> None:
        """Fill (member, time, group, tau) with those still in a delay, for the first members of the batch."""
        width, blocks = tau_step(self.batch.spec), blocks_for(len(out))
        weights = delay.survival.edge_weights()
        weights.array /= width
        cohorts, weights = Packed(self.state.cohorts.array[:blocks]), Packed(weights.array[:blocks])
        fill = history.cube32 if out.dtype == np.float32 else history.cube64
        fill(
            cohorts,
            weights.spread(blocks, self.batch.groups),
            self.edges,
            self.batch.grid.cells(width),
            empty(1, out.shape[-1]),
            out,
        )
