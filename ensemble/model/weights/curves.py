"""Curves in time or age, as functions that know where their jumps and kinks are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ensemble.model.batch import FINITE, NON_NEGATIVE, Array, Batch, Range, join
from ensemble.status import Status
from ensemble.study.values.context import Points
from ensemble.study.values.expressions import Expression
from ensemble.study.values.fields import Curve
from ensemble.study.values.priors import Prior

T = TypeVar("T")
SMOOTH = 99  # the degree of a curve that is no polynomial
_UNDERSHOOT = 1e-12  # how far below 0 rounding may take a curve that comes down to 0


@dataclass(frozen=True, eq=False)
class Function:
    """A curve that maps (member, n) to (member, n). It is continuous from the right, and smooth between `breaks`."""

    at: Callable[[Array], Array]
    degree: int = SMOOTH
    breaks: Array = field(default_factory=lambda: np.empty((1, 0)))

    @property
    def is_beyond_cubic(self) -> bool:
        """Whether the function is of too high a degree for four Gauss nodes to give its moments exactly."""
        return self.degree > 3

    def at_zero(self) -> Array:
        """Return the value (member, 1) at a time or an age of 0."""
        return self.at(np.zeros((1, 1)))

    def combined(self, other: "Function", operation: Callable[[Array, Array], Array], degree: int) -> "Function":
        """Return `operation` of the two functions' values, as a function of this degree with the breaks of both."""
        return Function(lambda x: operation(self.at(x), other.at(x)), degree, join([self.breaks, other.breaks]))

    def __mul__(self, other: "Function") -> "Function":
        if self is ONE or other is ONE:
            return other if self is ONE else self
        return self.combined(other, np.multiply, self.degree + other.degree)

    def __add__(self, other: "Function") -> "Function":
        return self.combined(other, np.add, max(self.degree, other.degree))

    def between(self, low: Array | float, high: Array | float) -> "Function":
        """Return the function held constant outside a range (member), where it need not be valid."""
        if self.degree < SMOOTH:
            return self
        low, high = np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1))
        return Function(lambda x: self.at(np.clip(x, low, high)), self.degree, self.breaks)

    def affine(self, offset: float, scale: Array | float) -> "Function":
        """Return the function `offset + scale * self`, where `scale` is a number or (member, 1)."""
        return Function(lambda x: offset + scale * self.at(x), self.degree, self.breaks)


def constant(values: Array) -> Function:
    """Return the function that has each member's value (member) at every time or age."""
    return Function(lambda x: values[:, None] + np.zeros_like(x), 0)


ZERO = constant(np.zeros(1))
ONE = constant(np.ones(1))


def window(start: Array, end: Array, ramp: Array | None = None) -> Function:
    """Return a function that is 1 from `start` until `end`, and 0 elsewhere.

    With a `ramp`, it fades in from `start` and out from `end`, at a rate of 1 / `ramp`.
    """
    start, end = start[:, None], end[:, None]
    if ramp is None:
        return Function(lambda x: ((x >= start) & (x < end)).astype(float), 0, join([start, end]))
    ramp = ramp[:, None]
    fades = ramp > 0
    width = np.maximum(ramp, 1e-300)
    reached = np.where(fades, np.clip((end - start) / width, 0, 1), end > start)  # before it has to fade out

    def at(x: Array) -> Array:
        rising = np.where(fades, np.clip((x - start) / width, 0, 1), x >= start)
        falling = np.where(fades, np.maximum(reached - (x - end) / width, 0), 0)
        return np.where(x < end, rising, falling)

    return Function(at, 1, join([start, start + ramp, end, end + reached * ramp]))


def _knots(batch: Batch, name: str) -> Array:
    """Return the times at which a random walk has a kink: its start, its knots and any end."""
    walk = batch.spec.parameters[name]
    assert isinstance(walk, Prior) and walk.every
    times = (walk.start or 0.0) + walk.every * np.arange(batch.values[name].shape[1] + 1)
    return times if walk.end is None else np.append(times[times < walk.end], walk.end)


def _walk_at(batch: Batch, name: str, t: Array) -> Array:
    """Return a random walk at times (member, ...). It starts from 0, is linear between knots, and is level outside."""
    walk = batch.spec.parameters[name]
    assert isinstance(walk, Prior) and walk.every
    heights = np.pad(batch.values[name], [(0, 0), (1, 0)])
    end = np.inf if walk.end is None else walk.end
    position = (np.minimum(t, end) - (walk.start or 0.0)) / walk.every
    position = np.clip(position.reshape(len(t), -1), 0, heights.shape[1] - 1)
    before = np.minimum(position.astype(int), heights.shape[1] - 2)
    interpolated = _picked(heights, before) + _picked(np.diff(heights), before) * (position - before)
    return interpolated.reshape(-1, *t.shape[1:])


