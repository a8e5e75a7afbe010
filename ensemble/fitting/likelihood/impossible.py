"""Counts that the model cannot produce. The likelihood gives them a tiny chance, so that a search can get away."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ensemble.fitting.likelihood.target import Target
from ensemble.model.batch import Array, Batch
from ensemble.model.grid import dates_of
from ensemble.model.parts.observations import Counts

_NOBODY = 1e-30  # an expected count that stands for none at all


def is_impossible(batch: Batch, counts: Counts, expected: Array, seen: Array) -> Array:
    """Mark with 1 each (member, row) whose count has no chance."""
    if counts.written.family.can_be_negative:
        return np.zeros_like(expected)
    impossible = (expected < _NOBODY) & (seen > 0)
    if counts.trials is not None:
        impossible |= (expected >= 1) & (seen < counts.trials)
    return impossible


def never_possible(marks: Array) -> NDArray[np.bool_]:
    """Return the rows that are marked in every member that was solved, if any was."""
    return (marks == 1).any(axis=0) & ~(marks == 0).any(axis=0)


def descriptions(target: Target, impossible: NDArray[np.bool_], among: str) -> Iterator[str]:
    """Name the first impossible row of each observation. `among` says which draws were tried."""
    start = target.spec.time.start
    for name, positions in target.row_slices():
        rows = np.flatnonzero(target.rows[name])[impossible[positions]]
        if not len(rows):
            continue
        data, row = target.counts[name].data, rows[0]
        when = f"day {data.x[row]:g}"
        if start and data.dated:
            when = str(dates_of(start, np.array(data.x[row])).astype("datetime64[D]"))
        labels = [column[row] for column in (data.region, data.group) if column]
        more = f", or {len(rows) - 1:,} more of its counts" if len(rows) > 1 else ""
        count = f"the count of {data.y[row]:g} ({', '.join([*labels, when])}){more}"
        cure = "let infection start earlier, check `scale`, or leave such rows out"
        yield f"observations.{name}: no {among} can produce {count}; {cure}"
