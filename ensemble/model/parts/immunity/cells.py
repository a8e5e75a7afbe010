"""Cells of the time spent in a class of immunity, here called its age, and how a step carries people through them.

A function of that age is held by its values at each cell's four Gauss nodes: (member, group, cell, 4). People are held
by their masses there, so that a sum over people is a dot product. The last cell is a pool without end.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ensemble.model.batch import Array, Batch, stack
from ensemble.model.grid import Cut
from ensemble.model.weights import delays
from ensemble.model.weights.curves import Function, distinct
from ensemble.model.weights.mesh import Mesh
from ensemble.study.values.delays import AnyDelay, Distribution, Hazard
from kernels.weights.projection import gauss

_NODES, _NODE_WEIGHTS, _TO_LEGENDRE, _ = gauss(4)
_FROM_MEANS = legendre.legvander(_NODES, 3) * [1, 3, 5, 7]  # (node, moment)
_X, _W = legendre.leggauss(6)  # exact for a product of two cubics and a line
STEP_POINTS = (1 + _X) / 2  # as shares of a step
LINE_WEIGHTS = np.array([_W / 2, 1.5 * _W * _X])  # from values at those points to a mean and a slope
_NEGLIGIBLE = 0.1  # the share of its tolerance within which a curve counts as having reached its last value
_NARROW_DAYS = 8  # a misfit in a cell narrower than this counts in proportion to its width


def _basis(x: Array) -> Array:
    """Return (..., node): at positions x from -1 to 1, the cubics that are 1 at one Gauss node and 0 at the others."""
    return legendre.legvander(x, 3) @ _TO_LEGENDRE


def _applied(values: Array, matrix: Array) -> Array:
    """Multiply values (..., j) by a matrix (..., j, i), by sums whose order does not depend on the batch."""
    total = values[..., 0, None] * matrix[..., 0, :]
    for j in range(1, 4):
        total = total + values[..., j, None] * matrix[..., j, :]
    return total


class Transport(NamedTuple):
    """Where people have got to, some time into a step."""

    stay: Array  # (cell, 4, 4): at each node of the same cell, from each node
    move: Array  # (cell, 4, 4): at those of the next
    enter: Array  # (4, 2): at those of the first, from the mean and the slope of the step's entries


class Transports(NamedTuple):
    """A `Transport`'s line across a step, and its value as the step ends."""

    mean: Transport
    slope: Transport
    end: Transport


def _transport(widths: Array, elapsed: float) -> Transport:
    """Return where people have got to after the share `elapsed` of a step, in cells of these widths in steps.

    Each cell's cubic is shifted, and projected on the cells that it then covers. In each cell x runs from -1 to 1.
    What overshoots is rescaled to the next cell. The last is a pool of infinite width, whose inf / inf is taken as 0.
    """
    shift = (2 * elapsed / widths)[:, None]
    next_widths = np.append(widths[1:], np.inf)[:, None]

    def carried(low: Array | float, high: Array | float, crosses: bool) -> Array:
        """Return (cell, 4, 4): where those from x = `low` to `high` get to, in the next cell if they cross to it."""
        x = low + (high - low) * (1 + _X) / 2
        shifted = (x + shift - 1) * np.nan_to_num(widths[:, None] / next_widths) - 1 if crosses else x + shift
        return np.einsum("cq,cqj,cqi->cji", (high - low) * _W / 2, _basis(shifted), _basis(x) / _NODE_WEIGHTS)

    entered = elapsed * (1 + _X) / 2
    lines = np.stack([np.ones(len(_X)), 2 * entered - 1], axis=1) * (elapsed * _W / 2)[:, None]
    enter = _basis(2 * (elapsed - entered) / widths[0] - 1).T @ lines
    return Transport(carried(-1.0, 1 - shift, crosses=False), carried(1 - shift, 1.0, crosses=True), enter)


@lru_cache(maxsize=64)
def _transports(widths: tuple[int, ...]) -> Transports:
    """Return how one step carries people through cells of these widths in steps, and a last pool without end."""
    with_pool = np.array([*widths, np.inf])
    with np.errstate(invalid="ignore"):
        at_points = [_transport(with_pool, elapsed) for elapsed in STEP_POINTS]
        end = _transport(with_pool, 1.0)
    fields = [np.stack(matrices) for matrices in zip(*at_points, strict=True)]
    mean, slope = (Transport(*(np.tensordot(row, field, 1) for field in fields)) for row in LINE_WEIGHTS)
    return Transports(mean, slope, end)