def formula(batch: Batch, expression: Expression, key: str, allowed: Range, **variables: Array) -> Array:
    """Evaluate an expression at values (member, ...) of t or tau, and check it against its range."""
    shape = np.broadcast_shapes(*(value.shape for value in variables.values()))
    along_members = (slice(None), *[None] * (len(shape) - 1))
    parameter_names = expression.names - expression.calls - {"t", "tau"}
    parameters = {name: batch.values[name][along_members] for name in parameter_names}
    walks = {name: partial(_walk_at, batch, name) for name in expression.calls}
    values = expression(parameters | walks | variables)
    if not np.min(values) >= 0:
        values = np.where((values < 0) & (values > -_UNDERSHOOT), 0, values)
    full_shape = np.broadcast_shapes(np.shape(values), shape)
    return batch.check(np.broadcast_to(values, full_shape), key, allowed)


def from_expression(batch: Batch, expression: Expression, variable: str, key: str, allowed: Range) -> Function:
    """Return an expression as a function of `variable`, with a break at each knot of its random walks."""
    degree = SMOOTH if variable in expression.names else 0
    breaks = np.concatenate([[], *(_knots(batch, name) for name in sorted(expression.calls))])[None]
    return Function(lambda x: formula(batch, expression, key, allowed, **{variable: x}), degree, breaks)


def from_curve(batch: Batch, curve: Curve, variable: str, key: str, allowed: Range = NON_NEGATIVE) -> Function:
    """Return a curve as the study gives it (an expression, points or a number) as a function that is checked."""
    if isinstance(curve, Expression):
        return from_expression(batch, curve, variable, key, allowed)
    if isinstance(curve, Points):
        return _from_points(batch, curve, key, allowed)
    return ONE if curve == 1 else constant(batch.number(curve, key, allowed))


def _from_points(batch: Batch, curve: Points, key: str, allowed: Range) -> Function:
    """Return the steps or the lines through some points. The function is level before the first and after the last."""
    xs = batch.numbers([x for x, _ in curve.points], key, FINITE)
    ys = batch.numbers([y for _, y in curve.points], key, allowed)
    batch.require(np.diff(xs) >= 0, Status.BAD_NUMBER, key, "its points are not in order")

    def at(x: Array) -> Array:
        passed = np.searchsorted(xs[0], x, "right") if len(xs) == 1 else sum(x >= column[:, None] for column in xs.T)
        left = np.maximum(passed - 1, 0)
        y0 = _picked(ys, left)
        if curve.hold:
            return y0
        right = np.minimum(passed, xs.shape[1] - 1)
        x0, x1 = _picked(xs, left), _picked(xs, right)
        y1 = _picked(ys, right)
        return y0 + (y1 - y0) * ((x - x0) / np.where(x1 > x0, x1 - x0, np.inf))

    return Function(at, 0 if curve.hold else 1, xs)


def _picked(values: Array, index: Array) -> Array:
    """Return values[member, index[member]], where either array may be the same for all members."""
    if len(index) == 1:
        return values.take(index[0], axis=1)
    return values[0][index] if len(values) == 1 else np.take_along_axis(values, index, axis=1)


def for_each_group(batch: Batch, written: Any) -> list[Any]:
    """Return a list with an entry for each group, from such a list or from one value that all groups share."""
    return written if isinstance(written, list) else [written] * batch.groups


def map_sharing(make: Callable[[Any], T], written: Sequence[Any]) -> list[T]:
    """Return what `make` gives for each of some values of the study. Those written alike share one result."""
    if len(written) == 1:
        return [make(written[0])]
    texts = [repr(value) for value in written]
    made = {text: make(value) for text, value in dict(zip(texts, written, strict=True)).items()}
    return [made[text] for text in texts]


def by_group(batch: Batch, curves: Curve | list[Curve], variable: str, key: str, allowed: Range) -> list[Function]:
    """Return a checked function of `variable` for each group. Groups with the same curve get the same object."""
    return map_sharing(lambda curve: from_curve(batch, curve, variable, key, allowed), for_each_group(batch, curves))


def distinct(objects: Sequence[T]) -> tuple[list[T], NDArray[np.int64]]:
    """Return some objects without repeats, by identity, and the index of each original in that list."""
    by_id = {id(original): original for original in objects}
    ids = list(by_id)
    return list(by_id.values()), np.array([ids.index(id(original)) for original in objects], np.int64)


def until_last_point(function: Function) -> Function:
    """Return a density with 0 from its last point on, if it has points, as it would otherwise have no total."""
    if not function.breaks.size:
        return function
    return function * Function(lambda x: (x < function.breaks[:, -1:]).astype(float), 0)


def from_first_point(function: Function) -> Function:
    """Return a curve that is given by points, but with 0 before the first, as a cumulative curve needs."""
    return function * Function(lambda x: (x >= function.breaks[:, :1]).astype(float), 0)
