"""The table that `tsi check` prints: how a study was understood, and the size of its run."""

import math
import warnings
from collections.abc import Iterator

from ensemble import theory
from ensemble.errors import InputError, StudyWarning, in_bytes, listed, warn
from ensemble.fitting.likelihood.target import rows_of
from ensemble.fitting.parts import description, parts_of
from ensemble.model.accuracy.pilot import pilot_of
from ensemble.model.grid import Plan
from ensemble.store.layout import Layout
from ensemble.study import names
from ensemble.study.definition import Definition
from ensemble.study.sections.observations import Releases
from ensemble.study.sections.releases import revisions_by_delay
from ensemble.study.spec import Spec
from ensemble.study.study import Study, as_study, definition_of
from ensemble.study.values.walking import names_in
from ensemble.text import error_text

Row = tuple[str, str]  # a heading, and what is said under it
_SLOWEST_GROWTH = 1e-9  # per day; a smaller rate is rounding, and has no doubling time


def overview(study: Study) -> list[Row]:
    """Describe a study, and warn of whatever in it looks unintended."""
    definition = definition_of(study)
    pilot = pilot_of(definition)
    for message in pilot.warnings + pilot.study_warnings:
        warn(message)
    _warn_of_unused_parameters(definition)
    return [
        *_setting_rows(definition),
        *_growth_rows(study),
        *_observation_rows(definition.spec),
        *_fit_rows(definition),
        *_run_rows(definition, pilot.plan),
    ]


def _warn_of_unused_parameters(study: Definition) -> None:
    used = names_in(study.spec)
    if unused := [name for name in study.sampler.uncertain if name in study.spec.parameters and name not in used]:
        warn(f"parameters: nothing uses {listed(unused)}")


def _setting_rows(study: Definition) -> Iterator[Row]:
    """Say what a study is of: its title, files, regions, groups, people, days and uncertain parameters."""
    spec = study.spec
    if spec.title:
        yield "title", spec.title
    for note in dict.fromkeys(study.notes):
        yield "file", note
    if spec.regions:
        joined = ", joined by travel" if spec.mobility else ""
        yield "regions", f"{len(spec.regions)}: {listed(spec.regions, 20)}{joined}"
    yield "groups", f"{len(study.groups)}: {listed(study.groups, 20)}"
    yield "population", f"{study.people(study.scenarios[0]).sum():,.10g}"
    start = f" from {spec.time.start}" if spec.time.start else ""
    yield "days", f"{spec.time.days:g}{start}"
    yield "uncertain", listed(study.sampler.uncertain, 20) or "nothing"


def _growth_rows(study: Study) -> Iterator[Row]:
    """Give R0 and the growth rate at the medians, in the first region if there are several."""
    definition = definition_of(study)
    spec = definition.spec
    try:
        if len(spec.regions) > 1:
            study = as_study(definition.of_region(spec.regions[0]))
        with warnings.catch_warnings(action="ignore", category=StudyWarning):  # that it leaves out interventions
            rate = theory.growth_rate(study)
        r0 = theory.r0(study)
    except InputError as error:
        warn(f"the member at the medians fails: {error}")
        return
    where = " (at the medians)" if definition.sampler.uncertain else ""
    if spec.regions:
        where += f" in {spec.regions[0]}, by itself"
    yield "R0", f"{r0:.5g}{where}"
    growth = f"{rate:.5g} per day"
    if rate > _SLOWEST_GROWTH:
        growth += f", doubling in {math.log(2) / rate:.3g} days"
    if names.finders(spec):
        growth += ", with no intervention but the finding of cases on day 0"
    elif spec.interventions:
        growth += ", before any intervention"
    yield "growth rate", growth


def _observation_rows(spec: Spec) -> Iterator[Row]:
    """Say what each observation is compared with, and how many counts it has."""
    fitted = {name: rows.sum() for name, rows in rows_of(spec, held_out=False).items()}
    held_out = {name: rows.sum() for name, rows in rows_of(spec, held_out=True).items()}
    for name, observation in spec.observations.items():
        if observation.bands:
            where = f"each of {listed(observation.bands, 8)}"
        else:
            where = f"the sum of {listed(observation.groups or ['all groups'])}"
        if spec.regions:
            how = "summed over" if observation.is_summed else "in each of"
            where += f", {how} {listed(names.observed_regions(name, spec), 8)}"
        text = f"{name}: {observation.series} in {where}, {observation.noise}"
        if observation.data:
            text += f"; {fitted.get(name, 0):,} counts to fit, and {held_out.get(name, 0):,} held out"
        yield "observation", text
        if observation.releases:
            yield from _revision_rows(name, observation.releases, has_complete=observation.complete is not None)


def _revision_rows(name: str, releases: Releases, has_complete: bool) -> Iterator[Row]:
    """Say how an observation's releases were revised, by delay, and warn if by much and it has no `complete`."""
    revisions = list(revisions_by_delay(releases))
    for revision in revisions:
        change = f"{revision.completeness:.1%} complete, and later moved by {revision.moved / revision.final:.1%}"
        yield "revisions", f"{name}: after {revision.delay:g} days, counts were {change}"
    if revisions and revisions[0].is_much and not has_complete:
        newest = revisions[0]
        cause = f"the newest counts were {newest.completeness:.0%} complete, and later moved by"
        cure = "give `complete`, or a fit will take late reports for a change of trend"
        warn(f"observations.{name}: {cause} {newest.moved / newest.final:.0%}; {cure}")


def _fit_rows(study: Definition) -> Iterator[Row]:
    """Say what a fit would do, if there are data."""
    spec = study.spec
    if not rows_of(spec, held_out=None):
        return
    try:
        parts = parts_of(study)
    except InputError as error:
        warn(f"tsi fit would refuse it: {error}")
        return
    with_data = {region for part in parts for region in part.study.spec.regions}
    if without_data := [region for region in spec.regions if region not in with_data]:
        warn(f"{listed(without_data, 6)} has no data to fit within the study")
    yield "fit", f"{description(parts)}, in the scenario {spec.fitted_scenario}"


def _run_rows(study: Definition, plan: Plan) -> Iterator[Row]:
    """Say what a run would do: its step, its scenarios and members, and the size of its store."""
    layout = Layout.new(study, plan)
    runs = study.members * len(study.scenarios)
    yield "step", f"{plan.step:g} ({study.spec.solver.method}), estimated error {error_text(plan.error)}"
    yield "scenarios", listed(study.scenarios, 20)
    yield "runs", f"{runs:,}: {study.members:,} members ({study.spec.design.method}) in each scenario"
    yield "store", f"{in_bytes(layout.bytes_for(layout.tasks()))}: {listed(layout.variables, 40)}"
