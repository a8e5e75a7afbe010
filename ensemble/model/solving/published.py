"""What SIkR, Galerkin and the hybrid need besides the problem that every scheme is given."""

import numpy as np

from ensemble.model.batch import Array, join, stack
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.solving.discretisations import AgeDiscretisation, Legendre, StageChain
from kernels.published import galerkin, hybrid, sikr
from kernels.vectors.packed import zeros


def chain(epidemic: Epidemic, stages: AgeDiscretisation | None) -> sikr.Chain:
    """Return the arrays of the SIkR kernel."""
    assert isinstance(stages, StageChain)
    batch = epidemic.batch
    rate = 1 / batch.grid.plan.step
    by_term = [stages.by_stage(stages.moments(term.profile)[..., 0]) * rate for term in epidemic.course.terms]
    return sikr.Chain(
        rate=rate,
        infectiousness=batch.pack(stack(by_term, axis=1), len(by_term), batch.groups),
        edges=batch.grid.edges,
        at_outputs=stages.at_outputs,
        people=batch.zeros(3, batch.groups, stages.size),
        flows=batch.zeros(batch.groups, 4),
        left=batch.zeros(batch.groups),
    )


def modes(epidemic: Epidemic, expansion: AgeDiscretisation | None) -> galerkin.Modes:
    """Return the arrays of the Galerkin kernel."""
    assert isinstance(expansion, Legendre)
    batch = epidemic.batch
    step = batch.grid.step
    boundary = batch.spec.solver.boundary or "implicit"
    tableau, carry, feed = galerkin.stage_maps(expansion.size, expansion.cells * step, step, boundary)
    by_term = [expansion.integrals(term.profile) for term in epidemic.course.terms]
    return galerkin.Modes(
        tableau=tableau,
        carry=carry,
        feed=feed,
        infectiousness=batch.pack(stack(by_term, axis=1), len(by_term), batch.groups),
        edges=batch.grid.edges,
        at_outputs=expansion.at_outputs,
        modes=zeros(batch.size, batch.groups, expansion.size),
        carried=zeros(batch.size, len(tableau), batch.groups, expansion.size),
        flows=zeros(batch.size, batch.groups, len(tableau)),
        left=zeros(batch.size, batch.groups),
    )


def handover(epidemic: Epidemic, _: AgeDiscretisation | None) -> hybrid.Handover:
    """Return the arrays of the hybrid kernel. It marks as rough the steps within a period of an abrupt change."""
    batch = epidemic.batch
    grid = batch.grid
    starts = np.arange(grid.steps) * grid.step
    rough = np.zeros((1, grid.steps), bool)
    for change in abrupt_changes(epidemic).T[..., None]:
        has_happened = starts + grid.step > change + 1e-9
        is_in_profile = starts < change + grid.plan.period - 1e-9
        rough = rough | (has_happened & is_in_profile)
    expansion = Legendre(batch)
    return hybrid.Handover(
        modes=modes(epidemic, expansion),
        rough=batch.pack(rough.astype(float)),
        projection=expansion.projection,
        spare=batch.zeros(batch.groups, 2),
    )


def abrupt_changes(epidemic: Epidemic) -> Array:
    """Return the times (member, change) at which incidence gets a jump or a kink. Those before day 0 are infinite."""
    curves = [epidemic.contacts.modulation]
    curves += [effect.curve for measure in epidemic.measures.values() for effect in measure.effects]
    if epidemic.doses:
        curves += epidemic.doses.schedules
    breaks = [curve.breaks for curve in curves]
    initial = epidemic.batch.spec.initial
    if initial is None or not initial.given("incidence", "infected"):  # only those start on the growing mode
        breaks.append(np.zeros((1, 1)))
    times = join(breaks)
    return np.where(times >= 0, times, np.inf)
