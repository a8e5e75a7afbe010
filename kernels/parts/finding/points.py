"""Arithmetic on the values at a step's two Gauss points, and on squares of them."""

from typing import NamedTuple

from kernels.parts.linear import MEAN, SLOPE, Line
from kernels.vectors.jit import helper, inline
from kernels.vectors.lanes import Lanes, any_lane
from kernels.vectors.packed import Packed

GAUSS = 3**-0.5
EARLY, LATE = range(2)


class Points(NamedTuple):
    """A quantity's values at the early and the late Gauss point of a step."""

    early: Lanes
    late: Lanes


@inline
def points_of(line: Packed) -> Points:
    """Return the values of a line (2) at the Gauss points."""
    return Points(line[MEAN] - GAUSS * line[SLOPE], line[MEAN] + GAUSS * line[SLOPE])


@inline
def line_through(early: Lanes, late: Lanes) -> Line:
    return Line(0.5 * (early + late), (0.5 / GAUSS) * (late - early))


@inline
def over_cohort(square: Packed, cohort: Points) -> Points:
    """Return the mean over a cohort of its infections times a square (4), at each point of the current step."""
    early = cohort.early * square[0] + cohort.late * square[2]
    late = cohort.early * square[1] + cohort.late * square[3]
    return Points(0.5 * early, 0.5 * late)


@inline
def weigh_square(weights: Packed, spread: float, factors: Packed, square: Packed) -> None:
    """Set a square (4) to `factors` (4) times the infectiousness whose weights (3) are a, b and c / 3 of (1).

    `spread` is 1 for a cohort that was infected throughout its step, and 0 for the cases of day 0.
    """
    by_time, twist = (3.0 * GAUSS) * weights[1], 3.0 * weights[2]
    by_cohort = spread * by_time
    alike, crossed = weights[0] + twist, weights[0] - twist
    square[0] = factors[0] * (alike - (by_time - by_cohort))
    square[1] = factors[1] * (crossed + (by_time + by_cohort))
    square[2] = factors[2] * (crossed - (by_time + by_cohort))
    square[3] = factors[3] * (alike + (by_time - by_cohort))


@inline
def clear(squares: Packed, first: int, last: int) -> None:
    """Set squares (lag, 4) to 0, from lag `first` to before `last`."""
    for lag in range(first, last):
        for i in range(4):
            squares[lag, i] = 0.0


@helper
def add_delayed(delay: Packed, least: int, history: Packed, step: int, first: int, last: int, out: Packed) -> None:
    """Add to squares `out` (lag, 4), from lag `first` to before `last`, what their cohorts had a fixed delay ago.

    `history` (slot, lag, 4) has the latest steps in turn, up to number `step`. `delay` (lag, 4) weighs the points of
    each earlier step for each point of this one, and is read from the lag `least` on.
    """
    for ago in range(least, min(delay.shape[0], last, step + 1)):
        weights = delay[ago]
        if not any_lane((weights[0] != 0.0) | (weights[1] != 0.0)):
            continue
        then = history[(step - ago) % history.shape[0]]
        for lag in range(max(first, ago), min(last, then.shape[0] + ago)):
            for cohort in (0, 2):
                early, late = then[lag - ago, cohort + EARLY], then[lag - ago, cohort + LATE]
                out[lag, cohort + EARLY] += early * weights[0] + late * weights[2]
                out[lag, cohort + LATE] += early * weights[1] + late * weights[3]
