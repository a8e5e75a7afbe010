"""Read what an observation expects off the state."""

from collections.abc import Callable

import numpy as np

from ensemble.model.batch import Array
from ensemble.model.parts.observations import Counts
from ensemble.model.solving.readout import blank_rows, definitions, reader
from ensemble.model.solving.solver import Pass, Solver
from ensemble.study import names
from kernels.readout.series import to_rows
from kernels.vectors.jit import over_bundles


def expectation(solver: Solver, counts: Counts) -> tuple[list[Pass], Callable[[], Array]]:
    """Return passes for the solver to run, and a function that then gives the expected counts (member, row)."""
    epidemic = solver.epidemic
    batch = epidemic.batch
    name = counts.written.series
    compartment = names.part_of(name, batch.spec).whole.removesuffix("_new")
    # An outcome with flows is known only at the outputs.
    times = batch.grid.times if compartment in epidemic.flows else counts.edges
    edges = np.rint(times / batch.grid.step).astype(np.int64)
    wanted = [name, counts.among] if counts.among else [name]
    series = definitions(solver, wanted)
    read, packed = reader(solver, [series[key] for key in wanted], counts.cells, edges, keep=False)

    rows = blank_rows(batch)
    rows[: batch.size] = np.arange(batch.size)
    values = np.empty((len(wanted), batch.size, packed.shape[2]))
    copy = over_bundles(to_rows, packed, rows, values)
    return [read, copy], lambda: counts.expected(batch, values, times, epidemic.people.size)
