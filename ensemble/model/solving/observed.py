"""Read what an observation expects off the state."""

from dataclasses import dataclass

import numpy as np

from ensemble.model.batch import Array
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.observations import Counts
from ensemble.model.solving.readout import blank_rows, definitions, reader
from ensemble.model.solving.solver import Pass, Solver
from ensemble.study import names
from kernels.readout.series import to_rows
from kernels.vectors.jit import over_bundles


@dataclass(frozen=True)
class Expectation:
    """What an observation expects of a batch. It can be asked once the solver has run the `passes`."""

    counts: Counts
    epidemic: Epidemic
    passes: list[Pass]
    series: Array  # (series, member, edge * band), which the passes fill
    edges: Array  # the times at which the series are read

    @classmethod
    def of(cls, solver: Solver, counts: Counts) -> "Expectation":
        """Return the expectation of some counts, with the passes that will read their series off the solver's state."""
        batch = solver.epidemic.batch
        name = counts.written.series
        # An outcome with flows is known only at the outputs.
        times = batch.grid.times if name in names.of_flow_outcomes(batch.spec) else counts.edges
        edges = np.rint(times / batch.grid.step).astype(np.int64)
        wanted = [name, counts.among] if counts.among else [name]
        series = definitions(solver, wanted)
        read, packed = reader(solver, [series[key] for key in wanted], counts.groups_by_band, edges, keep=False)
        rows = blank_rows(batch)
        rows[: batch.size] = np.arange(batch.size)
        values = np.empty((len(wanted), batch.size, packed.shape[2]))
        return cls(counts, solver.epidemic, [read, over_bundles(to_rows, packed, rows, values)], values, times)

    def expected(self) -> Array:
        """Return the expected counts (member, row)."""
        return self.counts.expected(self.epidemic.batch, self.series, self.edges, self.epidemic.people.size)

    def wholes(self) -> Array:
        """Return what each count (member, row) is a share of."""
        return self.counts.wholes(self.epidemic.batch, self.series, self.edges)
