"""Where a curve or a delay ends. Each member's end follows from its numbers alone, whatever its batch."""

from functools import cache

import numpy as np

from ensemble import limits
from ensemble.model.batch import Array, Batch
from ensemble.model.grid import Cut
from ensemble.model.weights.curves import Function
from ensemble.status import Status

_NEGLIGIBLE = 1e-10  # the largest share of a curve's integral that may lie past its support
_HUGE = 1e200  # stands for an overflow, and can still be summed
_PROBES_PER_PIECE = 2000
_MOST_PIECES = 16


@cache
def _ages(pieces: int) -> Array:
    """Return ages (1, age) in a geometric series up to past the longest delay, more of them with more `pieces`."""
    return np.geomspace(1e-4, 1.1 * limits.AGE, _PROBES_PER_PIECE * min(pieces, _MOST_PIECES))[None]


def probe_ages(batch: Batch, cut: Cut) -> Array:
    """Return the ages (1, age) at which to look at a curve, from seconds to beyond the longest delay."""
    ages = _ages(batch.grid.plan.pieces)
    return ages[:, ages[0] < (cut.max_age or np.inf)]


def size_at(function: Function, ages: Array) -> Array:
    """Return the magnitude of an unchecked curve. Far out a power may overflow and then meet a 0, which gives 0."""
    return np.nan_to_num(abs(function.at(ages)), nan=0.0, posinf=_HUGE)


def age_after(count: Array, ages: Array) -> Array:
    """Return for each member the age after the first `count` of (member, age), or infinity after all of them."""
    padded = np.pad(ages, [(0, 0), (0, 1)], constant_values=np.inf)
    return np.take_along_axis(padded, count[:, None], axis=1)[:, 0]


def left_from(mass: Array) -> Array:
    """Return the sum along the last axis from each place to the end."""
    return np.cumsum(mass[..., ::-1], axis=-1)[..., ::-1]


def support(batch: Batch, function: Function, cut: Cut) -> Array:
    """Return for each member the age past which an unchecked curve has next to no integral left.

    A curve that does not die out ends at `max_age`, or else at infinity.
    """
    if function.breaks.size:
        last = function.breaks.max(axis=1, keepdims=True)
        end = np.where(function.at(last + 1) > 0, np.inf, last)[:, 0]
    else:
        ages = probe_ages(batch, cut)
        left = left_from(size_at(function, ages) * ages)
        end = age_after((left > min(_NEGLIGIBLE, cut.tail) * left[:, :1]).sum(axis=1), ages)
    return np.minimum(end, cut.max_age or np.inf)


def transmitting_until(ages: Array, survival: Array, infectiousness: Function, cut: Cut) -> Array:
    """Return for each member the age past which only the cut's share of transmission is left.

    Both `ages` and `survival` are (member, age).
    """
    height = np.where(survival > 0, size_at(infectiousness, ages) * survival, 0)
    left = left_from((height[:, 1:] + height[:, :-1]) * np.diff(ages))
    count = (left > cut.tail * left[:, :1]).sum(axis=1)
    return np.where(count < left.shape[1], age_after(count, ages), np.inf)


def cells_until(batch: Batch, end: Array, key: str, cut: Cut) -> Array:
    """Return the number of cells that each member needs to reach an age, and fail those who need too many."""
    end = np.minimum(end, cut.max_age or np.inf)
    cells = np.maximum(np.ceil(end / batch.grid.step - 1e-9), 1)
    fits = (end <= limits.AGE) & (cells <= limits.AGE_CELLS)
    message = f"its tail runs past {limits.AGE:,} days or {limits.AGE_CELLS:,} steps; shorten it, or set solver.max_age"
    batch.require(fits, Status.BAD_DELAY, key, message)
    return np.minimum(cells, batch.grid.cells(cut.max_age)) if cut.max_age else cells
