"""Solve a batch, and put its series, metrics and cubes into the results."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Array, Batch, MembersFail
from ensemble.model.grid import tau_step
from ensemble.model.packing.triggers import in_force
from ensemble.model.parts.epidemic import epidemic_of
from ensemble.model.parts.observations import of_outputs
from ensemble.model.parts.series import Series
from ensemble.model.solving import metrics, reproduction, user_metrics
from ensemble.model.solving.observed import Expectation
from ensemble.model.solving.readout import Bands, blank_rows, definitions, reader
from ensemble.model.solving.results import Members, Results
from ensemble.model.solving.solver import Pass, Solver, solver_for
from ensemble.model.weights.profiles import side_by_side
from ensemble.status import Status
from ensemble.study import catalogue, names
from ensemble.study.catalogue import Kind
from ensemble.study.draws.designs import KEY
from kernels.readout import cube
from kernels.readout.series import to_regions, to_rows
from kernels.vectors.jit import over_bundles
from kernels.vectors.packed import Packed, width


def solve_into(results: Results, batch: Batch, members: Members) -> None:
    """Solve a batch, and fill its rows of the results, which are `members`."""
    solver = solver_for(epidemic_of(batch))
    spec = batch.spec
    metric_series = catalogue.metric_series(spec)
    series = definitions(solver, list(dict.fromkeys([*metric_series, *results.counted])))

    everyone = [range(batch.groups)]
    read_totals, totals = reader(
        solver, [series[name] for name in metric_series], everyone, batch.grid.edges, keep=True
    )
    passes = [read_totals, *_cube_passes(solver, results, members)]
    if results.counted:
        passes += _count_passes(solver, [series[name] for name in results.counted], results, members)
    user_passes, behind_user_metrics = user_metrics.readers(solver, totals)
    needed = results.arrays.keys() | user_metrics.other_series(batch)
    passes += user_passes
    needs_r = not needed.isdisjoint(catalogue.reproduction_numbers(spec))
    if needs_r:
        reproduction_passes, reproduction_numbers = reproduction.readers(solver)
        passes += reproduction_passes
    expectations = {}
    for name in spec.observations:
        if name in needed and KEY in batch.values:  # a pilot has no keys to draw counts with
            expectations[name] = Expectation.of(solver, of_outputs(spec, name))
            passes += expectations[name].passes
    solver.run(passes)

    others: dict[str, Array] = {}  # the series that are not by group, as (member, time, region, band)
    if needs_r:
        others |= {name: _by_time(batch, values) for name, values in reproduction_numbers().items()}
    wholes: dict[str, Array] = {}  # of those that are shares, in the same shape
    for name, expectation in expectations.items():
        shape = len(members), len(batch.grid.times), -1, len(expectation.counts.groups_by_band)
        others[name] = expectation.counts.draw(batch, expectation.expected()).reshape(shape)
        if spec.metrics and catalogue.series(spec)[name].kind is Kind.SHARE:
            wholes[name] = expectation.wholes().reshape(shape)
    days_in_force = []
    for name in names.triggered(spec):
        active, days = in_force(solver.epidemic, solver.problem.triggers, name)
        others[f"{name}_active"] = _by_time(batch, active)
        days_in_force.append(days)
    for name in others.keys() & results.arrays.keys():
        results.arrays[name][members] = others[name].reshape(-1, *results.arrays[name].shape[1:])

    summary, by_region, regrown = _summarised(solver, totals, days_in_force)
    _record_failures(solver, summary, results, members)
    if spec.metrics:
        summary, by_region = user_metrics.appended(batch, behind_user_metrics, others, wholes, summary, by_region)
    results.arrays["summary"][members] = summary
    if spec.regions:
        results.arrays["summary_by_region"][members] = by_region.swapaxes(1, 2)
    results.regrown += members[regrown].tolist()


def _record_failures(solver: Solver, summary: Array, results: Results, members: Members) -> None:
    """Fail the members whom the scheme could not solve, and those with a built-in metric that is not finite."""
    for failure in solver.failures():
        results.fail(members, failure)
    overflowing = ~np.isfinite(summary).all(axis=1)
    if overflowing.any():
        message = "disease: the solution overflows; check its numbers"
        results.fail(members, MembersFail(overflowing.reshape(-1, 1), Status.NOT_FINITE, message))


def _by_time(batch: Batch, values: Array) -> Array:
    """Return a series (patch, time) as (member, time, region, 1)."""
    return batch.patches.by_region(values).swapaxes(1, 2)[..., None]


def _summarised(solver: Solver, totals: Packed, days_in_force: list[Array]) -> tuple[Array, Array, NDArray[np.intp]]:
    """Return the built-in metrics (member, metric) and (member, region, metric), and the members that grow again."""
    batch = solver.epidemic.batch
    statistics = metrics.describe(totals, batch.size)
    summary = metrics.metrics_of(batch, statistics, days_in_force)
    by_region = batch.patches.by_region(summary)
    if batch.spec.regions:
        overall_totals = metrics.over_regions(batch, totals)
        overall_statistics = metrics.describe(overall_totals, len(by_region))
        mean_days = [batch.patches.by_region(days).mean(axis=1) for days in days_in_force]
        summary = metrics.metrics_of(batch, overall_statistics, mean_days)
        if batch.spec.joins_regions:  # one region can restart another, so only the whole can die out
            totals, statistics = overall_totals, overall_statistics
    return summary, by_region, metrics.regrown(solver, totals, statistics)


def _passes_into(
    solver: Solver, target: NDArray[Any], rows: Members, writer: Callable[[Members, NDArray[Any]], Pass]
) -> list[Pass]:
    """Return passes that fill the members' `rows` of `target` (series, row, time, ...).

    `writer` takes a row for each patch (-1 for none) and an array (series, row, n), and returns a pass that fills those
    rows. With several regions it fills a buffer, from which a second pass puts each region in its place.
    """
    batch = solver.epidemic.batch
    row_of_patch = blank_rows(batch)
    row_of_patch[batch.patches.index] = rows[:, None]
    if len(batch.spec.regions) < 2:
        return [writer(row_of_patch, target.reshape(*target.shape[:2], -1))]

    lanes = width(batch.dtype)
    by_region = target.reshape(*target.shape[:4], -1)
    series, _, times, _, values_per_time = by_region.shape
    buffered_patches = solver.at_a_time * lanes
    buffer = np.empty((series, buffered_patches, times, values_per_time), target.dtype)
    buffer_rows = np.where(row_of_patch >= 0, np.arange(len(row_of_patch)) % buffered_patches, -1)

    def place_regions(first: int, bundles: int) -> None:
        to_regions(buffer, row_of_patch, batch.patches.region, by_region, first * lanes, (first + bundles) * lanes)

    return [writer(buffer_rows, buffer.reshape(series, buffered_patches, -1)), place_regions]


def _count_passes(solver: Solver, series: list[Series], results: Results, members: Members) -> list[Pass]:
    """Return passes that read the series that count people into the results."""
    batch = solver.epidemic.batch
    bands: Bands = [range(batch.groups)] if results.pooled else [[group] for group in range(batch.groups)]
    read, counts = reader(solver, series, bands, batch.grid.edges, keep=False)
    return [read, *_passes_into(solver, results.counts, members, partial(over_bundles, to_rows, counts))]


def _cube_passes(solver: Solver, results: Results, members: Members) -> list[Pass]:
    """Return passes that fill the members' cubes. Cubes from stages or modes need none, and are filled here."""
    rows = results.cube_rows[members]
    wanted = rows >= 0
    if not wanted.any():
        return []
    density = results.arrays["density"]
    if solver.discretisation:
        by_patch = solver.discretisation.cube(solver.epidemic.onset().removal)
        by_region = solver.epidemic.batch.patches.by_region(by_patch)[wanted]
        density[rows[wanted]] = by_region.swapaxes(1, 2).reshape(-1, *density.shape[1:])
        return []
    weights = _cube_for_kernel(solver)

    def writer(patch_rows: Members, target: NDArray[Any]) -> Pass:
        return over_bundles(cube.fill, weights, solver.state, patch_rows, target[0])

    return _passes_into(solver, density[None], rows, writer)


def _cube_for_kernel(solver: Solver) -> cube.Cube:
    """Return the weights and the scratch with which the kernel counts the infected in bins of infection age."""
    batch = solver.epidemic.batch
    stratification = solver.epidemic.stratification
    bin_width = tau_step(batch.spec)
    removal_by_plane = {
        plane: course.removal.at_cell_ends if planes.is_impulse else course.removal
        for planes in stratification.plane_sets
        for plane, course in zip(planes.by_course, stratification.courses, strict=True)
    }
    survival = side_by_side([removal.survival for removal in removal_by_plane.values()], by_lag=False)
    survival.array /= bin_width
    return cube.Cube(
        edges=batch.grid.edges + solver.problem.clock.past,
        survival=batch.adopt(survival, len(removal_by_plane), batch.groups),
        planes=np.array(list(removal_by_plane), np.int64),
        cells=batch.grid.cells(bin_width),
        people=batch.scratch(batch.groups * batch.grid.plan.bins),
    )
