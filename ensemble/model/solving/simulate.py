"""Solve any number of members of a scenario, a batch at a time, and set aside those who fail."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np

from ensemble.model.batch import Batch, MembersFail
from ensemble.model.grid import Grid
from ensemble.model.solving.outputs import solve_into
from ensemble.model.solving.results import Members, Results, Statuses
from ensemble.model.weights.surfaces import VARYING_PIECES, has_varying_terms
from ensemble.study import catalogue, names
from ensemble.study.draws.designs import select
from ensemble.study.draws.parameters import Values
from ensemble.study.spec import Spec
from ensemble.study.values.delays import AnyDelay
from ensemble.study.values.group_curves import GroupCurve
from ensemble.study.values.walking import names_in
from kernels.vectors.packed import width

T = TypeVar("T")
_BATCH_BYTES = 2**26  # measured: smaller batches pay more for Python, and larger ones for memory
_LARGEST_BATCH = 2048  # patches
FLOAT_BYTES = 8
_LONGEST_TRACED = 120  # days of infectiousness that an estimate allows for, as the plan's cells may be an outcome's
_MODES_ALLOWED_FOR = 64  # in the estimate of a Galerkin state's size


def _finding_floats(grid: Grid) -> int:
    """Estimate the size of the scratch with which one member's people are found, most of which tracing takes."""
    spec = grid.spec
    per_lag = 10 * len(names.finders(spec)) + 4 * grid.traced_cells
    return per_lag * min(grid.plan.cells, grid.cells(_LONGEST_TRACED)) * len(spec.population.size) * spec.strain_count


def _state_bytes(grid: Grid) -> int:
    """Estimate the size of one member's cohorts, stocks and series by group."""
    spec = grid.spec
    times = len(grid.times)
    per_group = (
        spec.strain_count * (3 * grid.steps + 2 * grid.plan.cells) + 2 * len(catalogue.group_series(spec)) * times
    )
    if grid.plan.period and spec.solver.method != "hybrid":
        is_sikr = spec.solver.method == "sikr"
        stages_or_modes = round(grid.plan.period / grid.plan.step) if is_sikr else _MODES_ALLOWED_FOR
        per_group += 3 * times * stages_or_modes
    return FLOAT_BYTES * (len(spec.population.size) * per_group + _finding_floats(grid))


def _uses_parameters(*delays: AnyDelay | GroupCurve | None) -> bool:
    return bool(names_in(delays) - {"tau"})


@lru_cache(maxsize=32)
def _unshared_compartments(spec: Spec) -> int:
    """Estimate how many compartments, the infected among them, have profiles that members cannot share."""
    outcomes = spec.outcomes.values()
    if spec.stages or names.triggered(spec) or any(outcome.follows or outcome.flow_in for outcome in outcomes):
        return 1 + len(spec.stages) + len(spec.outcomes)
    count = sum(_uses_parameters(outcome.enter, outcome.stay, outcome.leave, outcome.signal) for outcome in outcomes)
    disease = spec.disease
    if (
        spec.immunity
        or spec.strains
        or _uses_parameters(disease.generation_interval, disease.removal, disease.infectiousness)
    ):
        count += 1
    return count


def _weight_bytes(grid: Grid) -> int:
    """Estimate the size of what is prepared for one member. Each factor is a rough count of floats, with copies."""
    spec = grid.spec
    cells = grid.plan.cells
    pieces = grid.plan.pieces
    groups = len(spec.population.size)
    floats = cells * (4 + 14 * _unshared_compartments(spec))  # profiles
    if spec.stages:
        floats += 12 * groups * cells
    if has_varying_terms(spec):
        floats += 40 * grid.steps * cells * min(pieces, VARYING_PIECES)
    floats += 30 * (pieces - 1) * (grid.steps + 4 * math.ceil(cells * grid.step))  # nodes of finer quadrature
    floats += 60 * groups * sum(len(widths) + 1 for widths in grid.plan.ages)  # classes of immunity
    floats *= spec.strain_count
    floats += (4 + 4 * len(spec.interventions) + 4 * spec.strain_count) * grid.steps  # curves in time
    floats += 2 * (1 + len(names.compartments(spec))) * len(grid.times)  # the series behind the metrics
    if finders := len(names.finders(spec)):
        floats += 30 * finders * cells + len(grid.times) * groups * spec.strain_count  # their weights, and R's masses
        floats += spec.joins_regions * _finding_floats(grid)
    if spec.noise and (finders or spec.noise.stages):
        floats += 20 * (finders + len(spec.stages)) * groups * cells  # cases' histories
    return FLOAT_BYTES * floats


