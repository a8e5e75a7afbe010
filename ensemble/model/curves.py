"""Curves in time or age, and their exact projection on a grid, wherever their jumps and kinks fall."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ensemble.model.batch import FINITE, NON_NEGATIVE, Array, Batch, Range, join
from ensemble.model.grid import Grid
from ensemble.status import Status
from ensemble.study.expressions import Expression, parse
from ensemble.study.values import Curve, Points
from kernels import profiles

SMOOTH = 99  # the degree of a curve that is no polynomial


@dataclass(frozen=True)
class Function:
    """Maps (member, n) to (member, n), continuously from the right. Between `breaks` it is smooth."""

    at: Callable[[Array], Array]
    degree: int = SMOOTH
    breaks: Array = field(default_factory=lambda: np.empty((1, 0)))

    def __mul__(self, other: "Function") -> "Function":
        if self is ONE or other is ONE:
            return other if self is ONE else self
        breaks = join([self.breaks, other.breaks])
        return Function(lambda x: self.at(x) * other.at(x), self.degree + other.degree, breaks)

    def between(self, low: Array | float, high: Array | float) -> "Function":
        """Held constant outside a range (member), where it is not needed and need not be valid."""
        if self.degree < SMOOTH:
            return self
        low, high = np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1))
        return Function(lambda x: self.at(np.clip(x, low, high)), self.degree, self.breaks)

    def affine(self, offset: float, scale: Array | float) -> "Function":
        return Function(lambda x: offset + scale * self.at(x), self.degree, self.breaks)


def constant(values: Array) -> Function:
    return Function(lambda x: values[:, None] + np.zeros_like(x), 0)


ONE = constant(np.ones(1))


def window(start: Array, end: Array, ramp: Array) -> Function:
    """1 from `start` until `end` and 0 elsewhere, fading in from the first and out from the second over `ramp`."""
    start, end, ramp = start[:, None], end[:, None], ramp[:, None]
    if not ramp.any():
        return Function(lambda x: ((x >= start) & (x < end)).astype(float), 0, join([start, end]))
    width = np.maximum(ramp, 1e-300)
    reached = np.where(ramp > 0, np.clip((end - start) / width, 0, 1), end > start)  # before it has to fade out

    def at(x: Array) -> Array:
        rising = np.where(ramp > 0, np.clip((x - start) / width, 0, 1), x >= start)
        return np.where(x < end, rising, np.where(ramp > 0, np.maximum(reached - (x - end) / width, 0), 0))

    return Function(at, 1, join([start, start + ramp, end, end + reached * ramp]))


def formula(batch: Batch, expression: Expression, key: str, allowed: Range, **variables: Array) -> Array:
    """An expression at the given values of t or tau, which have members first."""
    shape = np.broadcast_shapes(*(value.shape for value in variables.values()))
    spread = (slice(None), *[None] * (len(shape) - 1))
    found = expression({name: batch.values[name][spread] for name in expression.names - {"t", "tau"}} | variables)
    found = np.where((found < 0) & (found > -1e-12), 0, found)  # rounding, where a curve comes down to 0
    return batch.check(np.broadcast_to(found, np.broadcast_shapes(np.shape(found), shape)), key, allowed)


def from_expression(batch: Batch, expression: Expression, variable: str, key: str, allowed: Range) -> Function:
    degree = SMOOTH if variable in expression.names else 0
    return Function(lambda x: formula(batch, expression, key, allowed, **{variable: x}), degree)


def from_curve(batch: Batch, curve: Curve, variable: str, key: str, allowed: Range = NON_NEGATIVE) -> Function:
    if isinstance(curve, str):
        return from_expression(batch, parse(curve), variable, key, allowed)
    if not isinstance(curve, Points):
        return ONE if curve == 1 else constant(batch.number(curve, key, allowed))
    xs = batch.numbers([x for x, _ in curve.points], key, FINITE)
    ys = batch.numbers([y for _, y in curve.points], key, allowed)
    batch.require(np.diff(xs) >= 0, Status.BAD_NUMBER, key, "its points are not in order")

    def at(x: Array) -> Array:
        after = np.searchsorted(xs[0], x, "right") if len(xs) == 1 else sum(x >= column[:, None] for column in xs.T)
        left, right = np.maximum(after - 1, 0), np.minimum(after, xs.shape[1] - 1)
        x0, x1, y0, y1 = (np.take_along_axis(v, i, axis=1) for v in (xs, ys) for i in (left, right))
        return y0 if curve.hold else y0 + (y1 - y0) * (x - x0) / np.where(x1 > x0, x1 - x0, np.inf)

    return Function(at, 0 if curve.hold else 1, xs)


def until_last_point(function: Function) -> Function:
    """A density given by points ends at the last of them, or it would have no total."""
    if not function.breaks.size:
        return function
    return function * Function(lambda x: (x < function.breaks[:, -1:]).astype(float), 0)


def from_first_point(function: Function) -> Function:
    """A cumulative curve given by points is 0 before the first of them."""
    if not function.breaks.size:
        return function
    return function * Function(lambda x: (x >= function.breaks[:, :1]).astype(float), 0)


def _even_cuts(cells: int, parts: int) -> Array:
    """Each cut is one exact division, so it is the same however many cells the batch's longest member needs."""
    return np.arange(cells * parts + 1.0)[None] / parts if parts else np.array([[0.0, cells]])


class Mesh:
    """Pieces that cover `cells` cells, cut at `breaks`, and each cell in `parts` pieces at least (0 for no cuts)."""

    def __init__(self, breaks: Array, step: float, cells: int, parts: int, graded: bool = False) -> None:
        cuts = [np.clip(breaks / step, 0, cells), _even_cuts(cells, parts)]
        if graded:
            cuts.append(0.5 ** np.arange(1.0, 40)[None])  # for a density that is unbounded at 0
        self.edges, self.step, self.cells = np.sort(join(cuts), axis=1), step, cells
        start, self.width = self.edges[:, :-1, None], np.diff(self.edges)[..., None]
        position = np.where(self.width > 0, start + self.width * (1 + profiles.NODES) / 2, 0.5)
        self.position = position.reshape(len(position), -1)  # (member, node), in cells
        self.nodes = self.position * step

    def project(self, values: Array, moments: int) -> Array:
        """(member, ..., node) -> (moment, member, ..., cell): each cell's mean of the values times P_p."""
        lead = (max(len(values), len(self.edges)), *values.shape[1:-1])
        edges = self.edges.reshape(len(self.edges), *[1] * (len(lead) - 1), -1)
        edges, values = (np.array(np.broadcast_to(a, (*lead, a.shape[-1])), float, order="C") for a in (edges, values))
        rows, pieces = int(np.prod(lead)), edges.shape[-1] - 1
        out = np.zeros((moments, rows, self.cells))
        profiles.project(edges.reshape(rows, -1), values.reshape(rows, pieces, 4), out)
        return out.reshape(moments, *lead, self.cells)


def over_steps(function: Function, grid: Grid, steps: int | None = None) -> Array:
    """(member, step, 2): the mean and slope of a function of time across each step of the run, or so many `steps`."""
    mesh = Mesh(function.breaks, grid.step, steps or grid.steps, grid.plan.pieces if function.degree > 3 else 0)
    means, first = mesh.project(function.at(mesh.nodes), 2)
    return np.stack([means, 3 * first], axis=-1)
