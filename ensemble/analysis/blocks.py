"""Bring all members of some cells together at a time, within a fixed amount of memory."""

import math
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ensemble.errors import RunError
from ensemble.store.checksums import intact

Array = NDArray[np.float64]
BUDGET = 2**27  # bytes of values held at once


def slabs(array: xr.DataArray, keep: NDArray[np.bool_]) -> Iterator[Array]:
    """(member, cell) for successive members, leaving out those not kept."""
    array = array.transpose("member", ...)
    chunk = array.chunks[0][0] if array.chunks else 1
    cells = math.prod(array.shape[1:])
    step = max(BUDGET // (16 * cells * chunk), 1) * chunk
    for first in range(0, len(keep), step):
        if (wanted := keep[first : first + step]).any():
            with intact():
                values = np.asarray(array[first : first + step].values, float).reshape(-1, cells)
            values = values if wanted.all() else values[wanted]
            if np.isnan(values).any():
                raise RunError("members marked as solved have no values, so a chunk is lost; run tsi status --verify")
            yield values


def across_members(array: xr.DataArray, keep: NDArray[np.bool_], reduce: Callable[[Array], Array]) -> Array:
    """Apply `reduce`, from (cell, member) to (cell, ...), to every cell. The store is read once.

    Members are stored together and are needed apart, so what exceeds the budget is turned round in a temporary file.
    """
    cells, members = array.size // len(keep), int(keep.sum())
    width = max(BUDGET // (8 * members), 1)
    if cells <= width:
        return reduce(np.ascontiguousarray(np.concatenate(list(slabs(array, keep))).T))
    spans = [(first, min(width, cells - first)) for first in range(0, cells, width)]
    with tempfile.TemporaryFile() as file:
        done = 0
        for values in slabs(array, keep):
            for first, count in spans:
                file.seek(8 * (first * members + done * count))
                file.write(np.ascontiguousarray(values[:, first : first + count]).data)
            done += len(values)
        file.seek(0)
        blocks = (np.frombuffer(file.read(8 * count * members)).reshape(members, count) for _, count in spans)
        return np.concatenate([reduce(block.T.copy()) for block in blocks])


def tidy(array: xr.DataArray, inner: dict[str, list[Any]], columns: dict[str, Any]) -> pd.DataFrame:
    """A row for each cell of one scenario's array and each combination of `inner`. Columns are (cell, *inner)."""
    levels = {str(dim): array[dim].values for dim in array.dims if dim != "member"} | inner
    frame = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    frame.insert(0, "scenario", array["scenario"].item())
    if "date" in array.coords and "time" in levels:
        frame.insert(list(frame).index("time") + 1, "date", array["date"].sel(time=frame["time"].to_numpy()).values)
    return frame.assign(**{name: np.ravel(values) if np.ndim(values) else values for name, values in columns.items()})
