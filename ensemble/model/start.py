"""The level of transmission, the growing mode, and the infections before time 0."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model import delays
from ensemble.model.batch import POSITIVE, Array, Batch, reciprocal
from ensemble.model.course import Course
from ensemble.model.curves import Function, from_curve, over_steps
from ensemble.model.grid import LARGEST_TAIL
from ensemble.model.transmission import Transmission
from ensemble.status import Status
from kernels import profiles, spectrum
from kernels.packed import Packed, blocks_for, empty, unpack

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class Start:
    batch: Batch
    course: Course
    transmission: Transmission

    def next_generation(self, susceptible: Array) -> Array:
        """(member, group, group), for b = 1 and before the integral of A."""
        t = self.transmission
        return (t.susceptibility * susceptible)[..., None] * t.contacts.sum(axis=1) * reciprocal(t.population)[:, None]

    @cached_property
    def _infectiousness(self) -> Packed:
        return self.course.infectiousness.moments.spread(blocks_for(self.batch.size), self.batch.groups)

    def radius(self, susceptible: Array, rate: Array | None = None) -> Array:
        """The spectral radius for b = 1, with A discounted at a growth rate."""
        batch, out = self.batch, empty(self.batch.size)
        decay = batch.pack(np.zeros(1) if rate is None else rate * batch.grid.step)
        room = spectrum.perron_for(batch.size, batch.groups)
        spectrum.discounted_radius(
            batch.pack(self.next_generation(susceptible)), self._infectiousness, decay, room, out
        )
        return unpack(out, batch.size)

    @cached_property
    def uninfected(self) -> Array:
        return self.transmission.population - self.transmission.immune

    @cached_property
    def level(self) -> Array:
        """b. Under a given R(t) it is 1, and the kernel finds the rest."""
        batch, disease, everyone = self.batch, self.batch.spec.disease, self.transmission.population
        if disease.transmissibility is not None:
            return batch.number(disease.transmissibility, "disease.transmissibility")
        if disease.r0 is not None:
            key, target, radius = "disease.r0", batch.number(disease.r0, "disease.r0"), self.radius(everyone)
        elif disease.doubling_time is not None:
            key, target = "disease.doubling_time", np.ones(1)
            radius = self.radius(everyone, np.log(2) / batch.number(disease.doubling_time, key, POSITIVE))
        else:
            return np.ones(1)
        cure = (
            "cannot be reached, as no infection leads to another; check the contacts, susceptibility and infectiousness"
        )
        batch.require(radius > 1e-80, Status.BAD_NUMBER, key, cure)
        return target / radius

    @cached_property
    def level_at_start(self) -> Array:
        level = self.level * self.transmission.modulation.at(np.zeros((1, 1)))[:, 0]
        return (
            level if self.batch.spec.disease.r_effective is None else level * reciprocal(self.radius(self.uninfected))
        )

    def mode(self, lowest: float = 0.0) -> tuple[Array, Array]:
        """The growth rate (member), no lower than `lowest`, and each group's share of infections on that mode."""
        batch, step = self.batch, self.batch.grid.step
        matrix = self.next_generation(self.uninfected) * np.maximum(self.level_at_start, 1e-30)[:, None, None]
        room, decay = spectrum.perron_for(batch.size, batch.groups), empty(batch.size)
        spectrum.growth(batch.pack(matrix), self._infectiousness, lowest * step, room, decay)
        shares = unpack(room.vector, batch.size) * (self.uninfected > 0)
        shares[shares < 1e-11] = 0  # what the iteration leaves in groups that the mode does not reach
        return unpack(decay, batch.size) / step, shares * reciprocal(shares.sum(axis=1, keepdims=True))

    def fill_past(self, cohorts: Packed, past: int) -> None:
        """Fill the cohorts before time 0. For `initial.infected` they are on the mode but not yet scaled."""
        batch, initial, step = self.batch, self.batch.spec.initial, self.batch.grid.step
        if initial is None:
            cohorts.array[:, :, :past] = 0
        elif initial.history is None and initial.density is None:
            rate, shares = self.mode()
            if initial.incidence is not None:
                shares = shares * batch.number(initial.incidence, "initial.incidence")[:, None]
            last = step * _WEIGHTS / 2 * np.exp(rate[:, None] * step * (_NODES - 1) / 2)
            shape = np.stack([last.sum(axis=1), 3 * (last * _NODES).sum(axis=1)], axis=1)
            profiles.exponential_past(
                batch.pack(shares), batch.pack(np.exp(-rate * step)), batch.pack(shape), past, cohorts
            )
        else:
            by_age = self._from_density(past) if initial.history is None else self._from_history(past)
            people = self.transmission.population
            shares = people / people.sum(axis=1, keepdims=True)
            cohorts.array[:, :, :past] = batch.pack(shares[..., None, None] * by_age[:, :, ::-1]).array

    def _from_history(self, past: int) -> Array:
        """(member, 1, age cell, 2)"""
        initial, step = self.batch.spec.initial, self.batch.grid.step
        assert initial is not None and initial.history is not None
        history = from_curve(self.batch, initial.history, "t", "initial.history")
        by_age = Function(lambda age: history.at(-age), history.degree, -history.breaks)
        return over_steps(by_age, self.batch.grid, past)[:, None] * [step, -step]

    def _from_density(self, past: int) -> Array:
        """(member, group, age cell, 2): past infections whose survivors match the density's mass and centre."""
        batch, initial, key = self.batch, self.batch.spec.initial, "initial.density"
        assert initial is not None and initial.density is not None
        wanted = delays.bounded(batch, initial.density, key).array()
        survival = self.course.removal.survival.array() / batch.grid.step
        cells = max(past, wanted.shape[2])
        (i0, i1, _, _), (g0, g1, g2, _) = (
            np.moveaxis(np.pad(array, [(0, 0), (0, 0), (0, cells - array.shape[2]), (0, 0)]), -1, 0)
            for array in (wanted, survival)
        )
        square = (g0 + 2 * g2) / 3  # the mean of survival times x squared
        tilt = (g0 * i1 - g1 * i0) * reciprocal(np.maximum(g0 * square - g1**2, 0.01 * g0**2))
        alive = g0 > 1e-12
        lost, total = (np.cumsum(part, axis=2)[..., -1] for part in (i0 * (g0 < LARGEST_TAIL), i0))
        cure = "has people at ages by which everyone is removed; shorten it, or lengthen the removal"
        batch.require(lost <= 1e-4 * total, Status.BAD_START, key, cure)
        return (np.stack([(i0 - g1 * tilt) * reciprocal(g0), -tilt], axis=-1) * alive[..., None])[:, :, :past]
