"""The next-generation matrix: the transmission rate that the study asks for, and the growing mode."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.model.batch import POSITIVE, Array, Batch, reciprocal
from ensemble.model.parts.contacts import Contacts
from ensemble.model.parts.people import People
from ensemble.model.weights.profiles import Profile
from ensemble.status import Status
from kernels.vectors.packed import Packed, bundles_for, empty, pack, unpack
from kernels.weights import spectrum

_UNREACHED = 1e-11  # the share that power iteration may leave to a group that no infection reaches


@dataclass(frozen=True)
class Generations:
    """What one generation of infections leads to, at a transmission rate of 1 and without interventions."""

    batch: Batch
    matrix: Array  # (member, group, group), before the integral of the infectiousness
    infectiousness: Profile

    @classmethod
    def among(
        cls, batch: Batch, susceptible: Array, people: People, contacts: Contacts, infectiousness: Profile
    ) -> "Generations":
        """Return the generations among so many `susceptible` people (member, group)."""
        rows = (people.susceptibility * susceptible)[..., None]
        return cls(batch, rows * contacts.total * reciprocal(people.size)[:, None], infectiousness)

    @cached_property
    def _factored(self) -> tuple[Array, Array | None]:
        """The matrix whose radius is sought, and the leading vector (member, group) if that is already known.

        If all groups have the same infectiousness, the matrix is reduced to its radius, as (member, 1, 1).
        """
        if self.infectiousness.rows > 1:
            return self.matrix, None
        if self.batch.groups == 1:
            return self.matrix, np.ones((1, 1))
        if len(self.matrix) > 1:
            return _leading(self.matrix)
        return self.batch.once_for_all_batches("leading", [self.matrix], lambda: _leading(self.matrix))

    def _arguments(self, matrix: Array, members: int) -> tuple[Packed, Packed]:
        """Return a matrix and the moments of the infectiousness, packed for so many members."""
        return pack(matrix, members), self.infectiousness.moments.spread(bundles_for(members), matrix.shape[1])

    def radius(self, growth_rate: Array | None = None) -> Array:
        """Return each member's spectral radius, with the infectiousness discounted at any daily growth rate."""
        matrix, vector = self._factored
        if growth_rate is None and vector is not None:
            return matrix[:, 0, 0] * np.maximum(self.infectiousness.total[:, 0], 0)
        decay = np.zeros(1) if growth_rate is None else growth_rate * self.batch.grid.step
        members = max(len(matrix), len(decay), self.infectiousness.members)
        perron = spectrum.perron_for(members, matrix.shape[1])
        radii = empty(members)
        spectrum.discounted_radius(*self._arguments(matrix, members), pack(decay, members), perron, radii)
        return unpack(radii, members)

    def leading_shares(self) -> Array:
        """Return each group's share (member, group) of a generation's infections, after many generations."""
        return _leading(self.matrix * self.infectiousness.total[:, None])[1]

    def mode(self, transmission_rate: Array, lowest: float = 0.0) -> tuple[Array, Array]:
        """Return the growth rate (member), no lower than `lowest`, and the shares (member, group) of infections."""
        matrix, vector = self._factored
        step = self.batch.grid.step
        matrix = matrix * np.maximum(transmission_rate, 1e-30)[:, None, None]
        members = max(len(matrix), self.infectiousness.members)
        perron = spectrum.perron_for(members, matrix.shape[1])
        decay = empty(members)
        spectrum.growth(*self._arguments(matrix, members), lowest * step, perron, decay)
        shares = unpack(perron.vector, members) if vector is None else vector
        return unpack(decay, members) / step, np.where(shares < _UNREACHED, 0, shares)


def _leading(matrix: Array) -> tuple[Array, Array]:
    """Return the spectral radius (member, 1, 1) and the leading vector (member, group) of each member's matrix."""
    members, groups = matrix.shape[:2]
    perron = spectrum.perron_for(members, groups)
    radii = empty(members)
    perron.matrix.array[:, :groups] = pack(matrix, members).array
    spectrum.leading(perron, radii)
    return unpack(radii, members)[:, None, None], unpack(perron.vector, members)


def transmission_rate_of(batch: Batch, everyone_susceptible: Generations) -> Array:
    """Return each member's transmission rate. Under a given R(t) that is 1, and the kernel finds the rest."""
    disease = batch.spec.disease
    if disease.transmissibility is not None:
        return batch.number(disease.transmissibility, "disease.transmissibility")
    if disease.r0 is not None:
        key = "disease.r0"
        target = batch.number(disease.r0, key)
        radius = everyone_susceptible.radius()
    elif disease.doubling_time is not None:
        key = "disease.doubling_time"
        target = np.ones(1)
        radius = everyone_susceptible.radius(np.log(2) / batch.number(disease.doubling_time, key, POSITIVE))
    else:
        return np.ones(1)
    cure = "cannot be reached, as no infection leads to another; check the contacts, susceptibility and infectiousness"
    batch.require(radius > 1e-80, Status.BAD_NUMBER, key, cure)
    return target / radius
