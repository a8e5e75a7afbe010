"""Where people start and how they move, for the kernels: doses, absence, timed outcomes, noise and recoveries."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.model.batch import Array, Batch, join, stack
from ensemble.model.packing import histories
from ensemble.model.parts.course import absent_stages
from ensemble.model.parts.epidemic import ABSENT, Epidemic
from ensemble.model.parts.immunity.classes import PROTECTED
from ensemble.model.parts.noise import dispersion_of, draws_histories
from ensemble.model.parts.passages import Passage
from ensemble.model.parts.past import Lineage
from ensemble.model.parts.start import Start
from ensemble.model.weights.curves import Function, distinct
from ensemble.model.weights.mesh import over_past_steps, over_steps
from ensemble.model.weights.profiles import Profile, instant, side_by_side
from ensemble.study.draws.designs import KEY
from ensemble.study.spec import SUSCEPTIBLE
from kernels.parts import absence as absence_kernel
from kernels.parts import doses as doses_kernel
from kernels.parts import noise as noise_kernel
from kernels.parts import start as start_kernel
from kernels.parts import timed as timed_kernel
from kernels.parts.history import AHEAD
from kernels.parts.recoveries import Recoveries
from kernels.vectors.packed import Indices, Packed, unpack


def _shapes(batch: Batch, lineages: list[Lineage]) -> Packed:
    """Return (lineage, group, past, 2): each lineage's cohorts before day 0, up to a factor."""
    if len(lineages) == 1:  # which needs no copy
        return batch.adopt(Packed(lineages[0].shape.array[:, None]), 1, batch.groups)
    shapes = [unpack(lineage.shape, lineage.members) for lineage in lineages]
    return batch.pack(stack(shapes, axis=1), len(lineages), batch.groups)


def packed_start(epidemic: Epidemic, start: Start) -> start_kernel.Start:
    batch, lineages = epidemic.batch, start.past.lineages
    stocks = [start.stock(name) for name in epidemic.stocks]
    return start_kernel.Start(
        susceptible=batch.pack(start.stock(SUSCEPTIBLE), batch.groups),
        stocks=batch.pack(stack(stocks, axis=1), len(stocks), batch.groups),
        shape=_shapes(batch, lineages),
        size=batch.pack(
            stack([lineage.size for lineage in lineages], axis=1), len(lineages), epidemic.planes, batch.groups
        ),
        feeding=1 + max(epidemic.stratification.ongoing.infectious),
        impulses=np.arange(epidemic.stratification.ongoing_planes, epidemic.stratification.planes),
    )


def packed_doses(epidemic: Epidemic) -> doses_kernel.Doses:
    batch, doses = epidemic.batch, epidemic.doses
    assert doses
    unprotected = doses.across_steps(batch)
    if len(doses.schedules) > 1:
        unprotected = unprotected[:, doses.schedule]
    return doses_kernel.Doses(batch.pack(unprotected, batch.groups), epidemic.stocks.index(PROTECTED))


def packed_absence(epidemic: Epidemic) -> absence_kernel.Absence:
    """Lay out the net flow into the stages that do not mix, by infection age, from each plane of the cohorts."""
    batch = epidemic.batch
    inflows: dict[int, list[tuple[np.ndarray, Profile]]] = {}  # by plane; an outflow is negative
    for stage in absent_stages(batch, epidemic.course):
        for sign, passage in stage.balance():
            inflow = -sign * passage.share, passage.delay or instant(batch.grid)
            inflows.setdefault(passage.plane, []).append(inflow)
    net_flows = [Profile.sum(parts) for parts in inflows.values()]
    return absence_kernel.Absence(
        weights=batch.adopt(side_by_side(net_flows, by_lag=True), len(inflows), batch.groups),
        sources=np.array(list(inflows), np.int64),
        plane=epidemic.stocks.index(ABSENT),
        older=batch.step_scratch(len(inflows), batch.groups, 2),
        distant=batch.step_scratch(len(inflows), batch.groups, AHEAD, 2),
    )


