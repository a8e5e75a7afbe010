"""The projection of a curve on a grid. It is exact wherever the curve's jumps and kinks fall."""

import numpy as np

from ensemble.model.batch import Array, join
from ensemble.model.grid import Grid
from ensemble.model.weights.curves import ONE, Function
from kernels.weights import projection

_GRADED_CUTS = 0.5 ** np.arange(1.0, 40)[None]  # in cells: they close in on 0, where a density may be unbounded


class Mesh:
    """Quadrature over `cells` cells, in pieces that end at each of a curve's `breaks`.

    Each cell is also cut evenly into `parts` pieces. With 0 parts, not even the edges of the cells cut a piece.
    """

    def __init__(
        self, breaks: Array, step: float, cells: int, parts: int, graded: bool = False, nodes: int = 4
    ) -> None:
        """Place so many Gauss `nodes` in each piece. If `graded`, the first cell is cut ever more finely towards 0."""
        # Each even cut is one exact division, so it is the same however many cells the batch's longest member needs.
        even = np.arange(cells * parts + 1.0)[None] / parts if parts else np.array([[0.0, cells]])
        cuts = [np.clip(breaks / step, 0, cells), even]
        if graded:
            cuts.append(_GRADED_CUTS)
        edges = np.sort(join(cuts), axis=1)
        self.edges = np.unique(edges)[None] if len(edges) == 1 else edges
        self.step = step
        self.cells = cells
        self.rule = projection.gauss(nodes)
        start = self.edges[:, :-1, None]
        self.width = np.diff(self.edges)[..., None]
        position = np.where(self.width > 0, start + self.width * (1 + self.rule.nodes) / 2, 0.5)
        self.position = position.reshape(len(position), -1)  # (member, node), in cells
        self.nodes = self.position * step

    def project(self, values: Array, moments: int) -> Array:
        """Return (member, ..., cell, p): each cell's mean of the values (member, ..., node) times Legendre's P_p."""
        members = max(len(values), len(self.edges))
        inner_shape = values.shape[1:-1]
        edges = self.edges
        if len(edges) > 1 and inner_shape:
            edges = np.repeat(edges, np.prod(inner_shape), axis=0)
        if len(values) < members:
            values = values.repeat(members, axis=0)
        by_piece = np.require(values, float, ["C", "W"]).reshape(-1, edges.shape[1] - 1, len(self.rule.nodes))
        means = np.zeros((len(by_piece), self.cells, moments))
        projection.project(edges, by_piece, self.rule, means)
        return means.reshape(members, *inner_shape, self.cells, moments)


def over_steps(function: Function, grid: Grid, steps: int | None = None) -> Array:
    """Return (member, step, 2): a function's mean and slope across each step of the run, or across so many `steps`."""
    steps = steps or grid.steps
    if function is ONE:
        return np.array([[[1.0, 0.0]]]).repeat(steps, axis=1)
    smooth = function.is_beyond_cubic
    # Two nodes are exact for a line, and of fourth order for a smooth curve, which is enough for float32.
    nodes = 2 if function.degree < 2 or (smooth and grid.plan.precision == "float32") else 4
    mesh = Mesh(function.breaks, grid.step, steps, grid.plan.pieces if smooth else 0, nodes=nodes)
    lines = mesh.project(function.at(mesh.nodes), 2)
    lines[..., 1] *= 3  # the mean of P_1 squared is 1/3
    return lines


def over_past_steps(function: Function, grid: Grid, steps: int) -> Array:
    """Return (member, step, 2): a function's mean and slope across so many steps before time 0, oldest first."""
    by_age = Function(lambda age: function.at(-age), function.degree, -function.breaks)
    return over_steps(by_age, grid, steps)[:, ::-1] * [1, -1]
