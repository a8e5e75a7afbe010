"""The plan for members whose parameters a caller gives, and which the study's pilot may not have seen."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ensemble.errors import InputError
from ensemble.model.accuracy.pilot import Pilot, bins_of, extremes, in_each_scenario, pilot_of, run_pilot
from ensemble.study.definition import Definition
from ensemble.study.draws.designs import select
from ensemble.study.draws.parameters import Values

_MARGIN = 0.02  # of a parameter's range in the pilot, by which a table may go beyond it
Ranges = dict[str, tuple[float, float]]  # each parameter's lowest and highest value


def pilot_for_member(study: Definition, given: dict[str, float], cube: bool) -> Pilot:
    """Return the study's pilot if that spans the `given` parameters, and otherwise a pilot of that member alone.

    With `cube`, the plan has the study's bins, so that the cubes of several calls line up.
    """
    if not study.sampler.uncertain and not given:
        return pilot_of(study)
    if given and _has_seen(study, {name: (value, value) for name, value in given.items()}):
        pilot = pilot_of(study)
        return replace(pilot, plan=pilot.plan.without_short_cuts(), study_warnings=[])
    values = {scenario: study.sampler.typical(scenario, given) for scenario in study.spec.representatives}
    pilot = run_pilot(study, values, 1)
    plan = replace(pilot.plan, bins=bins_of(study) if cube else 1)
    return replace(pilot, plan=plan, study_warnings=[] if given else pilot.study_warnings)


def _has_seen(study: Definition, ranges: Ranges) -> bool:
    """Return whether the members of the study's pilot span these ranges."""
    sampler = study.sampler
    if sampler.regions or not all(name in sampler.uncertain and not sampler.parts(name) for name in ranges):
        return False
    seen = pilot_of(study).draws
    for name, (low, high) in ranges.items():
        margin = _MARGIN * np.ptp(seen[name])
        if not (seen[name].min() - margin <= low and high <= seen[name].max() + margin):
            return False
    return True


def pilot_for_table(study: Definition, table: Values) -> Pilot:
    """Return the study's pilot if that spans a table, and otherwise one over a box that nearby tables share."""
    sampler = study.sampler
    if sampler.regions or any(map(sampler.parts, sampler.priors)):  # no box describes such a table
        return _pilot_of_extremes(study, table)
    finite = {name: column[np.isfinite(column)] for name, column in table.items()}
    ranges = {name: (float(column.min()), float(column.max())) for name, column in finite.items() if len(column)}
    if _has_seen(study, ranges):
        return pilot_of(study)
    try:
        return _pilot_in_box(study, tuple((name, *_rounded_outwards(*ends)) for name, ends in ranges.items()))
    except InputError:  # every member of the box failed, which those of the table need not
        return _pilot_in_box(study, tuple((name, *ends) for name, ends in ranges.items()))


def _pilot_of_extremes(study: Definition, table: Values) -> Pilot:
    """Return a pilot of a table's first member and its extremes."""
    filled = {name: np.nan_to_num(column, nan=np.nanmedian(column)) for name, column in table.items()}
    draws = study.sampler.at_medians(filled)
    members = np.unique([0, *extremes(study.spec, draws)])
    values = in_each_scenario(study, select(draws, members))
    return replace(run_pilot(study, values, len(members)), study_warnings=[])


def _rounded_outwards(low: float, high: float) -> tuple[float, float]:
    """Widen a range to multiples of a power of 2 near an eighth of its width or size, keeping it positive if it is."""
    if low == high:
        return low, high
    scale = max(high - low, abs(low) / 2, abs(high) / 2)
    spacing = 2.0 ** math.floor(math.log2(scale / 8))
    lowest = math.floor(low / spacing) * spacing
    if lowest <= 0 < low:
        lowest = 2.0 ** math.floor(math.log2(low))
    return lowest, math.ceil(high / spacing) * spacing


@lru_cache(maxsize=64)
def _pilot_in_box(study: Definition, box: tuple[tuple[str, float, float], ...]) -> Pilot:
    """Return the pilot of the study with some parameters uniform over a box, and the others at their medians."""
    medians = {name: float(study.sampler.medians[name][0]) for name in study.sampler.uncertain}
    parameters = study.sections()["parameters"] | medians
    for name, low, high in box:
        parameters[name] = low if low == high else {"dist": "uniform", "low": low, "high": high}
    boxed = replace(study.replace(parameters=parameters, design=None), origin=study.origin)
    return replace(pilot_of(boxed), study_warnings=[])
