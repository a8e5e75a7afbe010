"""The classes of immunity, for the kernels. kernels/parts/immunity/arrays.py says what each array holds."""

from collections.abc import Hashable, Iterable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ensemble.model.batch import Array, Batch, stack
from ensemble.model.packing import phases, residence, transmission
from ensemble.model.packing.people import Recovery, recoveries_for_kernel, recoveries_into
from ensemble.model.parts.doses import Doses, combined
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.start import Start
from ensemble.model.weights.curves import Function, distinct
from ensemble.model.weights.mesh import over_steps
from kernels.parts.immunity import arrays as kernel
from kernels.parts.immunity.paths import AnyImmunity
from kernels.parts.immunity.phases import PhasedImmunity
from kernels.vectors.packed import Indices, Packed


class _Transitions(NamedTuple):
    """The number of each transition, when all are sorted by the class that they lead to."""

    exits: Indices
    recoveries: Indices
    doses: Indices
    births: Indices
    first_inflow: Indices  # (class + 1)


def _indices(numbers: Iterable[int]) -> Indices:
    return np.array(list(numbers), np.int64)


def _starts(lengths: Iterable[int]) -> Indices:
    return np.cumsum([0, *lengths])


def _transitions_of(epidemic: Epidemic, recoveries: list[Recovery]) -> _Transitions:
    """Number the exits, recoveries, doses and births together, in the order of the classes that they lead to."""
    of_exits = [target for source in epidemic.classes for target in source.probabilities]
    of_recoveries = [recovery.target for recovery in recoveries]
    of_doses = [dose.target for dose in epidemic.campaigns.doses]
    of_births = list(epidemic.demography.births if epidemic.demography else ())
    targets = _indices(map(epidemic.class_names.index, [*of_exits, *of_recoveries, *of_doses, *of_births]))
    first_inflow, order = transmission.sorted_by(targets, len(epidemic.classes))
    numbers = np.argsort(order)
    exits, recovering, doses, births = np.split(numbers, np.cumsum([len(of_exits), len(of_recoveries), len(of_doses)]))
    return _Transitions(exits, recovering, doses, births, first_inflow)


def _lines(batch: Batch, functions: list[Function]) -> Packed:
    """Pack functions of time as (function, step + 1, 3): the line across each step, and the value as it starts."""
    lines = []
    for function in functions:
        if function.degree == 0 and not function.breaks.size:
            lines.append(function.at(np.zeros((1, 1)))[..., None] * [1, 0, 1])
        else:
            mean, slope = np.moveaxis(np.pad(over_steps(function, batch.grid), [(0, 0), (0, 1), (0, 0)]), -1, 0)
            lines.append(stack([mean, slope, function.at(batch.grid.step_times[None])], axis=2))
    return batch.pack(stack(lines, axis=1), len(functions), batch.grid.steps + 1)


def _classes(epidemic: Epidemic, transitions: _Transitions) -> kernel.Classes:
    batch, classes, names = epidemic.batch, epidemic.classes, epidemic.class_names
    protections, rows = distinct([each for immune in classes for by_group in immune.protection for each in by_group])
    return kernel.Classes(
        stock_planes=_indices(map(epidemic.stocks.index, names)),
        entry_planes=_indices(map(epidemic.entries_plane, names)),
        first_stratum=_starts(sum(map(len, immune.risk_profiles)) for immune in classes),
        first_inflow=transitions.first_inflow,
        first_exit=_starts(len(immune.probabilities) for immune in classes),
        first_dose=_starts(len(epidemic.campaigns.out_of(name)) for name in names),
        births=transitions.births,
        protection_rows=rows.reshape(len(classes), -1, batch.groups),
        open=_lines(batch, [protection.open for protection in protections]),
        fading=_lines(batch, [protection.fading for protection in protections]),
    )


def _sums(epidemic: Epidemic) -> tuple[Indices, Indices]:
    """Return the number of each stratum's weighted sum, and of each exit's. A class's strata come before its exits."""
    of_strata: list[int] = []
    of_exits: list[int] = []
    first = 0
    for immune in epidemic.classes:
        shares, numbers = immune.shares_of_strata
        of_strata += [first + number for number in numbers]
        of_exits += range(first + len(shares), first + len(shares) + len(immune.probabilities))
        first += len(shares) + len(immune.probabilities)
    return _indices(of_strata), _indices(of_exits)


def _strata(epidemic: Epidemic, sums: Indices) -> kernel.Strata:
    batch, strata = epidemic.batch, epidemic.stratification.strata
    infectiousness = stack([stratum.infectiousness for stratum in strata], axis=1)
    return kernel.Strata(
        sums=sums,
        strains=_indices(stratum.strain for stratum in strata),
        planes=_indices(epidemic.stratification.ongoing.by_stratum),
        courses=_indices(stratum.course for stratum in strata),
        infectiousness=batch.pack(infectiousness, len(strata), batch.groups),
    )


