"""What is doubtful in a study that breaks no rule, as far as can be told without solving it."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.errors import listed
from ensemble.study import catalogue
from ensemble.study.draws.designs import Sampler
from ensemble.study.draws.parameters import Parameters, Values, first
from ensemble.study.sections.interventions import Finder
from ensemble.study.spec import Spec
from ensemble.study.values.context import FileCurve
from ensemble.study.values.delays import Distribution
from ensemble.study.values.expressions import Expression, Value
from ensemble.study.values.fields import DAYS_IN_WEEK, SPARSE_DAYS
from ensemble.study.values.walking import names_in

_HELD_DAYS = 7  # days for which a curve may be held beyond its points unremarked
_HISTORY_INTERVALS = 3  # mean delays that a history should reach back, so that it holds most of those still infected
_ASSUMED_MEAN = 7  # days, for a delay that is not written with one mean
_NEGLIGIBLE_TAIL = 0.05  # of its peak, below which a curve of infectiousness has as good as ended
_FEW_ROWS = 3  # so few may rise throughout by chance
_CONFIRM = "give extend = true if that is meant"


def study_warnings(spec: Spec, sampler: Sampler, curves: list[FileCurve]) -> Iterator[str]:
    """Yield every warning about a study. `curves` are those that were read from files."""
    used = {name for scenario in spec.scenarios.values() for name in scenario.interventions}
    yield from (f"interventions.{name}: no scenario uses it" for name in spec.interventions if name not in used)
    yield from (f"interventions.{name}.{cause}, so it never acts" for name, cause in never_acting(spec).items())
    if spec.disease.r_effective is not None and spec.disease.modulation != 1:
        yield "disease.modulation: has no effect, because r_effective sets the transmission at every moment"
    yield from _window_warnings(spec)
    yield from _idle_classes(spec)
    yield from _absent_strains(spec)
    yield from _regional_metrics(spec, sampler)
    yield from _scenarios_lost_in_tables(spec, sampler)
    with np.errstate(all="ignore"):
        yield from _undone_scenarios(spec, sampler)
        typical = sampler.typical(next(iter(spec.scenarios)))
        for file in curves:
            yield from (f"{file.source.file}: {warning}" for warning in _curve_warnings(spec, file, typical))


def _citation_of(spec: Spec, label: str) -> str:
    """Return the key to cite for the scenario `label`. All swept ones share theirs, so that a warning is given once."""
    return f"scenarios.{label}" if label in spec.scenarios else "sweep"


def _regional_metrics(spec: Spec, sampler: Sampler) -> Iterator[str]:
    """Warn of a metric that has no value for all regions together, since it uses a parameter that differs by region."""
    for name, metric in spec.metrics.items():
        if (
            isinstance(metric, Expression)
            and len(spec.regions) > 1
            and (regional := sorted(names_in(metric) & sampler.regional))
        ):
            cure = "for one of all regions, give a metric of a series such `weights`"
            yield f"metrics.{name}: {regional[0]} differs by region, so it has a value only by region; {cure}"


def unstated_windows(spec: Spec) -> list[str]:
    """Return the interventions whose triggers count events over `output.every`, where that is not a day."""
    if spec.output.every == 1:
        return []
    triggers = {name: measure.when for name, measure in spec.interventions.items() if measure.when}
    return [
        name
        for name, when in triggers.items()
        if not (when.over or when.cumulative) and catalogue.counts_events(str(when.series), spec)
    ]


def _window_warnings(spec: Spec) -> Iterator[str]:
    for name in unstated_windows(spec):
        every = f"{spec.output.every:g}"
        cure = f"give over = {every} if that is meant"
        yield f"interventions.{name}.when: counts events over output.every, which is {every} days; {cure}"


def _scenarios_lost_in_tables(spec: Spec, sampler: Sampler) -> Iterator[str]:
    """Warn of a scenario that changes a prior whose values are given by a table, as a fit's are."""
    if not sampler.columns:
        return
    written = Parameters(spec)
    for scenario in spec.representatives:
        if spec.scenario(scenario).parameters == spec.scenario(spec.fitted_scenario).parameters:
            continue
        for name in written.priors_changed_by(scenario):
            given = [label in sampler.columns for label in written.element_labels(name)]
            if name in sampler.columns or (all(given) if written.priors[name].is_walk else any(given)):
                cure = f"fix {name} itself, or a factor that multiplies it"
                cause = f"changes the prior of {name}, whose draws are given and stay as they are"
                yield f"{_citation_of(spec, scenario)}: {cause}; {cure}"


