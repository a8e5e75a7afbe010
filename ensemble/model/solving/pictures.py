"""The schemes that carry their own picture of the infected: SIkR stages, and Legendre modes.

The infected, the stages and the cube are read from that picture, faults and all. Outcomes come from the infections.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from ensemble.model.batch import Array, Batch
from ensemble.model.grid import tau_step
from ensemble.model.parts.start import Past
from ensemble.model.weights.profiles import Profile
from kernels.vectors.packed import Packed, empty, unpack

DEFAULT_MODES = 24


class Picture(ABC):
    def __init__(self, batch: Batch) -> None:
        self.batch, self.cells = batch, batch.grid.cells(batch.grid.plan.period)

    @property
    @abstractmethod
    def size(self) -> int:
        """How many numbers describe a group's infected."""

    @cached_property
    def kept(self) -> Packed:
        """(time, group, k): the scheme's state at each output time."""
        return empty(self.batch.size, len(self.batch.grid.times), self.batch.groups, self.size)

    @abstractmethod
    def cube(self, delay: Profile) -> Array:
        """(member, time, group, tau), once solved."""

    @abstractmethod
    def from_cohorts(self, by_age: Array) -> Array:
        """(member, group, cell, 2) -> (member, group, k)"""

    @abstractmethod
    def weights(self, delay: Profile) -> Array:
        """(member, group, k): what each part of the state adds to the count of those still in a delay."""

    def moments(self, profile: Profile) -> Array:
        found = profile.array()[:, :, : self.cells]
        return np.pad(found, [(0, 0), (0, 0), (0, self.cells - found.shape[2]), (0, 0)])

    def at_start(self, past: Past, delay: Profile) -> Array:
        """(member, group): those still in a delay at time 0."""
        return (self.from_cohorts(past.by_age(self.cells)) * self.weights(delay)).sum(axis=-1)

    def begin(self, past: Past) -> None:
        self.kept.array[:, 0] = self.batch.pack(self.from_cohorts(past.by_age(self.cells))).array

    @cached_property
    def states(self) -> Array:
        return unpack(self.kept, self.batch.size)

    def waiting(self, delay: Profile) -> Array:
        """(member, time, group): those still in a delay, once solved."""
        return (self.states * self.weights(delay)[:, None]).sum(axis=-1)

    def bins(self) -> list[slice]:
        """The cells in each of the cube's bins."""
        width, count = self.batch.grid.cells(tau_step(self.batch.spec)), self.batch.grid.plan.bins
        return [slice(a * width, (a + 1) * width if a < count - 1 else None) for a in range(count)]


class Stages(Picture):
    """People in each of a chain of stages. Those removed at the ages of a stage leave it by its exit (eq. 28)."""

    @property
    def width(self) -> int:
        return self.batch.grid.cells(self.batch.grid.plan.step)

    @property
    def size(self) -> int:
        return self.cells // self.width

    def by_stage(self, values: Array) -> Array:
        return values.reshape(*values.shape[:2], self.size, self.width).sum(axis=-1)

    def from_cohorts(self, by_age: Array) -> Array:
        return self.by_stage(by_age[..., 0])

    def weights(self, delay: Profile) -> Array:
        mass = self.by_stage(self.moments(delay)[..., 0])
        return np.cumsum(mass[..., ::-1], axis=-1)[..., ::-1]

    def cube(self, delay: Profile) -> Array:
        people, found = self.states * self.weights(delay)[:, None], []
        for cells in self.bins():
            stages, overlap = np.unique((np.arange(self.cells) // self.width)[cells], return_counts=True)
            found.append((people[..., stages] * overlap).sum(axis=-1))
        return np.stack(found, axis=-1) / (self.width * tau_step(self.batch.spec))


class Legendre(Picture):
    """The coefficients of j(t - tau) in Legendre polynomials over the infectious period."""

    @property
    def size(self) -> int:
        return self.batch.spec.solver.modes or DEFAULT_MODES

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

    def cube(self, delay: Profile) -> Array:
        moments = self.moments(delay.survival)
        weights = [_contract(moments[:, :, cells], self.basis[cells]) for cells in self.bins()]
        return np.stack([(self.states * w[:, None]).sum(axis=-1) for w in weights], axis=-1) / tau_step(self.batch.spec)


def _contract(values: Array, basis: Array) -> Array:
    """(member, group, cell, p) with (cell, p, mode), by sums whose order does not depend on the batch."""
    flat = values.reshape(*values.shape[:2], values.shape[2] * values.shape[3])
    return np.stack([(flat * basis[..., k].ravel()).sum(axis=-1) for k in range(basis.shape[-1])], axis=-1)
