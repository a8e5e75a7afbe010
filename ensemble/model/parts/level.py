"""The next-generation matrix: the level of transmission b that the study asks for, and the growing mode."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model.batch import POSITIVE, Array, Batch, reciprocal
from ensemble.model.parts.contacts import Contacts
from ensemble.model.parts.people import People
from ensemble.model.weights.profiles import Profile
from ensemble.status import Status
from kernels.vectors.packed import Packed, blocks_for, empty, pack, unpack
from kernels.weights import spectrum


@dataclass(frozen=True)
class Generations:
    """What one generation of infections leads to, for b = 1 and without interventions."""

    batch: Batch
    matrix: Array  # (member, group, group), before the integral of A
    infectiousness: Profile

    @classmethod
    def among(cls, batch: Batch, susceptible: Array, people: People, contacts: Contacts, a: Profile) -> "Generations":
        rows = (people.susceptibility * susceptible)[..., None]
        return cls(batch, rows * contacts.total * reciprocal(people.size)[:, None], a)

    @cached_property
    def _factored(self) -> tuple[Array, Array | None]:
        """If all groups have the same A, only the matrix's radius matters, and its leading vector is the mode."""
        if self.infectiousness.rows > 1:
            return self.matrix, None
        if self.batch.groups == 1:
            return self.matrix, np.ones((1, 1))
        if len(self.matrix) > 1:
            return _leading(self.matrix)
        return self.batch.remembered("leading", [self.matrix], lambda: _leading(self.matrix))

    def _arguments(self, matrix: Array, members: int) -> tuple[Packed, Packed]:
        return pack(matrix, members), self.infectiousness.moments.spread(blocks_for(members), matrix.shape[1])

    def radius(self, rate: Array | None = None) -> Array:
        """(member): the spectral radius, with A discounted at a growth rate."""
        matrix, vector = self._factored
        if rate is None and vector is not None:
            return matrix[:, 0, 0] * np.maximum(self.infectiousness.total[:, 0], 0)
        decay = np.zeros(1) if rate is None else rate * self.batch.grid.step
        members = max(len(matrix), len(decay), self.infectiousness.members)
        room, out = spectrum.perron_for(members, matrix.shape[1]), empty(members)
        spectrum.discounted_radius(*self._arguments(matrix, members), pack(decay, members), room, out)
        return unpack(out, members)

    def mode(self, level: Array, lowest: float = 0.0) -> tuple[Array, Array]:
        """The growth rate (member) at a level b, no lower than `lowest`, and each group's share of infections."""
        (matrix, vector), step = self._factored, self.batch.grid.step
        matrix = matrix * np.maximum(level, 1e-30)[:, None, None]
        members = max(len(matrix), self.infectiousness.members)
        room, decay = spectrum.perron_for(members, matrix.shape[1]), empty(members)
        spectrum.growth(*self._arguments(matrix, members), lowest * step, room, decay)
        shares = unpack(room.vector, members) if vector is None else vector
        return unpack(decay, members) / step, np.where(shares < 1e-11, 0, shares)  # as iteration leaves the unreached


def _leading(matrix: Array) -> tuple[Array, Array]:
    members, groups = matrix.shape[:2]
    room, out = spectrum.perron_for(members, groups), empty(members)
    room.matrix.array[:, :groups] = pack(matrix, members).array
    spectrum.leading(room, out)
    return unpack(out, members)[:, None, None], unpack(room.vector, members)


def level_of(batch: Batch, everyone_susceptible: Generations) -> Array:
    """(member): b. Under a given R(t) it is 1, and the kernel finds the rest."""
    disease = batch.spec.disease
    if disease.transmissibility is not None:
        return batch.number(disease.transmissibility, "disease.transmissibility")
    if disease.r0 is not None:
        key, target, radius = "disease.r0", batch.number(disease.r0, "disease.r0"), everyone_susceptible.radius()
    elif disease.doubling_time is not None:
        key, target = "disease.doubling_time", np.ones(1)
        radius = everyone_susceptible.radius(np.log(2) / batch.number(disease.doubling_time, key, POSITIVE))
    else:
        return np.ones(1)
    cure = "cannot be reached, as no infection leads to another; check the contacts, susceptibility and infectiousness"
    batch.require(radius > 1e-80, Status.BAD_NUMBER, key, cure)
    return target / radius