def _idle_classes(spec: Spec) -> Iterator[str]:
    """Warn of a class of immunity that starts empty, and that nothing leads to."""
    entered = {spec.disease.recovery, *(strain.recovery for strain in spec.strains.values())}
    entered.update(target for stage in spec.stages.values() for target in stage.to)
    entered.update(target for immunity in spec.immunity.values() for target in immunity.to)
    entered.update(measure.into for measure in spec.interventions.values())
    entered.update(spec.demography.born_into if spec.demography else ())
    for name, immunity in spec.immunity.items():
        if name not in entered and immunity.initial == 0:
            cure = "lead disease.recovery, an exit or a dose there, or give `initial`"
            yield f"immunity.{name}: nobody is ever in it; {cure}"


def _absent_strains(spec: Spec) -> Iterator[str]:
    """Warn of a strain that is not there on day 0, and that nothing imports."""
    present = {measure.strain for measure in spec.interventions.values()}
    if spec.initial:
        present.update(list(spec.strains)[:1], spec.initial.strains or ())
    for name in spec.strains:
        if name not in present:
            yield f"strains.{name}: nobody ever has it; give it a share in initial.strains, or imports"


def never_acting(spec: Spec) -> dict[str, str]:
    """Return the interventions whose dates alone show that they never act, each with its key and the cause."""
    causes = {}
    for name, measure in spec.measures.items():
        start, end = measure.start or 0.0, measure.end
        ramp = measure.ramp or 0.0
        if isinstance(start, float) and start >= spec.time.days:
            causes[name] = f"start: is {'after' if start > spec.time.days else 'on'} the last day"
        elif end == start:
            causes[name] = "end: is the same as start (one day ends at start + 1)"
        elif isinstance(end, float) and isinstance(ramp, float) and end + ramp <= 0 and not isinstance(measure, Finder):
            causes[name] = "end: is not after day 0"
    return causes


def _undone_scenarios(spec: Spec, sampler: Sampler) -> Iterator[str]:
    """Warn of a scenario whose change to who infects whom is undone, because transmission is calibrated anew in it."""
    calibration = spec.disease.one_of("r0", "doubling_time", "transmissibility", "r_effective")
    if calibration == "transmissibility" or len(spec.representatives) == 1:
        return
    sections: dict[str, Any] = {
        "contacts": spec.contacts,
        "susceptibility": spec.population.susceptibility,
        "infectiousness": [stage.infectiousness for stage in spec.stages.values()],
    }
    calibrated_by = names_in(getattr(spec.disease, calibration))
    reference = spec.representatives[0]
    reference_values = sampler.typical(reference)
    for scenario in spec.representatives:
        values = sampler.typical(scenario)
        changed = {name for name in values if np.any(values[name] != reference_values[name])}
        if changed & calibrated_by:
            continue
        for subject, section in sections.items():
            if parameters := sorted(changed & names_in(section)):
                yield (
                    f"{_citation_of(spec, scenario)}: differs from {reference} in the {subject}, "
                    f"through {listed(parameters)}, but disease.{calibration} then scales transmission back to "
                    "the same level; use an intervention's factor, or give disease.transmissibility"
                )


