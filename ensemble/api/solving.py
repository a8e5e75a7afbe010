"""`solve` and `replay`: members in memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.arguments import checked
from ensemble.errors import InputError, brief, warn
from ensemble.execution import memory
from ensemble.model.accuracy.given_parameters import pilot_for_member, pilot_for_table
from ensemble.status import Status
from ensemble.store.metadata import plan_from, study_from
from ensemble.study import catalogue
from ensemble.study.definition import Definition
from ensemble.study.draws import tables
from ensemble.study.draws.parameters import Values
from ensemble.study.study import PathLike, Study, definition_of


@checked
def solve(
    study: Study | PathLike,
    parameters: pd.DataFrame | Mapping[str, Any] | Sequence[Any] | None = None,
    *,
    scenario: str | None = None,
    series: str | Sequence[str] | None = None,
    cube: bool | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Solve one member, or a table of them, in memory.

    Parameters
    ----------
    parameters
        A dict of numbers gives one member. A DataFrame, a dict of arrays or a list of dicts gives one for each row.
        Those left out take their medians, and what a scenario fixes stays fixed. A date stands for its day.
    series
        Those to compute. By default they are the study's `output.series`.
    cube
        Whether to compute i(t, tau). By default `output.cube` says.
    workers
        The number of threads. By default there is one for each core.

    Returns
    -------
    xarray.Dataset
        With the variables and dimensions of a store. A row that cannot be solved is NaN, with its `status` and a
        warning. One member that cannot be solved raises `InputError`.

    Examples
    --------
    >>> table = {"r0": [1.8, 2.2, 2.6], "compliance": 0.7}
    >>> runs = ensemble.solve(study, table, scenario="lockdown", series=["hospital"], cube=False)
    >>> dict(runs["hospital"].sizes)
    {'scenario': 1, 'member': 3, 'time': 181, 'group': 9}
    """
    definition = definition_of(study)
    is_table = tables.is_table(parameters)
    scenarios = definition.chosen_scenarios(scenario)
    wanted = memory.checked_series(definition, series)
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}")
    table, size = tables.many_members(definition, parameters) if is_table else ({}, 1)
    cubes = definition.spec.output.cubes_of(size)
    if cube is not None:
        cubes = size if cube else 0
    if is_table:
        pilot = pilot_for_table(definition, table)
        values = {name: definition.sampler.complete(definition.sampler.at_medians(table), name) for name in scenarios}
    else:
        given = tables.one_member(definition, parameters)  # type: ignore[arg-type]
        pilot = pilot_for_member(definition, given, cubes > 0)
        values = {name: definition.sampler.typical(name, given) for name in scenarios}
    warn(*pilot.warnings + pilot.study_warnings)
    keys = definition.sampler.keys(np.arange(size), np.zeros(size, np.int64))
    request = memory.Request(definition, pilot.plan, scenarios, range(size), wanted, cubes, is_table=True)
    values = {name: values[name] | keys for name in scenarios}
    return _in_memory(request, values, workers, raising=not is_table)


@checked
def replay(results: xr.Dataset, member: int, *, scenario: str | None = None) -> xr.Dataset:
    """Solve one member of a run again, with every series and its cube, whatever the run kept.

    Parameters
    ----------
    results
        From `run` or `open`, with its attributes.
    member
        The member's number, from 0.

    Returns
    -------
    xarray.Dataset
        With one member. What the run kept of it is the same to the last bit.

    Examples
    --------
    >>> again = ensemble.replay(results, 3)
    >>> bool((again["infected"] == results["infected"].sel(member=3)).all())
    True
    """
    if "run" not in results.attrs:
        raise InputError("replay takes a Dataset from ensemble.open or ensemble.run, with its attributes")
    study = study_from(results.attrs, "the Dataset")
    member = int(member)
    if not 0 <= member < study.members:
        raise InputError(f"member must be a whole number from 0 to {study.members - 1}, not {brief(member)}")
    values = {name: _values_of(results, study, name, member) for name in study.chosen_scenarios(scenario)}
    plan = plan_from(results.attrs, "the Dataset")
    series = catalogue.all_series(study.spec)
    request = memory.Request(study, plan, list(values), range(member, member + 1), series, cubes=1)
    return _in_memory(request, values, workers=1, raising=True)


def _values_of(results: xr.Dataset, study: Definition, scenario: str, member: int) -> Values:
    """Return a member's parameters as the results have them, or drawn again if the results lack any of them."""
    sampler = study.sampler
    try:
        row = results["parameters"].sel(scenario=scenario, member=member).values
    except InputError:
        raise
    except (KeyError, ValueError):
        row = None
    whole = (len(sampler.labels), len(sampler.regions)) if sampler.regional else (len(sampler.labels),)
    if row is None or row.shape != whole or not np.isfinite(row).all():
        return sampler.complete(sampler.draws(member, member + 1), scenario)
    draw, replicate = sampler.replicates.of(np.array([member]))
    return sampler.from_table(row[None]) | sampler.keys(draw, replicate)


def _in_memory(request: memory.Request, values: dict[str, Values], workers: int | None, raising: bool) -> xr.Dataset:
    """Solve a request at each scenario's `values`. A member that fails is an error if `raising`, or else a warning."""
    request.check_fits()
    results = memory.solved(request, values, workers)
    if raising and np.any(results.status != Status.SOLVED):
        raise request.study.error(results.messages[0])
    memory.warn_of(request, results)
    return memory.dataset(request, values, results)