class Weights(NamedTuple):
    """What one number is made of: the nodes as a step starts, and the step's entries."""

    nodes: Array  # (member, group, cell, 4)
    entries: Array  # (member, group, 2): of their mean and their slope


class SumWeights(NamedTuple):
    """The weights of a sum over a class's people, across a step."""

    nodes: Array  # (member, group, cell, 3, 4): for the sum's mean, its slope and its value as the step starts
    entries: Array  # (member, group, 2, 2): for its mean and its slope


@dataclass(frozen=True)
class Cells:
    """The cells of the time spent in a class of immunity. After those with `widths` comes a pool without end."""

    widths: tuple[int, ...]  # in steps
    step: float

    @cached_property
    def edges(self) -> Array:
        return np.cumsum([0.0, *self.widths]) * self.step

    @cached_property
    def ages(self) -> Array:
        """The ages (cell, 4) of the nodes."""
        return self.edges[:, None] + np.append(np.diff(self.edges), 0)[:, None] * (1 + _NODES) / 2

    @property
    def whole_step(self) -> Transport:
        return _transports(self.widths).end

    def masses_at(self, age: Array) -> Array:
        """Return the masses at the nodes (member, group, cell, 4) of one person of an age (member, group)."""
        numbers = np.arange(len(self.edges))
        position = np.interp(age, self.edges, numbers)
        in_cell = np.floor(position)[..., None] == numbers
        masses = _applied(legendre.legvander(2 * (position % 1) - 1, 3), _TO_LEGENDRE)
        return in_cell[..., None] * masses[..., None, :]

    def sample(self, function: Function) -> Array:
        """Return a function's values (member, cell, 4) at the nodes, with no allowance for jumps between them."""
        return function.at(self.ages.reshape(1, -1)).reshape(-1, len(self.edges), 4)

    def _of_function(self, function: Function) -> Array:
        """Return a function at the nodes (member, cell, 4). One with breaks is first projected on each cell's cubic."""
        values = self.sample(function)
        if not function.breaks.size or not self.widths:
            return values
        numbers = np.arange(len(self.edges))
        mesh = Mesh(np.interp(function.breaks, self.edges, numbers), step=1.0, cells=len(self.widths), parts=1)
        means = mesh.project(function.at(np.interp(mesh.nodes, numbers, self.edges)), 4)
        in_pool = np.broadcast_to(values[:, -1:], (len(means), 1, 4))
        return np.concatenate([_applied(means, _FROM_MEANS.T), in_pool], axis=1)

    def of_functions(self, by_group: list[Function]) -> Array:
        """Return each group's function at the nodes (member, group, cell, 4), with jumps and kinks counted exactly."""
        functions, rows = distinct(by_group)
        values = stack([self._of_function(function) for function in functions], axis=1)
        return values[:, rows if len(functions) > 1 else [0]]

    def survival(self, batch: Batch, delay: AnyDelay, key: str, sampled: bool) -> Array:
        """Return the share (member, group, cell, 4) for whom a delay has not ended, at the nodes.

        A distribution is projected on each cell's cubic, so that a jump counts exactly, unless it is only `sampled`.
        """
        if not isinstance(delay, Distribution):
            return self._survival_of_curve(batch, delay, key)
        tails = delays.tails_of(batch, delay, key).moments
        if sampled or not self.widths:
            return _by_cell(tails(self.ages.ravel())[0])
        partial_moments = tails(self.edges)
        at_edges = partial_moments[0]
        widths = np.diff(self.edges)
        m0, m1, m2, m3 = delays.cell_moments(partial_moments, self.edges[:-1] / widths, widths)
        means = stack([at_edges[..., 1:] + (m0 + m1) / 2, (m2 - m0) / 6, (m3 - m1) / 10, -m2 / 14], axis=-1)
        in_pool = at_edges[..., -1:, None].repeat(4, axis=-1)
        return np.concatenate([_applied(means, _FROM_MEANS.T), in_pool], axis=2)

    def _survival_of_curve(self, batch: Batch, delay: AnyDelay, key: str) -> Array:
        """Return the survival (member, group, cell, 4) at the nodes, of a delay given as a density or a hazard."""
        max_age = batch.spec.solver.max_age
        if isinstance(delay, Hazard):
            max_age = max(self.edges[-1], self.step) + self.step
        profile = delays.density(batch, delay, key, Cut(batch.grid.tail, max_age)).survival
        is_within = self.ages.ravel() < profile.cells * self.step
        return _by_cell(profile.at(self.ages.reshape(1, -1) / self.step) * is_within)

    def _summed_after(self, values: Array, transport: Transport) -> Weights:
        """Return the weights that sum a function's `values` at the nodes over the people, after a transport."""
        nodes = _applied(values, transport.stay) + _applied(np.roll(values, -1, axis=2), transport.move)
        return Weights(nodes, _applied(values[:, :, 0], transport.enter))

    def across_step(self, values: Array) -> Array:
        """Return a function's mean (member, group, cell, 4) over the ages that those at each node pass in a step."""
        return self._summed_after(values, _transports(self.widths).mean).nodes

    def sum_of(self, values: Array) -> SumWeights:
        """Return the weights that sum a function's values (member, group, cell, 4) over the class's people."""
        transports = _transports(self.widths)
        mean = self._summed_after(values, transports.mean)
        slope = self._summed_after(values, transports.slope)
        return SumWeights(
            stack([mean.nodes, slope.nodes, values], axis=3), stack([mean.entries, slope.entries], axis=2)
        )

    def outflow(self, values: Array, at_entry: Array) -> SumWeights:
        """Return the weights of the rate at which the sum of `values` (member, group, cell, 4) over people falls.

        Each person who enters the class adds `at_entry` (member, group) to that sum.
        """
        transports = _transports(self.widths)
        mean = self._summed_after(values, transports.mean)
        end = self._summed_after(values, transports.end)
        return outflow_of(values, mean, end, at_entry)