def _curve_warnings(spec: Spec, file: FileCurve, typical: Values) -> Iterator[str]:
    """Warn of a file's curve that is too short, or seems in the wrong units, for its use. `typical` are the medians."""

    def day(value: Value | None, otherwise: float) -> float:
        """Return a day or a duration at the parameters' medians, or `otherwise` if the study gives none."""
        return otherwise if value is None else first(value, typical)

    curve = file.in_study
    days = spec.time.days
    if curve is spec.disease.r_effective or curve is spec.disease.modulation:
        yield from _held_beyond_points(file, 0, days, neutral=1.0 if curve is spec.disease.modulation else None)
    if spec.demography and curve is spec.demography.births and len(file.curve.points) > 1:
        yield from _held_beyond_points(file, 0, days, neutral=None)
        if not file.source.per:
            yield from _not_daily(file, "births")
    if spec.initial and curve is spec.initial.history:
        delay = spec.disease.removal or spec.disease.generation_interval
        mean = delay.mean if isinstance(delay, Distribution) and not isinstance(delay.mean, list) else None
        days_needed = max(_HISTORY_INTERVALS * day(mean, _ASSUMED_MEAN), _HELD_DAYS)
        yield from _held_beyond_points(file, -days_needed, 0, neutral=0.0, history=True)
        yield from _not_daily(file, "history")
    for measure in spec.interventions.values():
        if measure.effect != "coverage" and any(curve is used for used in measure.curves()):
            start = max(day(measure.start, 0), 0)
            end = min(day(measure.end, days), days)
            yield from _held_beyond_points(
                file, start, end, neutral=0.0 if measure.effect in ("imports", "at_birth") else 1.0
            )
        if curve is measure.imports:
            yield from _not_daily(file, "imports")
    profiles = [spec.disease.infectiousness, *(stage.infectiousness for stage in spec.stages.values())]
    if any(curve is profile for profile in profiles):
        ages, values = np.array(file.curve.points, float).T
        if values[-1] > _NEGLIGIBLE_TAIL * values.max() and not file.source.extend:
            yield f"ends at age {ages[-1]:g}, and is held at {values[-1]:g} from then until removal; {_CONFIRM}"


def _held_beyond_points(
    file: FileCurve, start: float, end: float, neutral: float | None, history: bool = False
) -> Iterator[str]:
    """Warn if a curve is needed, from day `start` to `end`, well outside its points, where it is held constant.

    Being held at `neutral`, where it has no effect, is harmless, except at the end of a `history` before day 0.
    """
    if file.source.extend:
        return
    times, values = np.array(file.curve.points, float).T
    slack = max(_HELD_DAYS, float(np.median(np.diff(times))) if len(times) > 1 else 0)
    if times[0] - start > (0 if history else slack) and values[0] != neutral:
        since = "for all time before" if history else f"from day {start:g} until then"
        yield f"starts on day {times[0]:g}, and is held at {values[0]:g} {since}; {_CONFIRM}"
    if end - times[-1] > slack and (history or values[-1] != neutral):
        yield f"ends on day {times[-1]:g}, and is held at {values[-1]:g} from then to day {end:g}; {_CONFIRM}"


def _not_daily(file: FileCurve, key: str) -> Iterator[str]:
    """Warn if a curve of counts per day, given as `key`, looks like weekly totals or like a running total."""
    times, values = np.array(file.curve.points, float).T
    spacing = float(np.median(np.diff(times))) if len(times) > 1 else 1
    heading = file.heading.casefold()
    is_sparse = spacing >= SPARSE_DAYS
    units_are_stated = "scale" in file.source.model_fields_set or file.source.cumulative or file.source.per
    if not units_are_stated and (is_sparse or "week" in heading):
        days = spacing if is_sparse else DAYS_IN_WEEK
        sign = f"its rows are {spacing:g} days apart" if is_sparse else f"its column is called {file.heading!r}"
        yield f"{key} is per day, but {sign}; give scale = {1 / days:.6g} if they are totals, or scale = 1 if not"
    only_rises = len(values) > _FEW_ROWS and np.all(np.diff(values) >= 0) and np.ptp(values) > 0
    if file.source.cumulative is None and only_rises and re.search(r"\bcum|_cum|total", heading):
        cure = "give cumulative = true if it is, or cumulative = false if not"
        yield f"{key} is per day, but column {file.heading!r} never falls, so it may be cumulative; {cure}"
