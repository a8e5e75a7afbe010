"""The projection of a curve on a grid. It is exact wherever the curve's jumps and kinks fall."""

import numpy as np

from ensemble.model.batch import Array, join
from ensemble.model.grid import Grid
from ensemble.model.weights.curves import ONE, Function
from kernels.weights import projection


class Mesh:
    """Pieces that cover `cells` cells, cut at `breaks`, and each cell in `parts` pieces at least (0 for no cuts)."""

    def __init__(
        self, breaks: Array, step: float, cells: int, parts: int, graded: bool = False, nodes: int = 4
    ) -> None:
        # Each even cut is one exact division, so it is the same however many cells the batch's longest member needs.
        even = np.arange(cells * parts + 1.0)[None] / parts if parts else np.array([[0.0, cells]])
        cuts = [np.clip(breaks / step, 0, cells), even]
        if graded:
            cuts.append(0.5 ** np.arange(1.0, 40)[None])  # for a density that is unbounded at 0
        edges = np.sort(join(cuts), axis=1)
        self.edges = np.unique(edges)[None] if len(edges) == 1 else edges
        self.step, self.cells, self.rule = step, cells, projection.gauss(nodes)
        start, self.width = self.edges[:, :-1, None], np.diff(self.edges)[..., None]
        position = np.where(self.width > 0, start + self.width * (1 + self.rule.nodes) / 2, 0.5)
        self.position = position.reshape(len(position), -1)  # (member, node), in cells
        self.nodes = self.position * step

    def project(self, values: Array, moments: int) -> Array:
        """(member, ..., node) -> (member, ..., cell, moment): each cell's mean of the values times P_p."""
        lead, edges = (max(len(values), len(self.edges)), *values.shape[1:-1]), self.edges
        if len(edges) > 1 and len(lead) > 1:
            edges = np.repeat(edges, np.prod(lead[1:]), axis=0)
        values = np.require(values if len(values) == lead[0] else values.repeat(lead[0], axis=0), float, ["C", "W"])
        by_piece = values.reshape(-1, edges.shape[1] - 1, len(self.rule.nodes))
        out = np.zeros((len(by_piece), self.cells, moments))
        projection.project(edges, by_piece, self.rule, out)
        return out.reshape(*lead, self.cells, moments)


def over_steps(function: Function, grid: Grid, steps: int | None = None) -> Array:
    """(member, step, 2): the mean and slope of a function of time across each step of the run, or so many `steps`."""
    if function is ONE:
        return np.array([[[1.0, 0.0]]]).repeat(steps or grid.steps, axis=1)
    smooth = function.degree > 3
    # Two nodes are exact for a line, and of fourth order for a smooth curve, which is enough for float32.
    nodes = 2 if function.degree < 2 or (smooth and grid.plan.precision == "float32") else 4
    mesh = Mesh(function.breaks, grid.step, steps or grid.steps, grid.plan.pieces * smooth, nodes=nodes)
    found = mesh.project(function.at(mesh.nodes), 2)
    found[..., 1] *= 3
    return found
