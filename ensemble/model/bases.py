"""Trajectories of the schemes that carry their own picture of the infected: SIkR stages, and Legendre modes.

The infected, the stages and the cube are read from that picture, faults and all. Outcomes come from the infections.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import NDArray

from ensemble.model.batch import Array, Batch
from ensemble.model.grid import tau_step
from ensemble.model.profiles import Profile
from ensemble.model.trajectory import Trajectory
from kernels.packed import Packed, empty, unpack

DEFAULT_MODES = 24


class OwnProfile(Trajectory, ABC):
    """`kept` (time, group, k) holds the scheme's state at each output time."""

    size: int

    @cached_property
    def cells(self) -> int:
        return self.batch.grid.cells(self.batch.grid.plan.period)

    @cached_property
    def kept(self) -> Packed:
        return empty(self.batch.size, len(self.edges), self.batch.groups, self.size)

    @abstractmethod
    def from_cohorts(self, by_age: Array) -> Array:
        """(member, group, cell, 2) -> (member, group, k)"""

    @abstractmethod
    def weights(self, delay: Profile) -> Array:
        """(member, group, k): what each part of the state adds to the count of those still in a delay."""

    def moments(self, profile: Profile) -> Array:
        found = profile.array()[:, :, : self.cells]
        return np.pad(found, [(0, 0), (0, 0), (0, self.cells - found.shape[2]), (0, 0)])

    def first_state(self) -> Array:
        last_period = Packed(self.state.cohorts.array[:, :, self.past - self.cells : self.past])
        return self.from_cohorts(unpack(last_period, self.batch.size)[:, :, ::-1])

    @cached_property
    def states(self) -> Array:
        return unpack(self.kept, self.batch.size)

    def _can_pool(self, of_disease: bool) -> bool:
        return not of_disease

    def _by_group(self, delay: Profile, of_disease: bool) -> Array:
        if not of_disease:
            return super()._by_group(delay, of_disease)
        return (self.states * self.weights(delay)[:, None]).sum(axis=-1)

    def at_start(self, delay: Profile) -> Array:
        return (self.first_state() * self.weights(delay)).sum(axis=-1)

    def _bins(self, bins: int) -> list[slice]:
        width = self.batch.grid.cells(tau_step(self.batch.spec))
        return [slice(a * width, (a + 1) * width if a < bins - 1 else None) for a in range(bins)]


class Stages(OwnProfile):
    """People in each of a chain of stages. Those removed at the ages of a stage leave it by its exit (eq. 28)."""

    def __init__(self, batch: Batch, past: int, thinning: bool) -> None:
        super().__init__(batch, past, thinning)
        self.width = batch.grid.cells(batch.grid.plan.step)
        self.size = self.cells // self.width

    def by_stage(self, values: Array) -> Array:
        return values.reshape(*values.shape[:2], self.size, self.width).sum(axis=-1)

    def from_cohorts(self, by_age: Array) -> Array:
        return self.by_stage(by_age[..., 0])

    def weights(self, delay: Profile) -> Array:
        mass = self.by_stage(self.moments(delay)[..., 0])
        return np.cumsum(mass[..., ::-1], axis=-1)[..., ::-1]

    def cube(self, delay: Profile, out: NDArray[Any]) -> None:
        people = (self.states * self.weights(delay)[:, None])[: len(out)]
        stage = np.arange(self.cells) // self.width
        for a, cells in enumerate(self._bins(out.shape[-1])):
            stages, overlap = np.unique(stage[cells], return_counts=True)
            out[..., a] = (people[..., stages] * overlap).sum(axis=-1) / (self.width * tau_step(self.batch.spec))


class Legendre(OwnProfile):
    """The coefficients of j(t - tau) in Legendre polynomials over the infectious period."""

    def __init__(self, batch: Batch, past: int, thinning: bool) -> None:
        super().__init__(batch, past, thinning)
        self.size = batch.spec.solver.modes or DEFAULT_MODES

    @cached_property
    def basis(self) -> Array:
        """(cell, 4, mode): each mode within each cell, as a cubic in that cell's own Legendre polynomials."""
        nodes, weights = leggauss(self.size // 2 + 2)
        position = (2 * np.arange(self.cells)[:, None] + 1 + nodes) / self.cells - 1
        return np.einsum(
            "cik,ip->cpk", legvander(position, self.size - 1), legvander(nodes, 3) * np.outer(weights / 2, [1, 3, 5, 7])
        )

    @cached_property
    def projection(self) -> Array:
        """(cell, 2, mode), from the cohorts of the last period."""
        norm = (2 * np.arange(self.size) + 1) / (self.cells * self.batch.grid.step)
        return np.ascontiguousarray(self.basis[:, :2] * np.array([1, -1 / 3])[:, None] * norm)

    def from_cohorts(self, by_age: Array) -> Array:
        return _contract(by_age, self.projection)

    def integrals(self, profile: Profile) -> Array:
        """(member, group, mode): of a profile times each mode."""
        return _contract(self.moments(profile), self.basis)

    def weights(self, delay: Profile) -> Array:
        return self.integrals(delay.survival)

    def cube(self, delay: Profile, out: NDArray[Any]) -> None:
        moments, states = self.moments(delay.survival)[: len(out)], self.states[: len(out)]
        for a, cells in enumerate(self._bins(out.shape[-1])):
            weights = _contract(moments[:, :, cells], self.basis[cells])
            out[..., a] = (states * weights[:, None]).sum(axis=-1) / tau_step(self.batch.spec)


def _contract(values: Array, basis: Array) -> Array:
    """(member, group, cell, p) with (cell, p, mode), by sums whose order does not depend on the batch."""
    flat = values.reshape(*values.shape[:2], -1)
    return np.stack([(flat * basis[..., k].ravel()).sum(axis=-1) for k in range(basis.shape[-1])], axis=-1)
