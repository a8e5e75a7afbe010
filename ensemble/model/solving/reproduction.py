"""The series `r_effective`, and that of each strain."""

from collections.abc import Callable
from itertools import compress

import numpy as np

from ensemble.model.batch import Array, reciprocal, stack
from ensemble.model.parts.series import at_risk, mixing, series_of
from ensemble.model.solving.readout import reader
from ensemble.model.solving.solver import Pass, Solver
from ensemble.study import catalogue
from kernels.readout.reproduction import Reproduction, radius_over_time
from kernels.vectors.packed import Packed, unpack
from kernels.weights.spectrum import perron_for


def readers(solver: Solver) -> tuple[list[Pass], Callable[[], dict[str, Array]]]:
    """Return passes for the solver to run, and a function that then gives each R(t) as (member, time), by name."""
    epidemic = solver.epidemic
    batch, spec = epidemic.batch, epidemic.batch.spec
    if solver.problem.finding:
        solver.problem.finding.is_read[0] = True
    series = [mixing(epidemic), *at_risk(epidemic, solver.start)]
    by_group = [[group] for group in range(batch.groups)]
    read_people, people = reader(solver, series, by_group, batch.grid.edges, keep=True)
    if not spec.strains:
        return [read_people], lambda: {"r_effective": _by_strain(solver, people)[0]}
    series = [series_of(epidemic, solver.start, f"infected_of_{strain}") for strain in spec.strains]
    read_infected, infected = reader(solver, series, [range(batch.groups)], batch.grid.edges, keep=True)

    def by_name() -> dict[str, Array]:
        by_strain = _by_strain(solver, people)
        weights = np.maximum(unpack(infected, batch.size), 0).astype(float)
        weights = np.where(weights.any(axis=1, keepdims=True), weights, 1)  # with nobody infected, all count alike
        mean = (weights * stack(by_strain, axis=1)).sum(axis=1) / weights.sum(axis=1)
        return dict(zip(catalogue.reproduction_numbers(spec), [mean, *by_strain], strict=True))

    return [read_people, read_infected], by_name


def _factors(solver: Solver) -> Array:
    """Return the product (member, time, term, channel) of modulation and measures, just after each output time."""
    epidemic = solver.epidemic
    grid = epidemic.batch.grid
    contacts = epidemic.contacts
    times = grid.times[None]
    by_term = [stack([factor.at(times) for factor in channels], axis=2) for channels in contacts.timed]
    factors = stack(by_term, axis=2)
    if triggers := solver.problem.triggers:
        strengths = unpack(triggers.strength, epidemic.batch.size)[:, grid.edges]
        for i, (name, measure) in enumerate(epidemic.triggered.items()):
            for effect, applies in zip(measure.effects, contacts.applies[name], strict=True):
                change = strengths[..., i] * (effect.curve.at(times) - 1)
                factors = factors * (1 + change[..., None, None] * applies)
    return factors


def _by_strain(solver: Solver, people: Packed) -> list[Array]:
    """Return each strain's R(t) as (member, time). `people` holds those who mix, and those at risk of each course."""
    factors = _factors(solver)
    return [_of_strain(solver, people, factors, strain) for strain in range(solver.epidemic.strains)]


def _of_strain(solver: Solver, people: Packed, factors_by_term: Array, strain: int) -> Array:
    """Return one strain's R(t) as (member, time). `people` holds those who mix, and those at risk of each course."""
    epidemic = solver.epidemic
    batch = epidemic.batch
    times = batch.grid.times
    is_of_strain = [term.course is not None and term.strain == strain for term in epidemic.course.terms]
    terms = list(compress(epidemic.course.terms, is_of_strain))
    factors = factors_by_term[:, :, is_of_strain]
    steady = all(term.time.degree == 0 and not term.varying for term in terms)
    mass = stack([term.masses(times[:1] if steady else times) for term in terms], axis=2)
    lowered_mass = mass
    if finding := solver.problem.finding:
        in_time = stack([term.factor_at(times) for term in terms], axis=2)[..., None]
        lowered_mass = in_time * batch.grid.step * unpack(finding.kept, batch.size)[:, :, is_of_strain]
    matrices = batch.pack(epidemic.people.susceptibility[:, None, :, None] * epidemic.contacts.matrices)
    sources = np.array([1 + (term.course or 0) for term in terms], np.int64)

    def radius(contact_factors: Array, mass: Array) -> Array:
        packed_mass = batch.pack(mass, len(times), len(terms), batch.groups)
        packed_factors = batch.pack(contact_factors, len(times))
        scratch = perron_for(batch.size, batch.groups, batch.dtype)
        radii = batch.zeros(len(times))
        radius_over_time(Reproduction(matrices, packed_factors, packed_mass, people, sources, scratch), radii)
        return unpack(radii, batch.size)

    if batch.spec.disease.r_effective is None:
        return epidemic.transmission_rates[strain][:, None] * radius(factors, lowered_mass)
    # A given R(t) is among the factors, and the transmission rate is that which makes R equal 1 without them.
    no_factors = np.ones((1, 1, *factors.shape[2:]))
    return radius(factors, lowered_mass) * reciprocal(radius(no_factors, mass))
