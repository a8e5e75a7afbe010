"""Solve single members in memory."""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.errors import InputError, StudyWarning, brief, unknown
from ensemble.execution.task import parameter_table
from ensemble.model.accuracy.doubts import REGROWN
from ensemble.model.accuracy.pilot import Pilot, pilot_of, run_pilot
from ensemble.model.grid import Plan
from ensemble.model.solving.results import Results
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.simulate import simulate_into
from ensemble.store import layout
from ensemble.store.metadata import layout_from
from ensemble.study import names
from ensemble.study.designs import Values
from ensemble.study.study import Study, as_study


def solve(
    study: Study | str | os.PathLike[str], parameters: Mapping[str, float] | None = None, *, scenario: str | None = None
) -> xr.Dataset:
    """Solve one member in memory, in every scenario or in one. Parameters that are not given take their medians.

    The Dataset has the dimensions of a store, with one member. What a scenario fixes stays fixed.
    """
    study = as_study(study)
    given = checked_parameters(study, parameters)
    values = {name: study._sampler.typical(name, given) for name in chosen_scenarios(study, scenario)}
    spec = study._spec
    return _dataset(study, plan_for(study, given), values, 0, names.kept_series(spec), bool(spec.output.cube))


def replay(results: xr.Dataset, member: int, *, scenario: str | None = None) -> xr.Dataset:
    """Solve one member of a store again, with every series and its cube, whatever the store kept."""
    if "run" not in results.attrs:
        raise InputError("replay takes a Dataset from ensemble.open or ensemble.run, with its attributes")
    stored = layout_from(results.attrs, "the Dataset")
    study, sampler = stored.study, stored.study._sampler
    if not isinstance(member, Integral) or not 0 <= member < study.members:
        raise InputError(f"member must be a whole number from 0 to {study.members - 1}, not {brief(member)}")
    values = {}
    for name in chosen_scenarios(study, scenario):
        try:
            row = results["parameters"].sel(scenario=name, member=member).values
        except (KeyError, ValueError):
            row = np.full(1, np.nan)
        if row.shape == (len(sampler.names),) and np.isfinite(row).all():
            values[name] = dict(zip(sampler.names, row[:, None], strict=True))
        else:  # not run yet, or not in this selection
            values[name] = sampler.complete(sampler.draws(int(member), int(member) + 1), name)
    return _dataset(study, stored.plan, values, int(member), names.all_series(study._spec), True)


def checked_parameters(study: Study, parameters: Mapping[str, float] | None) -> dict[str, float]:
    given = {} if parameters is None else dict(parameters)
    for name, value in given.items():
        if name not in study._sampler.names:
            raise InputError(unknown("parameter", name, study._sampler.names))
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"the parameter {name} must be a finite number, not {brief(value)}")
    return {name: float(value) for name, value in given.items()}


def chosen_scenarios(study: Study, scenario: str | None) -> list[str]:
    if scenario is not None and scenario not in study.scenarios:
        raise InputError(unknown("scenario", scenario, study.scenarios))
    return study.scenarios if scenario is None else [scenario]


def plan_for(study: Study, given: dict[str, float]) -> Plan:
    """The study's own plan, or for values beyond its pilot, a plan from a pilot near them."""
    pilot = pilot_of(study)
    seen = next(iter(pilot.values.values()))
    if any(not seen[name].min() <= value <= seen[name].max() for name, value in given.items()):
        # Values are rounded by up to 9%, so that a loop over nearby values shares a few pilots.
        near = {
            name: value and math.copysign(2 ** (round(4 * math.log2(abs(value))) / 4), value)
            for name, value in given.items()
        }
        try:
            own = _pilot_at(study, tuple(near.items()))
        except InputError:  # the rounding took a number out of its range
            own = _pilot_at(study, tuple(given.items()))
        pilot = replace(own, plan=replace(own.plan, bins=pilot.plan.bins))
    for message in pilot.warnings + pilot_of(study).doubts:
        warnings.warn(message, StudyWarning, stacklevel=3)
    return pilot.plan


@lru_cache(maxsize=1024)
def _pilot_at(study: Study, point: tuple[tuple[str, float], ...]) -> Pilot:
    return run_pilot(study, {name: study._sampler.typical(name, dict(point)) for name in study.scenarios}, 1)


@lru_cache(maxsize=8)
def _coordinates(study: Study, bins: int, cube: bool, scenarios: tuple[str, ...], member: int) -> xr.Coordinates:
    labels: dict[str, Any] = layout.labels(study, Plan(0, bins), cube) | {
        "scenario": np.array(scenarios, object),
        "member": [member],
    }
    if start := study._spec.time.start:
        labels["date"] = ("time", pd.Timestamp(start) + pd.to_timedelta(np.rint(labels["time"] * 86400), "s"))
    return xr.Coordinates(labels)


def _dataset(
    study: Study, plan: Plan, values: dict[str, Values], member: int, series: list[str], cube: bool
) -> xr.Dataset:
    grid, rows = grid_for(study._spec, plan), []
    for scenario, own in values.items():
        results = Results(grid, 1, series, int(cube), study._spec.output.precision)
        simulate_into(results, range(1), grid, scenario, own)
        if results.messages:
            raise study._error(results.messages[0])
        if results.regrown:
            warnings.warn(f"in {scenario}, {REGROWN}", StudyWarning, stacklevel=3)
        rows.append(results.arrays | {"parameters": parameter_table(study._sampler, own, 1), "status": results.status})
    variables = {
        name: xr.Variable(variable.dims, np.stack([row[name] for row in rows]), variable.attrs, fastpath=True)
        for name, variable in layout.variables(study, series, cube).items()
    }
    return xr.Dataset(
        variables, _coordinates(study, plan.bins, cube, tuple(values), member), layout.attributes(study, plan)
    )
