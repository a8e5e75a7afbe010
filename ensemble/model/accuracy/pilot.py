"""Solve a few members, the extremes among them, to check a study and to choose its step and the size of its cube."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ensemble import limits
from ensemble.errors import InputError
from ensemble.model.accuracy import cuts, pilot_warnings, step_size
from ensemble.model.accuracy.compiling_ahead import compiling_ahead
from ensemble.model.accuracy.crossings import Crossings
from ensemble.model.accuracy.step_size import with_short_cuts
from ensemble.model.accuracy.trial import Survey, Trial
from ensemble.model.grid import Grid, Plan, common_divisor, exact, tau_step
from ensemble.model.solving import schemes
from ensemble.model.solving.results import Results
from ensemble.model.solving.simulate import FLOAT_BYTES, member_bytes, simulate_into
from ensemble.study import catalogue, names
from ensemble.study.definition import Definition
from ensemble.study.draws.designs import Sampler, select
from ensemble.study.draws.parameters import Values, regional_names
from ensemble.study.spec import Spec
from ensemble.study.values.walking import names_in

_MOST_SEARCHED = 4096  # members times regions, among which the extremes are sought
_FEWEST_SEARCHED = 256  # members, however many regions they have
_MOST_SOLVED = 2400  # members times regions, roughly
_ORDINARY = 7  # the design's first members, which with the medians make eight


@dataclass(frozen=True)
class Pilot:
    """The plan that a pilot chose, and what it has to tell the user."""

    plan: Plan
    warnings: list[str]  # about the numerical error
    study_warnings: list[str]  # warnings about what the study means
    draws: Values  # of its members


@lru_cache(maxsize=8)
def pilot_of(study: Definition) -> Pilot:
    """Return the pilot over a study's design."""
    draws, size = pilot_draws(study.spec, study.sampler)
    return replace(run_pilot(study, in_each_scenario(study, draws), size), draws=draws)


def in_each_scenario(study: Definition, draws: Values) -> dict[str, Values]:
    """Return all the parameters of the members with these draws, in each scenario that stands for the rest."""
    return {scenario: study.sampler.complete(draws, scenario) for scenario in study.spec.representatives}


def run_pilot(study: Definition, values: dict[str, Values], size: int) -> Pilot:
    """Return the pilot over `size` members, whose values are given by scenario."""
    trial = Trial(study.spec, values, size)
    try:
        with compiling_ahead(trial, _solve_one_in_float32) as wait_for_kernels:
            pilot = _pilot(trial)
            wait_for_kernels()
        return replace(pilot, plan=with_short_cuts(trial, pilot.plan))
    except InputError as error:
        raise study.error(str(error)) from None


@lru_cache(maxsize=8)
def bins_of(study: Definition) -> int:
    """Return the number of bins in the cube, as `pilot_of` would find it, without solving anything."""
    spec = study.spec
    if spec.output.tau_max:
        return _bins(spec, spec.output.tau_max)
    draws, size = pilot_draws(spec, study.sampler)
    trial = Trial(spec, in_each_scenario(study, draws), size)
    crossings = _crossings(trial)
    try:
        survey = trial.survey(Plan(step_size.first_step(spec, crossings)))
    except InputError as error:
        raise study.error(str(error)) from None
    return _bins(spec, survey.removed)


def _bins(spec: Spec, oldest: float) -> int:
    """Return the number of bins that reach `output.tau_max`, or without it the age `oldest`."""
    return max(math.ceil((spec.output.tau_max or oldest) / tau_step(spec) - 1e-9), 1)


def _crossings(trial: Trial) -> list[Crossings]:
    return [Crossings.of(trial.spec, scenario, values) for scenario, values in trial.values.items()]


def _check_features(spec: Spec) -> None:
    """Refuse the features that the study's scheme lacks, and those that no scheme can combine."""
    if feature := schemes.unsupported(spec):
        raise InputError(f'solver.method: {spec.solver.method} cannot do {feature}; use method = "cohort"')
    _check_observed_flows(spec)
    _check_infectiousness_with_mobility(spec)


def _check_observed_flows(spec: Spec) -> None:
    flows = names.of_flow_outcomes(spec)
    for name, observation in spec.observations.items():
        if observation.series in flows and common_divisor(1, observation.period or 1) % exact(spec.output.every):
            cure = "lower output.every"
            raise InputError(f"observations.{name}: an outcome with flow_in is known only at outputs; {cure}")


def _check_infectiousness_with_mobility(spec: Spec) -> None:
    used = names_in(spec.disease.infectiousness)
    if spec.mobility and "t" in used and used & regional_names(spec):
        cure = "put its change with time into disease.modulation"
        raise InputError(f"disease.infectiousness: with [mobility] it cannot differ by both t and region; {cure}")


def _check_size(grid: Grid) -> None:
    """Refuse a grid with too many steps, or on which one member or its cube takes too much memory."""
    spec = grid.spec
    cure = "raise solver.step and output.every, and let them divide time.days"
    try:
        limits.within(spec.time.days / grid.step, limits.STEPS, "steps", cure)
        limits.within(member_bytes(grid), limits.WORKING_BYTES, "bytes of working memory for one member", cure)
    except InputError as error:
        raise InputError(f"solver.step: {error}") from None
    if spec.output.cube:
        cube = FLOAT_BYTES * len(grid.times) * len(spec.population.size) * (len(spec.regions) or 1) * grid.plan.bins
        limits.within(cube, limits.CUBE_BYTES, "bytes in one member's output.cube", "raise tau_step, or lower tau_max")


