"""What decides transmission, for the kernels: contacts, infectiousness, a given R(t) and strains."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Array, Batch, MembersFail, stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.weights.mesh import over_steps
from ensemble.model.weights.profiles import side_by_side
from ensemble.status import Status
from kernels.parts import contacts as contacts_kernel
from kernels.parts import given_r as given_r_kernel
from kernels.parts import infectiousness as infectiousness_kernel
from kernels.parts.strains import Strains
from kernels.vectors.packed import Indices, Packed, unpack
from kernels.weights.spectrum import perron_for

# The share of its first value below which the radius shows that S has run out. A step may diverge before it gets there.
_EXHAUSTED, _EXHAUSTED_IF_DIVERGED = 1e-6, 1e-3


def packed_contacts(epidemic: Epidemic) -> contacts_kernel.Contacts:
    batch, contacts = epidemic.batch, epidemic.contacts
    padded = np.zeros((*contacts.matrices.shape[:2], contacts_kernel.padded(batch.groups), batch.groups))
    padded[:, :, : batch.groups] = contacts.matrices
    factors = [
        stack([over_steps(term.time * factor, batch.grid) for factor in by_channel], axis=2)
        for term, by_channel in zip(epidemic.course.terms, contacts.timed, strict=True)
    ]
    rates = [epidemic.transmission_rates[term.strain] for term in epidemic.course.terms]
    return contacts_kernel.Contacts(
        matrices=batch.pack(padded),
        factors=batch.pack(stack(factors, axis=2)),
        transmission_rate=batch.pack(stack(rates, axis=1)),
        susceptibility=batch.pack(epidemic.people.susceptibility, batch.groups),
        population=batch.pack(epidemic.people.size),
    )


def packed_infectiousness(epidemic: Epidemic) -> infectiousness_kernel.Infectiousness:
    """Lay out each term's weights: by lag for the cohort scheme, and by cell for the published ones."""
    batch, terms = epidemic.batch, epidemic.course.terms
    by_lag = batch.spec.solver.method == "cohort"
    impulses = [j for j, term in enumerate(terms) if term.course is None]
    weights = batch.adopt(side_by_side([term.profile for term in terms], by_lag, impulses)).array
    varying = terms[0].varying  # a varying term has rows for each step and, within those, for each group
    by_term = weights.reshape(len(weights), len(terms), batch.grid.steps if varying else 1, -1, *weights.shape[3:])
    return infectiousness_kernel.Infectiousness(
        weights=Packed(by_term.swapaxes(1, 2)).spread(len(weights), batch.grid.steps, len(terms), batch.groups),
        lags=np.array([term.profile.lags if by_lag else term.profile.cells for term in terms], np.int64),
        planes=np.array([term.plane for term in terms], np.int64),
        varying=varying,
    )


def packed_given_r(epidemic: Epidemic) -> given_r_kernel.GivenR:
    batch, steps = epidemic.batch, epidemic.batch.grid.steps
    masses: dict[int, Array] = {}  # the integral of A, by course
    for term in epidemic.course.terms:
        if term.course is not None:
            total = term.profile.total.reshape(len(term.profile.total), steps if term.varying else 1, -1, 1)
            line = over_steps(term.time, batch.grid, 1 if term.time.degree == 0 else None)
            masses[term.course] = masses.get(term.course, 0) + total * line[:, :, None]
    return given_r_kernel.GivenR(
        matrix=batch.pack(epidemic.people.susceptibility[..., None] * epidemic.contacts.total),
        mass=batch.pack(stack(list(masses.values()), axis=2), steps, len(masses), batch.groups),
        column_factors=batch.step_scratch(batch.groups),
        perron=perron_for(batch.size, batch.groups, batch.dtype),
        radii=batch.zeros(2),
        rate=batch.step_scratch(2),
    )


def exhausted(batch: Batch, given: given_r_kernel.GivenR, converged: NDArray[np.bool_]) -> Iterator[MembersFail]:
    """Yield the failure of any solved members whose S ran out, so that b(t) grew without bound."""
    radii = unpack(given.radii, batch.size)
    share = np.where(converged, _EXHAUSTED, _EXHAUSTED_IF_DIVERGED)
    has_run_out = radii[:, given_r_kernel.LEAST] < share * radii[:, given_r_kernel.FIRST]
    if has_run_out.any():
        cure = "infects everyone it can before the study ends, after which no transmission can give it; lower it"
        yield batch.failure(has_run_out, Status.EXHAUSTED, f"disease.r_effective: {cure}")


def sorted_by(owners: Sequence[int] | Indices, count: int) -> tuple[Indices, Indices]:
    """Sort items by their `owners`, numbered below `count`. Return where each owner's items start, and the order."""
    return np.searchsorted(np.sort(owners), np.arange(count + 1)), np.argsort(owners, kind="stable")


def packed_strains(epidemic: Epidemic) -> Strains | None:
    """Return each strain's terms, or None for one strain, so that kernels are compiled without loops over strains."""
    if epidemic.strains == 1:
        return None
    return Strains(*sorted_by([term.strain for term in epidemic.course.terms], epidemic.strains))