def member_bytes(grid: Grid) -> int:
    """Estimate the working memory that one patch needs."""
    return _state_bytes(grid) + _weight_bytes(grid)


def members_in_a_bundle(grid: Grid) -> int:
    """Return how many members fill a bundle. Regions that are not joined take up lanes as members do."""
    regions = 1 if grid.spec.joins_regions else len(grid.spec.regions) or 1
    return max(width(grid.plan.precision) // regions, 1)


def batch_size(grid: Grid, with_r: bool = False, most_bytes: int = _BATCH_BYTES) -> int:
    """Return how many members to solve together, in whole bundles. `with_r` allows for the series `r_effective`."""
    spec = grid.spec
    holds_whole_state = grid.plan.period or names.of_flow_outcomes(spec)
    if holds_whole_state:
        patch_bytes = member_bytes(grid)
    else:
        patch_bytes = _weight_bytes(grid)
        if with_r:
            patch_bytes += FLOAT_BYTES * len(grid.times) * len(spec.population.size) * spec.strain_count
    patches = min(most_bytes // patch_bytes, _LARGEST_BATCH)
    members = patches // (len(spec.regions) or 1)
    bundle = members_in_a_bundle(grid)
    return max(members // bundle, 1) * bundle


def batches_of(grid: Grid, members: int, with_r: bool = False, most_bytes: int = _BATCH_BYTES) -> list[slice]:
    """Cut some members into batches of about the same size, in whole bundles."""
    batches = -(-members // batch_size(grid, with_r, most_bytes))
    bundle = members_in_a_bundle(grid)
    size = -(-members // (batches * bundle)) * bundle
    return [slice(first, min(first + size, members)) for first in range(0, members, size)]


def attempt(
    grid: Grid, scenario: str, values: Values, members: Members, work: Callable[[Batch, Members], T], statuses: Statuses
) -> T | None:
    """Do some work on the members that allow it, and mark the others as failed. `values` are those of `members`."""
    while len(members):
        try:
            with np.errstate(all="ignore"):
                return work(Batch.of(grid, scenario, values, len(members)), members)
        except MembersFail as failure:
            statuses.fail(members, failure)
            members = members[~failure.members]
            values = select(values, np.flatnonzero(~failure.members))
    return None


def simulate_into(
    results: Results, rows: range, grid: Grid, scenario: str, values: Values, between: Callable[[], None] = lambda: None
) -> None:
    """Fill some rows of the results, whose members have these values. `between` is called before each batch."""
    with_r = not results.arrays.keys().isdisjoint(catalogue.reproduction_numbers(grid.spec))
    for part in batches_of(grid, len(rows), with_r):
        between()
        members = np.arange(rows.start + part.start, rows.start + part.stop)
        attempt(grid, scenario, select(values, part), members, partial(solve_into, results), results)
        results.blank_failed(members)


def simulate(
    grid: Grid,
    scenario: str,
    values: Values,
    size: int,
    series: Sequence[str] = (),
    dtype: str = "float64",
    pooled: bool = False,
) -> Results:
    """Solve `size` members, and return their summary and some series, `pooled` over groups if asked."""
    results = Results(grid, size, series, dtype=dtype, pooled=pooled)
    simulate_into(results, range(size), grid, scenario, values)
    return results