def first_plan(trial: Trial) -> tuple[Plan, Survey, list[Crossings]]:
    """Return the plan with the longest step allowed, its survey, and each scenario's crossings, without solving."""
    spec = trial.spec
    _check_features(spec)
    crossings = _crossings(trial)
    plan = Plan(step_size.first_step(spec, crossings))
    _check_size(Grid(spec, plan, plan.step))  # before the survey allocates anything
    survey = trial.survey(plan)
    plan = replace(plan, bins=_bins(spec, survey.removed), cells=survey.cells)
    _check_size(Grid(spec, plan, plan.step))
    return trial.with_class_cells(plan), survey, crossings


def _solve_one_in_float32(spec: Spec, values: dict[str, Values], size: int) -> None:
    """Solve one member of each scenario as a run would, so that the kernels for that are compiled."""
    trial = Trial(spec, values, size)
    grid = trial.grid(replace(first_plan(trial)[0], precision="float32", settle=1e-5))
    for scenario, in_scenario in values.items():
        results = Results(grid, 1, catalogue.kept_series(spec), cubes=int(bool(spec.output.cube)), dtype="float32")
        simulate_into(results, range(1), grid, scenario, select(in_scenario, slice(1)))


def _with_cuts(trial: Trial, plan: Plan, survey: Survey, settled: Plan) -> Plan:
    """Return the plan with the tails and quadrature of `settled`, and with the lengths that its scheme then needs."""
    solver = trial.spec.solver
    if (settled.depth, settled.pieces) != (plan.depth, plan.pieces):
        plan = replace(plan, depth=settled.depth, pieces=settled.pieces)
        survey = trial.survey(plan)
    if schemes.SCHEMES[solver.method].fixed_period:
        steps_in_period = math.ceil((solver.max_age or survey.infectious) / plan.step - 1e-9)
        plan = replace(plan, period=steps_in_period * plan.step)
    return replace(plan, cells=math.ceil(survey.cells * plan.step / trial.grid(plan).step))


def _pilot(trial: Trial) -> Pilot:
    """Settle the quadrature and the delays' tails, and then the step within what they leave of the tolerance."""
    spec = trial.spec
    tolerance = spec.solver.tolerance
    plan, survey, crossings = first_plan(trial)
    # Cuts are measured with the cohort scheme, to which SIkR's width in age is no step in time.
    settled = cuts.settle(trial, step_size.at_longest_step(spec, plan) if spec.solver.method == "sikr" else plan)
    plan = _with_cuts(trial, plan, survey, settled.plan)
    _check_size(trial.grid(plan))

    # The step makes up for the cuts' small errors, with up to half of the tolerance. A large one gets a warning.
    small_errors = {cause: error for cause, error in settled.errors.items() if error < tolerance / 2}
    allowed = tolerance - min(sum(small_errors.values()), tolerance / 2)
    plan = step_size.converge(trial, plan, crossings, allowed)
    step_error = plan.error
    plan = replace(plan, error=step_error + sum(settled.errors.values()))

    epidemics = trial.epidemics(trial.grid(plan))
    with np.errstate(all="ignore"):
        warnings = list(
            dict.fromkeys(advice for epidemic in epidemics for advice in pilot_warnings.scheme_advice(epidemic))
        )
        about_study = [
            *pilot_warnings.idle_measures(trial, plan, epidemics),
            *pilot_warnings.unreached_groups(trial, plan),
            *pilot_warnings.endless_past(epidemics),
            *pilot_warnings.undrawn_histories(epidemics),
        ]
    if emptied := pilot_warnings.emptied_groups(trial, plan):  # which no cut and no step would mend
        warnings.append(emptied)
    elif not plan.error <= tolerance:  # which is also so for NaN
        for cause, error in settled.errors.items():
            if cause not in small_errors:
                warnings.append(cuts.WARNINGS[cause].format(error))
        if not step_error <= allowed:
            warnings.append(step_size.shortfall_warning(spec, plan.step, step_error))
    if settled.stays_dead:
        warnings.append(pilot_warnings.STAYS_DEAD)
    return Pilot(plan, warnings, about_study, draws={})


def extremes(spec: Spec, draws: Values) -> list[int]:
    """Return the members with a parameter's lowest or highest value. With many regions, it returns only a few."""
    members = []
    for values in draws.values():
        by_member = values.reshape(len(values), -1)
        members.append(int(by_member.min(axis=1).argmin()))
        members.append(int(by_member.max(axis=1).argmax()))
    most = max(_MOST_SOLVED // (len(spec.regions) or 1), 2)
    return list(dict.fromkeys(members))[:most]


def pilot_draws(spec: Spec, sampler: Sampler) -> tuple[Values, int]:
    """Return the draws of the pilot's members, and how many they are.

    They are the medians, the first members, each parameter's lowest and highest, and those whose switches fall worst.
    """
    if not sampler.uncertain:
        return {}, 1
    regions = len(spec.regions) or 1
    searched = sampler.size
    if sampler.design.method != "table":
        searched = min(searched, max(_MOST_SEARCHED // regions, _FEWEST_SEARCHED))
    draws = sampler.of_design(np.arange(searched))
    ordinary = min(sampler.size, _ORDINARY, max(_MOST_SOLVED // regions, 1))
    chosen = {*extremes(spec, draws), *range(ordinary)}
    for scenario in spec.representatives:
        chosen |= Crossings.of(spec, scenario, sampler.complete(draws, scenario)).worst_members()
    members = sorted(chosen)
    with_medians = {name: np.concatenate([sampler.medians[name], values[members]]) for name, values in draws.items()}
    return with_medians, 1 + len(members)
