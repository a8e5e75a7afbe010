"""The discretisations of infection age that some schemes keep in place of cohorts: SIkR stages, and Legendre modes.

The infected, the stages of the disease and the cube are read from that state, with its errors. Outcomes come from the
infections.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from ensemble.model.batch import Array, Batch
from ensemble.model.grid import tau_step
from ensemble.model.parts.past import Past
from ensemble.model.weights.profiles import Profile
from ensemble.model.weights.tails import left_from
from kernels.vectors.packed import Packed, empty, unpack

DEFAULT_MODES = 24


class AgeDiscretisation(ABC):
    """A batch's infected over one infectious period, described by a few numbers for each group."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.cells = batch.grid.cells(batch.grid.plan.period)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of stages or modes that describe a group's infected."""

    @cached_property
    def at_outputs(self) -> Packed:
        """The scheme's state (time, group, size) at each output time, which its kernel fills in."""
        return empty(self.batch.size, len(self.batch.grid.times), self.batch.groups, self.size)

    @abstractmethod
    def cube(self, delay: Profile) -> Array:
        """Return the density (member, time, group, tau) of those still in a delay, once the batch is solved."""

    @abstractmethod
    def from_cohorts(self, by_age: Array) -> Array:
        """Return the state (member, group, size) that stands for some cohorts (member, group, cell, 2)."""

    @abstractmethod
    def weights(self, delay: Profile) -> Array:
        """Return (member, group, size): what each part of the state adds to the count of those still in a delay."""

    def moments(self, profile: Profile) -> Array:
        """Return a profile's moments (member, group, cell, 4), cut or padded to the infectious period."""
        moments = profile.array()[:, :, : self.cells]
        return np.pad(moments, [(0, 0), (0, 0), (0, self.cells - moments.shape[2]), (0, 0)])

    def at_start(self, past: Past, delay: Profile) -> Array:
        """Return the number (member, group) who are still in a delay at time 0."""
        return (self.from_cohorts(past.by_age(self.cells)) * self.weights(delay)).sum(axis=-1)

    def begin(self, past: Past) -> None:
        """Set the state at time 0 from the cohorts before it."""
        self.at_outputs.array[:, 0] = self.batch.pack(self.from_cohorts(past.by_age(self.cells))).array

    @cached_property
    def states(self) -> Array:
        """The solved state, as (member, time, group, size)."""
        return unpack(self.at_outputs, self.batch.size)

    def waiting(self, delay: Profile) -> Array:
        """Return the number (member, time, group) who are still in a delay, once the batch is solved."""
        return (self.states * self.weights(delay)[:, None]).sum(axis=-1)

    def bins(self) -> list[slice]:
        """Return the cells in each of the cube's bins. The last bin takes all the older."""
        width = self.batch.grid.cells(tau_step(self.batch.spec))
        count = self.batch.grid.plan.bins
        return [slice(index * width, (index + 1) * width if index < count - 1 else None) for index in range(count)]


class StageChain(AgeDiscretisation):
    """The people in each of a chain of stages. Those removed at a stage's ages leave by its exit (eq. 28)."""

    @property
    def width(self) -> int:
        """The number of cells in a stage."""
        return self.batch.grid.cells(self.batch.grid.plan.step)

    @property
    def size(self) -> int:
        return self.cells // self.width

    def by_stage(self, values: Array) -> Array:
        """Sum values (member, group, cell) over the cells of each stage."""
        return values.reshape(*values.shape[:2], self.size, self.width).sum(axis=-1)

    def from_cohorts(self, by_age: Array) -> Array:
        return self.by_stage(by_age[..., 0])

    def weights(self, delay: Profile) -> Array:
        return left_from(self.by_stage(self.moments(delay)[..., 0]))

    def cube(self, delay: Profile) -> Array:
        people = self.states * self.weights(delay)[:, None]
        stage_of_cell = np.arange(self.cells) // self.width
        by_bin = []
        for cells in self.bins():
            stages, overlap = np.unique(stage_of_cell[cells], return_counts=True)
            by_bin.append((people[..., stages] * overlap).sum(axis=-1))
        return np.stack(by_bin, axis=-1) / (self.width * tau_step(self.batch.spec))


class Legendre(AgeDiscretisation):
    """The coefficients of the incidence tau days ago, in Legendre polynomials of tau over the infectious period."""

    @property
    def size(self) -> int:
        return self.batch.spec.solver.modes or DEFAULT_MODES

    @cached_property
    def basis(self) -> Array:
        """The coefficients (cell, 4, mode) of each mode within each cell, in the cell's first four polynomials."""
        nodes, weights = leggauss(self.size // 2 + 2)
        position = (2 * np.arange(self.cells)[:, None] + 1 + nodes) / self.cells - 1
        modes_at_nodes = legvander(position, self.size - 1)
        to_cubic = legvander(nodes, 3) * np.outer(weights / 2, [1, 3, 5, 7])
        return np.einsum("cik,ip->cpk", modes_at_nodes, to_cubic)

    @cached_property
    def projection(self) -> Array:
        """The weights (cell, 2, mode) that give the modes from the cohorts of the last period."""
        norm = (2 * np.arange(self.size) + 1) / (self.cells * self.batch.grid.step)
        return np.ascontiguousarray(self.basis[:, :2] * np.array([1, -1 / 3])[:, None] * norm)

    def from_cohorts(self, by_age: Array) -> Array:
        return _contract(by_age, self.projection)

    def integrals(self, profile: Profile) -> Array:
        """Return the integrals (member, group, mode) of a profile times each mode."""
        return _contract(self.moments(profile), self.basis)

    def weights(self, delay: Profile) -> Array:
        return self.integrals(delay.survival)

    def cube(self, delay: Profile) -> Array:
        moments = self.moments(delay.survival)
        by_bin = []
        for cells in self.bins():
            weights = _contract(moments[:, :, cells], self.basis[cells])
            by_bin.append((self.states * weights[:, None]).sum(axis=-1))
        return np.stack(by_bin, axis=-1) / tau_step(self.batch.spec)


def _contract(values: Array, basis: Array) -> Array:
    """Contract (member, group, cell, moment) with (cell, moment, mode), by sums whose order no batch changes."""
    flat = values.reshape(*values.shape[:2], values.shape[2] * values.shape[3])
    return np.stack([(flat * basis[..., mode].ravel()).sum(axis=-1) for mode in range(basis.shape[-1])], axis=-1)