def _courses(epidemic: Epidemic) -> kernel.Courses:
    stratification = epidemic.stratification
    return kernel.Courses(
        *transmission.sorted_by([stratum.course for stratum in stratification.strata], len(stratification.courses)),
        infected_planes=_indices(stratification.ongoing.by_course),
        infectious_planes=_indices(stratification.ongoing.infectious),
        at_risk_planes=_indices(epidemic.at_risk_planes),
    )


def _undosed(epidemic: Epidemic) -> Doses:
    """Return the share whom no dose has reached, for each class and then each group."""
    by_campaigns: dict[tuple[int, ...], Doses] = {}  # classes with the same campaigns share their schedules
    schedules = []
    for name in epidemic.class_names:
        campaigns = epidemic.campaigns.unreached_in(name)
        key = tuple(map(id, campaigns))
        if key not in by_campaigns:
            by_campaigns[key] = combined(epidemic.batch, campaigns)
        schedules += [by_campaigns[key].schedules[row] for row in by_campaigns[key].schedule]
    return Doses(*distinct(schedules))


def _doses(epidemic: Epidemic, transitions: Indices) -> kernel.Doses:
    """Lay out each class's undosed share, and each dose's share of those out of its class. Equal rows are shared."""
    batch, campaigns = epidemic.batch, epidemic.campaigns
    undosed = _undosed(epidemic)
    shares: dict[Hashable, Array] = {}
    keys = []
    for dose, g in product(campaigns.doses, range(batch.groups)):
        rivalry = dose.unreached[g], campaigns.acting_on(dose.source, g)
        portion = dose.portion[:, [g if dose.portion.shape[1] > 1 else 0]]
        keys.append((rivalry, portion.tobytes()))
        if keys[-1] not in shares:
            shares[keys[-1]] = campaigns.share_of(*rivalry) * portion
    rows = list(shares.values()) or [np.zeros((1, 1))]
    return kernel.Doses(
        undosed_rows=undosed.schedule.reshape(-1, batch.groups),
        undosed=batch.pack(undosed.across_steps(batch)),
        transitions=transitions,
        share_rows=_indices(map(list(shares).index, keys)).reshape(-1, batch.groups),
        shares=batch.pack(stack(rows, axis=1), len(rows), batch.grid.steps),
    )


def _scratch(epidemic: Epidemic, transitions: int) -> kernel.Scratch:
    scratch, groups = epidemic.batch.step_scratch, epidemic.batch.groups
    strata = len(epidemic.stratification.strata)
    return kernel.Scratch(
        hazard=scratch(epidemic.strains, groups, 2),
        flows=scratch(max(transitions, 1), groups, 2),
        rise=scratch(len(epidemic.classes), groups, 2),
        kept=scratch(len(epidemic.classes), groups),
        of_class=kernel.ClassLines(
            entries=scratch(groups, 2),
            undosed=scratch(groups, 3),
            people=scratch(groups, 2),
            uninfected=scratch(groups, 2),
            staying=scratch(groups, 2),
        ),
        of_strata=kernel.StratumLines(
            people=scratch(strata, groups),
            at_risk=scratch(strata, groups, 2),
            infected=scratch(strata, groups, 2),
            infectious=scratch(strata, groups, 2),
        ),
        at_risk=scratch(len(epidemic.stratification.courses), groups, 2),
        doses=scratch(2),
        gain=scratch(groups),
        shortfall=scratch(groups),
    )


def for_kernel(epidemic: Epidemic, start: Start) -> AnyImmunity:
    """Lay out the classes of immunity for the short path if the plan takes it, and else for the general one."""
    recoveries = recoveries_into(epidemic.course.recoveries)
    transitions = _transitions_of(epidemic, recoveries)
    sums_of_strata, sums_of_exits = _sums(epidemic)
    shared: dict[str, Any] = {
        "classes": _classes(epidemic, transitions),
        "strata": _strata(epidemic, sums_of_strata),
        "courses": _courses(epidemic),
        "recoveries": recoveries_for_kernel(epidemic.batch, recoveries, transitions.recoveries),
        "doses": _doses(epidemic, transitions.doses),
        "strains": transmission.packed_strains(epidemic),
    }
    if epidemic.batch.grid.plan.short_path:
        return PhasedImmunity(
            **shared,
            chains=phases.chains(epidemic, start, transitions.exits),
            is_dosed=phases.is_dosed(shared["doses"]),
            has_given_r=epidemic.batch.spec.disease.r_effective is not None,
            scratch=phases.scratch(epidemic, transitions.first_inflow[-1]),
        )
    return kernel.Immunity(
        **shared,
        residence=residence.for_kernel(epidemic.batch, epidemic.classes, start),
        exits=kernel.Exits(sums_of_exits, transitions.exits),
        scratch=_scratch(epidemic, transitions.first_inflow[-1]),
    )