def _by_cell(values: Array) -> Array:
    """Return values at the nodes (member, group, cell * 4) as (member, group, cell, 4)."""
    return values.reshape(*values.shape[:2], -1, 4)


def outflow_of(start: Array, mean: Weights, end: Weights, at_entry: Array) -> SumWeights:
    """Return the weights of the rate at which a sum over people falls, from its own before, across and after a step.

    The mean of that rate is start - end, and by parts its slope is 3 (2 mean - start - end).
    Each person who enters the class adds `at_entry` (member, group) to the sum.
    """
    nodes = stack([start - end.nodes, 3 * ((mean.nodes - start) + (mean.nodes - end.nodes)), 0 * start], axis=3)
    entries = stack([-end.entries, 3 * (2 * mean.entries - end.entries)], axis=2)
    return SumWeights(nodes, entries + at_entry[..., None, None] * np.eye(2))


def _last_misfit(curves: Array, width: int, step: float) -> int:
    """Return the age in steps from which cubics in cells of one width follow curves (curve, step * 4) to within 1."""
    x = (2 * np.arange(width)[:, None] + 1 + _NODES) / width - 1
    basis, _ = np.linalg.qr(legendre.legvander(x.ravel(), 3))
    cells = curves.reshape(len(curves), -1, 4 * width)
    misfit = abs(cells - cells @ basis @ basis.T).max(axis=(0, 2)) * min(width * step / _NARROW_DAYS, 1)
    return (np.flatnonzero(misfit > 1).max(initial=-1) + 1) * width


def widths_for(curves: list[tuple[Array, float]], step: float) -> tuple[int, ...]:
    """Return the widths in steps of cells in which cubics follow some curves (..., step, 4), each to its tolerance.

    The number of steps is a power of 2. Cells never narrow with age, as a wide one would blur the people on their way
    to a sharp delay.
    """
    steps = max(curve.shape[-2] for curve, _ in curves)
    padded = []
    for curve, tolerance in curves:
        rows = curve.reshape(-1, 4 * curve.shape[-2]) / tolerance
        padded.append(np.pad(rows, [(0, 0), (0, 4 * steps - rows.shape[1])], "edge"))
    scaled = np.concatenate(padded)
    changing = np.flatnonzero((abs(scaled - scaled[:, -1:]) > _NEGLIGIBLE).any(axis=0))
    end = changing[-1] // 4 + 1 if len(changing) else 0
    usable_from = {1: 0} | {2**k: _last_misfit(scaled, 2**k, step) for k in range(1, steps.bit_length())}
    widths: list[int] = []
    age = 0
    while age < end:
        widths.append(max(width for width, start in usable_from.items() if start <= age and age % width == 0))
        age += widths[-1]
    return tuple(widths)
