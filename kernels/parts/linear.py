"""Arithmetic on lines: quantities that are `mean + slope * x` across a step, with x from -1 to 1."""

from typing import NamedTuple

from kernels.vectors.functions import exp
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, Mask, any_lane, at_least, at_most, by_precision, splat, where
from kernels.vectors.packed import Packed

THIRD = 1 / 3
MEAN, SLOPE, EDGE = range(3)  # along the last axis of an array of lines. Some also hold a value at an edge of the step.
Pair = tuple[Lanes, Lanes]  # a mean and a slope
_SMALL_HAZARD = 0.125  # up to which a Taylor series is exact to rounding


class Line(NamedTuple):
    mean: Lanes
    slope: Lanes


@inline
def line_in(array: Packed) -> Line:
    return Line(array[MEAN], array[SLOPE])


@inline
def no_line(like: Packed) -> Line:
    return Line(splat(0.0, like), splat(0.0, like))


@inline
def store(array: Packed, line: Line) -> None:
    array[MEAN] = line.mean
    array[SLOPE] = line.slope


@inline
def store_where(active: Mask, array: Packed, line: Line) -> None:
    """Store a line in `array` (2) for the `active` members, who are still iterating, and leave the others'."""
    array[MEAN] = where(active, line.mean, array[MEAN])
    array[SLOPE] = where(active, line.slope, array[SLOPE])


@inline
def plus(a: Line, b: Line) -> Line:
    return Line(a.mean + b.mean, a.slope + b.slope)


@inline
def scaled(factor: Lanes, line: Line) -> Line:
    return Line(factor * line.mean, factor * line.slope)


@inline
def times(a: Line, b: Line) -> Line:
    """Return the product of two lines, projected back on a line."""
    return Line(a.mean * b.mean + a.slope * b.slope * THIRD, a.mean * b.slope + a.slope * b.mean)


@inline
def product(a0: Lanes, a1: Lanes, b0: Lanes, b1: Lanes) -> Pair:
    """Return the mean and slope of the product of the lines a0 + a1 x and b0 + b1 x, as `times` does for a `Line`."""
    return a0 * b0 + a1 * b1 * THIRD, a0 * b1 + a1 * b0


@inline
def realisable(mean: Lanes, slope: Lanes) -> Lanes:
    """Clip a slope to what a non-negative flow can have: three times its mean, with all of it at one end."""
    return at_most(at_least(slope, -3.0 * mean), 3.0 * mean)


@inline
def reciprocal(people: Lanes) -> Lanes:
    """Return 1 / people, and 0 for nobody."""
    return where(people > 0.0, 1.0 / people, 0.0)


@helper
def _one_less_exp(hazard: Lanes) -> Lanes:
    return 1.0 - exp(-hazard)


@inline
def _per_hazard(x: Lanes) -> Lanes:
    """Return (1 - exp(-x)) / x by its Taylor series."""
    x2 = x * x  # the terms are taken in pairs, which shortens the chain of dependent operations
    high = 1 / 120 - x * (1 / 720)
    if by_precision(x, True, False):
        high = high + x2 * ((1 / 5040 - x * (1 / 40320)) + x2 * (1 / 362880 - x * (1 / 3628800)))
    return (1.0 - x * (1 / 2)) + x2 * ((1 / 6 - x * (1 / 24)) + x2 * high)


@inline
def infected_share(hazard: Lanes) -> Lanes:
    """Return 1 - exp(-hazard)."""
    share = hazard * _per_hazard(hazard)
    if any_lane(hazard > _SMALL_HAZARD):
        share = where(hazard > _SMALL_HAZARD, _one_less_exp(hazard), share)
    return share


@inline
def mean_uninfected(hazard: Lanes) -> Lanes:
    """Return the mean of exp(-hazard s) for s from 0 to 1."""
    mean = _per_hazard(hazard)
    if any_lane(hazard > _SMALL_HAZARD):
        mean = where(hazard > _SMALL_HAZARD, _one_less_exp(hazard) / hazard, mean)
    return mean


@inline
def across_step(people: Lanes, inflow: Line, loss: Line) -> Line:
    """Return X in (14): the line of a stock that starts with `people`, gains `inflow` and has the rate `loss`.

    The stock ends the step with `people` plus twice the slope of X.
    """
    half_loss, bend = 0.5 * loss.mean, loss.slope * (1 / 6)
    widening = 1.0 + half_loss * THIRD
    per_determinant = 1.0 / ((1.0 - bend * bend) + half_loss * widening)
    level = (people - inflow.slope * (1 / 6)) * per_determinant
    gain = (0.5 * per_determinant) * inflow.mean
    return Line((1.0 + bend) * level + widening * gain, (1.0 - bend) * gain - half_loss * level)
