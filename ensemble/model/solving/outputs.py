"""Solve a batch, and put its series, metrics and cubes into the results."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import Array, Batch, MembersFail
from ensemble.model.grid import tau_step
from ensemble.model.parts.epidemic import epidemic_of
from ensemble.model.parts.measures import importing
from ensemble.model.parts.triggers import in_force
from ensemble.model.solving import reproduction
from ensemble.model.solving.readout import definitions, reader
from ensemble.model.solving.results import Members, Results
from ensemble.model.solving.solver import Solver, Stage, solver_for
from ensemble.model.weights.profiles import side_by_side
from ensemble.status import Status
from ensemble.study import names
from kernels.readout import cube, metrics
from kernels.readout.series import to_rows
from kernels.vectors.jit import over_blocks
from kernels.vectors.packed import Packed, unpack, width


def solve_into(results: Results, batch: Batch, members: Members) -> None:
    """`members` are the batch's rows in the results."""
    solver, spec, grid = solver_for(epidemic_of(batch)), batch.spec, batch.grid
    behind, everyone = names.behind_metrics(spec), [range(batch.groups)]
    series = definitions(solver, list(dict.fromkeys([*behind, *results.counted])))
    read_totals, totals = reader(solver, [series[name] for name in behind], everyone, grid.edges, keep=True)
    stages = [read_totals, *_cube_stages(solver, results, members)]
    if results.counted:
        cells = everyone if results.pooled else [range(g, g + 1) for g in range(batch.groups)]
        read_counts, counts = reader(solver, [series[name] for name in results.counted], cells, grid.edges, keep=False)
        stages += [read_counts, over_blocks(to_rows, counts, _by_lane(batch, members), results.counts)]
    if "r_effective" in results.arrays:
        read_people, people = reproduction.people_reader(solver)
        stages.append(read_people)
    solver.run(stages)

    if "r_effective" in results.arrays:
        results.arrays["r_effective"][members] = reproduction.r_effective(solver, people)
    described = batch.zeros(len(behind), 5)
    metrics.describe(totals, described)
    of_series = dict(zip(behind, unpack(described, batch.size).swapaxes(0, 1), strict=True))
    summary = results.arrays["summary"][members] = np.column_stack(list(_metrics(solver, of_series, results, members)))
    rising = np.flatnonzero(of_series["infected"][:, metrics.RISES_PAST_ONE])
    results.regrown += members[_regrown(solver, Packed(totals.array[:, behind.index("infected")]), rising)].tolist()
    for failure in solver.failures():
        results.fail(members, failure)
    if (overflowing := ~np.isfinite(summary).all(axis=1)).any():
        results.fail(
            members, MembersFail(overflowing, Status.NOT_FINITE, "disease: the solution overflows; check its numbers")
        )


def _by_lane(batch: Batch, rows: Members) -> Members:
    """With no row for the spare lanes of the last block."""
    return np.concatenate([rows, np.full(-len(rows) % width(batch.dtype), -1)])


def _metrics(solver: Solver, of_series: dict[str, Array], results: Results, members: Members) -> Iterator[Array]:
    """In the order of `names.metrics`. It also fills in the series of the triggered measures."""
    spec, times = solver.epidemic.batch.spec, solver.epidemic.batch.grid.times
    for flow, stock in [("infections", "infected"), *((f"{name}_new", name) for name in names.compartments(spec))]:
        yield of_series[flow][:, metrics.TOTAL]
        yield of_series[stock][:, metrics.PEAK]
        yield times[of_series[stock][:, metrics.PEAK_TIME].astype(int)]
    for name in names.triggered(spec):
        active, days = in_force(solver.epidemic, solver.problem.triggers, name)
        if f"{name}_active" in results.arrays:
            results.arrays[f"{name}_active"][members] = active
        yield days


def _cube_stages(solver: Solver, results: Results, members: Members) -> list[Stage]:
    batch, rows = solver.epidemic.batch, results.cube_rows[members]
    if not (wanted := rows >= 0).any():
        return []
    out, removal, bin_width = results.arrays["density"], solver.epidemic.course.removal, tau_step(batch.spec)
    if solver.picture:
        out[rows[wanted]] = solver.picture.cube(removal)[wanted]
        return []
    weights = side_by_side([removal.survival], by_lag=False)
    weights.array /= bin_width
    own = cube.Cube(
        edges=batch.grid.edges + solver.problem.clock.past,
        survival=batch.adopt(weights, 1, batch.groups),
        layers=np.zeros(1, np.int64),
        cells=batch.grid.cells(bin_width),
        people=batch.room(batch.groups * batch.grid.plan.bins),
    )
    return [over_blocks(cube.fill, own, solver.state, _by_lane(batch, rows), out.reshape(len(out), -1))]


def _regrown(solver: Solver, totals: Packed, rising: NDArray[np.intp]) -> NDArray[np.intp]:
    """Of those whose infected rise past one, the ones who had fallen below it, with no import to explain the rise."""
    if not len(rising):
        return rising
    batch = solver.epidemic.batch
    infected = unpack(totals, batch.size)[rising]
    imports = np.broadcast_to(importing(batch.grid, solver.epidemic.measures), (batch.size, infected.shape[1]))[rising]
    fallen = (infected < 1) & (infected < 0.5 * np.maximum.accumulate(infected, axis=1))
    falls, times = np.diff(fallen, axis=1, prepend=False) & fallen, np.arange(1, infected.shape[1] + 1)
    last_fall, last_import = (np.maximum.accumulate(flags * times, axis=1) for flags in (falls, imports))
    return rising[((infected >= 1) & (last_fall > last_import)).any(axis=1)]
