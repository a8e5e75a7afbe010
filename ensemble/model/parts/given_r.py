"""`disease.r_effective`: a level of transmission that is found anew at every moment."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Array, Batch, MembersFail, stack
from ensemble.model.parts.contacts import Contacts
from ensemble.model.parts.people import People
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.surfaces import Term
from ensemble.status import Status
from kernels.parts import given_r as kernel
from kernels.vectors.packed import unpack
from kernels.weights.spectrum import perron_for


def for_kernel(batch: Batch, people: People, contacts: Contacts, terms: list[Term]) -> kernel.GivenR:
    steps, masses = batch.grid.steps, dict[int | None, Array]()
    for term in (term for term in terms if term.branch is not None):
        total = term.profile.total.reshape(len(term.profile.total), steps if term.varying else 1, -1, 1)
        line = over_steps(term.time, batch.grid, 1 if term.time.degree == 0 else None)
        masses[term.branch] = masses.get(term.branch, 0) + total * line[:, :, None]
    return kernel.GivenR(
        matrix=batch.pack(people.susceptibility[..., None] * contacts.total),
        mass=batch.pack(stack(list(masses.values()), axis=2), steps, len(masses), batch.groups),
        spread=batch.step_room(batch.groups),
        perron=perron_for(batch.size, batch.groups, batch.dtype),
        radii=batch.zeros(2),
    )


def exhausted(batch: Batch, given: kernel.GivenR, converged: NDArray[np.bool_]) -> Iterator[MembersFail]:
    """b(t) grows without bound as S runs out."""
    first, least = unpack(given.radii, batch.size).T
    if (members := least < np.where(converged, 1e-6, 1e-3) * first).any():
        cure = "infects everyone it can before the study ends, after which no transmission can give it; lower it"
        yield batch.failure(members, Status.EXHAUSTED, f"disease.r_effective: {cure}")
