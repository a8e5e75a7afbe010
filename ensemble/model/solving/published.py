"""What SIkR, Galerkin and the hybrid need besides the problem that every scheme is given."""

import numpy as np

from ensemble.model.batch import Array, join, stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.solving.pictures import Legendre, Picture, Stages
from kernels.published import galerkin, hybrid, sikr
from kernels.vectors.packed import zeros


def chain(epidemic: Epidemic, own: Picture | None) -> sikr.Chain:
    assert isinstance(own, Stages)
    batch, rate = epidemic.batch, 1 / epidemic.batch.grid.plan.step
    by_stage = [own.by_stage(own.moments(term.profile)[..., 0]) * rate for term in epidemic.course.terms]
    weights = batch.pack(stack(by_stage, axis=1), len(by_stage), batch.groups)
    room = batch.zeros(3, batch.groups, own.size), batch.zeros(batch.groups, 4), batch.zeros(batch.groups)
    return sikr.Chain(rate, weights, batch.grid.edges, own.kept, *room)


def modes(epidemic: Epidemic, own: Picture | None) -> galerkin.Modes:
    assert isinstance(own, Legendre)
    batch, grid = epidemic.batch, epidemic.batch.grid
    maps = galerkin.stage_maps(own.size, own.cells * grid.step, grid.step, batch.spec.solver.boundary or "implicit")
    integrals, stages = [own.integrals(term.profile) for term in epidemic.course.terms], len(maps[0])
    weights = batch.pack(stack(integrals, axis=1), len(integrals), batch.groups)
    shapes = [(batch.groups, own.size), (stages, batch.groups, own.size), (batch.groups, stages), (batch.groups,)]
    return galerkin.Modes(*maps, weights, grid.edges, own.kept, *(zeros(batch.size, *shape) for shape in shapes))


def handover(epidemic: Epidemic, _: Picture | None) -> hybrid.Handover:
    batch, grid = epidemic.batch, epidemic.batch.grid
    basis, starts, rough = Legendre(batch), np.arange(grid.steps) * grid.step, np.zeros((1, grid.steps), bool)
    for change in abrupt_changes(epidemic).T[..., None]:
        rough = rough | ((starts + grid.step > change + 1e-9) & (starts < change + grid.plan.period - 1e-9))
    spare = batch.zeros(batch.groups, 2)
    return hybrid.Handover(modes(epidemic, basis), batch.pack(rough.astype(float)), basis.projection, spare)


def abrupt_changes(epidemic: Epidemic) -> Array:
    """(member, change): when the profile of the infected gets a jump or a kink. Those that never do are infinite."""
    initial = epidemic.batch.spec.initial
    arbitrary = initial is None or not initial.given("incidence", "infected")
    curves = [epidemic.contacts.modulation, *(each.curve for own in epidemic.measures.values() for each in own.effects)]
    curves += epidemic.doses.schedules if epidemic.doses else []
    times = join([*(curve.breaks for curve in curves), np.zeros((1, int(arbitrary)))])
    return np.where(times >= 0, times, np.inf)
