"""The contact matrices and their factors in each step, for the kernels."""

import numpy as np

from ensemble.model.batch import stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.weights.mesh import over_steps
from kernels.parts import contacts as kernel


def for_kernel(epidemic: Epidemic) -> kernel.Contacts:
    batch, contacts = epidemic.batch, epidemic.contacts
    padded = np.zeros((*contacts.matrices.shape[:2], kernel.padded(batch.groups), batch.groups))
    padded[:, :, : batch.groups] = contacts.matrices
    factors = [
        stack([over_steps(term.time * factor, batch.grid) for factor in by_channel], axis=2)
        for term, by_channel in zip(epidemic.course.terms, contacts.timed, strict=True)
    ]
    rates = [epidemic.transmission_rates[term.strain] for term in epidemic.course.terms]
    return kernel.Contacts(
        matrices=batch.pack(padded),
        factors=batch.pack(stack(factors, axis=2)),
        transmission_rate=batch.pack(stack(rates, axis=1)),
        susceptibility=batch.pack(epidemic.people.susceptibility, batch.groups),
        population=batch.pack(epidemic.people.size),
    )
