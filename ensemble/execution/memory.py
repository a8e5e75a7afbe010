"""Members solved in memory, as a Dataset with the variables and dimensions of a store."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.errors import InputError, in_bytes, unknown, warn
from ensemble.model.accuracy.pilot_warnings import REGROWN
from ensemble.model.grid import Plan
from ensemble.model.solving.results import Results
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.threads import simulate_on_threads
from ensemble.status import REASONS, Status
from ensemble.store import layout
from ensemble.store.attributes import in_memory
from ensemble.study import catalogue
from ensemble.study.definition import Definition
from ensemble.study.draws.parameters import Values
from ensemble.study.spec import Spec

_SHARE = 0.5  # of the free memory that results may take
_SMALL = 2**27  # bytes that need no asking


@dataclass(frozen=True)
class Request:
    """What to solve, and what to keep of it."""

    study: Definition
    plan: Plan
    scenarios: list[str]
    members: range  # their labels
    series: Sequence[str]
    cubes: int  # for so many of the first members
    is_table: bool = False  # whether each is a row that a caller gave, and not a member of the design

    def check_fits(self) -> None:
        """Refuse a request whose results would take too much of the free memory."""
        variables = layout.variables(self.study, list(self.series), self.cubes > 0).values()
        sizes = {name: len(labels) for name, labels in layout.labels(self.study, self.plan, self.cubes > 0).items()}
        sizes |= {"scenario": len(self.scenarios), "member": len(self.members)}
        needed = sum(
            np.dtype(variable.dtype).itemsize * math.prod(sizes[dim] for dim in variable.dims) for variable in variables
        )
        if needed <= _SMALL:
            return
        free = free_memory()
        if needed > _SHARE * free:
            cure = "run the study into a store, or keep less: see cube and series"
            raise InputError(
                f"the results would take {in_bytes(needed)}, and {in_bytes(free)} of memory is free; {cure}"
            )


def free_memory() -> int:
    """Return the bytes that this process may still take."""
    import psutil
    from distributed.system import MEMORY_LIMIT  # which knows of a container's or a job's

    return min(psutil.virtual_memory().available, MEMORY_LIMIT - psutil.Process().memory_info().rss)


def solved(request: Request, values: dict[str, Values], workers: int | None = None) -> Results:
    """Solve a request's members from their `values` by scenario, and return them one scenario after another."""
    spec = request.study.spec
    size = len(request.members)
    runs = size * len(values)
    grid = grid_for(spec, request.plan)
    results = Results(grid, runs, request.series, runs if request.cubes else 0, spec.output.precision)
    if 0 < request.cubes < size:
        results.cube_rows[np.arange(runs) % size >= request.cubes] = -1
        results.arrays["density"][results.cube_rows < 0] = np.nan
    simulate_on_threads(results, grid, values, size, workers)
    return results


def warn_of(request: Request, results: Results) -> None:
    """Warn of members that failed, and of epidemics that come back from below one person."""

    def example(row: int) -> str:
        scenario, member = divmod(row, len(request.members))
        return f"member {request.members[member]} in {request.scenarios[scenario]}"

    messages = []
    runs = len(results.status)
    for status, (row, message) in results.reasons.items():
        count = int((results.status == status).sum())
        messages.append(
            f"{count:,} of {runs:,} runs failed because {REASONS[Status(status)]}. In {example(row)}, {message}"
        )
    if results.regrown:
        first = min(results.regrown)
        if len(request.members) > 1:
            where = f"{len(results.regrown):,} of {runs:,} runs, such as {example(first)}"
        else:
            where = request.scenarios[first]
        messages.append(f"in {where}, {REGROWN}")
    warn(*messages)


@lru_cache(maxsize=8)
def _coordinates(labels: tuple[tuple[str, tuple[Any, ...]], ...], members: range, spec: Spec) -> xr.Coordinates:
    """Build a Dataset's coordinates. The labels come as tuples, so that repeated solves can share them."""
    coordinates: dict[str, Any] = {
        name: np.array(values, float if name in ("time", "tau") else object) for name, values in labels
    }
    for name, days in layout.dates(spec).items():
        coordinates[name] = ("time", pd.Timestamp(spec.time.start) + pd.to_timedelta(np.rint(days * 86400), "s"))
    return xr.Coordinates(coordinates | {"member": np.array(members)})


def dataset(request: Request, values: dict[str, Values], results: Results) -> xr.Dataset:
    """Return solved members as a Dataset that is labelled as a store is. `values` are by scenario."""
    study = request.study
    size = len(request.members)
    has_cube = request.cubes > 0
    parameters = np.concatenate([study.sampler.table(in_scenario, size) for in_scenario in values.values()])
    arrays = results.arrays | {"parameters": parameters, "status": results.status}
    variables = {}
    for name, variable in layout.variables(study, list(request.series), has_cube).items():
        by_scenario = arrays[name].reshape(len(values), size, *arrays[name].shape[1:])
        variables[name] = xr.Variable(variable.dims, by_scenario, variable.attrs, fastpath=True)
    labels = {name: tuple(array.tolist()) for name, array in layout.labels(study, request.plan, has_cube).items()}
    labels["scenario"] = tuple(values)
    coordinates = _coordinates(tuple(labels.items()), request.members, study.spec)
    labelled = xr.Dataset(variables, coordinates, in_memory(layout.attributes(study, request.plan)))
    if swept := layout.swept_values(study.spec, list(values)):
        labelled = labelled.assign_coords({name: ("scenario", settings) for name, settings in swept.items()})
    if not study.spec.noise:
        return labelled
    members = np.array(request.members)
    if request.is_table:
        on_member = {"draw": members, "replicate": np.zeros_like(members)}
    else:
        on_member = layout.member_labels(study, members)
    return labelled.assign_coords({name: ("member", numbers) for name, numbers in on_member.items()})


def checked_series(study: Definition, series: str | Sequence[str] | None) -> list[str]:
    """Return the series asked for, in the study's order, or else those that the study keeps."""
    if series is None:
        return catalogue.kept_series(study.spec)
    known = catalogue.series(study.spec)
    wanted = [series] if isinstance(series, str) else list(series)
    for name in wanted:
        if name not in known:
            raise InputError(unknown("series", name, known))
    return [name for name in known if name in wanted]