def _by_cohort(epidemic: Epidemic, probability: Function, past_steps: int) -> Array:
    """Return an outcome's probability for each cohort, as lines (member, past + step, 2).

    Before day 0 it is held between 0 and 1 or, if the study starts from the cases of day 0, is that day's.
    """
    grid = epidemic.batch.grid
    earliest = 0.0 if epidemic.stratification.plane_sets[-1].is_impulse else -np.inf

    def in_the_past(t: Array) -> Array:
        return np.clip(np.nan_to_num(probability.at(np.maximum(t, earliest))), 0, 1)

    past = over_past_steps(replace(probability, at=in_the_past), grid, past_steps)
    return join([past, over_steps(probability, grid)])


def packed_timed(epidemic: Epidemic, past_steps: int) -> timed_kernel.Timed:
    """Lay out the outcomes whose probability changes with the day of infection, from `past_steps` before day 0."""
    batch, timed = epidemic.batch, epidemic.outcome_paths.timed
    probabilities, rows = distinct([curve for _, curves in timed for curve in curves])
    shares = [_by_cohort(epidemic, probability, past_steps) for probability in probabilities]
    return timed_kernel.Timed(
        planes=np.array(list(timed.values()), np.int64),
        sources=np.array([source for source, _ in timed], np.int64),
        share_rows=rows.reshape(-1, batch.groups),
        shares=batch.pack(stack(shares, axis=1)),
    )


def packed_noise(epidemic: Epidemic, start: Start) -> noise_kernel.Noise:
    batch = epidemic.batch
    dispersion = dispersion_of(batch)
    shape = len(epidemic.stratification.strata), batch.groups
    if shape[0] + epidemic.strains > noise_kernel.MOST_STRATA:
        cause = (
            f"the classes, their risks in tau and the strains make {shape[0]:,} kinds of infection, too many to draw"
        )
        raise InputError(f"noise: {cause}; give fewer of the risks as curves")
    # Classes wane and R follows the finders when nobody is infected, so with them no step is slept through.
    reach = batch.grid.steps + 1 if epidemic.classes or epidemic.ways else epidemic.cells + 3 * AHEAD
    return noise_kernel.Noise(
        key=batch.pack(batch.values[KEY]),
        dispersion=batch.pack(np.ones(1) if dispersion is None else dispersion),
        is_dispersed=dispersion is not None,
        histories=histories.for_kernel(epidemic, start) if draws_histories(batch) else None,
        plane=epidemic.stratification.ongoing.infectious[0],
        reach=reach,
        expected=batch.step_scratch(*shape, 2),
        drawn=batch.step_scratch(*shape, 2),
        infectious=batch.step_scratch(*shape, 2),
        people=batch.step_scratch(*shape),
        chance=batch.step_scratch(*shape),
        tilt=batch.step_scratch(*shape),
        in_turn=batch.step_scratch(1),
        last_step=batch.step_scratch(1),
    )


class Recovery(NamedTuple):
    """The infected of one plane who leave for one class or stock."""

    target: str
    plane: int
    density: Profile  # of the infection age at which they do, times their share


def recoveries_into(passages_by_target: dict[str, list[Passage]]) -> list[Recovery]:
    """Merge the passages into each class or stock, into one recovery for each plane that they come from."""
    parts: dict[tuple[str, int], list[tuple[Array, Profile]]] = {}
    for target, passages in passages_by_target.items():
        for passage in passages:
            assert passage.delay is not None
            parts.setdefault((target, passage.plane), []).append((passage.share, passage.delay))
    return [Recovery(target, plane, Profile.sum(terms)) for (target, plane), terms in parts.items()]


def recoveries_for_kernel(batch: Batch, recoveries: list[Recovery], transitions: Indices) -> Recoveries:
    """Lay out some recoveries. `transitions` has the row of the kernel's flows that each one fills."""
    densities = [recovery.density for recovery in recoveries]
    count = max(len(recoveries), 1)  # no packed array is empty
    if recoveries:
        weights = batch.adopt(side_by_side(densities, by_lag=True), count, batch.groups)
    else:
        weights = batch.scratch(1, 1, 1, 3)
    return Recoveries(
        planes=np.array([recovery.plane for recovery in recoveries], np.int64),
        transitions=transitions,
        lags=np.array([density.lags for density in densities], np.int64),
        weights=weights,
        older=batch.step_scratch(count, batch.groups, 2),
        distant=batch.step_scratch(count, batch.groups, AHEAD, 2),
    )
