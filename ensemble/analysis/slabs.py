"""Bring all members of some entries together at a time, within a fixed amount of memory.

An entry is one value that every member has: one output, at one time and in one group, say. `keep` is a mask of members.
"""

import math
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ensemble.errors import RunError
from ensemble.store.layout import EVENT_DATE
from ensemble.store.sealing import intact

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]  # indices along an axis
BUDGET = 2**27  # bytes of values held at once
VALUE_BYTES = 8
LOST_CHUNK = "members marked as solved have no values, so a chunk is lost; run tsi status --verify"


def slabs(array: xr.DataArray, keep: Mask) -> Iterator[Array]:
    """Yield an array's values (member, entry), some members at a time, of the members that the mask `keep` holds."""
    array = array.transpose("member", ...)
    chunk_members = array.chunks[0][0] if array.chunks else 1
    entries = math.prod(array.shape[1:])
    chunk_bytes = 2 * VALUE_BYTES * entries * chunk_members  # as it is read, and its copy
    step = max(BUDGET // chunk_bytes, 1) * chunk_members
    for first in range(0, len(keep), step):
        wanted = keep[first : first + step]
        if not wanted.any():
            continue
        with intact():
            values = np.asarray(array[first : first + step].values, float).reshape(-1, entries)
        if not wanted.all():
            values = values[wanted]
        if np.isnan(values).any():
            raise RunError(LOST_CHUNK)
        yield values


def member_values(array: xr.DataArray, keep: Mask) -> Array:
    """Return the values (member, entry) of all the members that the mask `keep` holds, at once."""
    return np.concatenate(list(slabs(array, keep)))


def members_at(data: xr.Dataset | xr.DataArray, positions: Positions) -> Mask:
    """Return the mask of the members that are at some positions in the data."""
    return np.isin(np.arange(data.sizes["member"]), positions)


def across_members(array: xr.DataArray, keep: Mask, reduce: Callable[[Array], Array]) -> Array:
    """Apply `reduce`, from (entry, member) to (entry, ...), to all of an array's values in the members that are kept.

    The store is read once. It is laid out by member, so a large array is transposed in a temporary file.
    """
    entries = array.size // len(keep)
    members = int(keep.sum())
    if not members:  # a metric that none of them has
        return np.full_like(reduce(np.zeros((entries, 2))), np.nan)
    strip_entries = max(BUDGET // (VALUE_BYTES * members), 1)
    if entries <= strip_entries:
        return reduce(np.ascontiguousarray(member_values(array, keep).T))

    strips = [(first, min(strip_entries, entries - first)) for first in range(0, entries, strip_entries)]
    with tempfile.TemporaryFile() as file:  # holds one strip after another, each as (member, entry)
        members_written = 0
        for values in slabs(array, keep):
            for first, width in strips:
                file.seek(VALUE_BYTES * (first * members + members_written * width))
                file.write(np.ascontiguousarray(values[:, first : first + width]).data)
            members_written += len(values)
        file.seek(0)
        reduced = []
        for _, width in strips:
            strip = np.frombuffer(file.read(VALUE_BYTES * width * members)).reshape(members, width)
            reduced.append(reduce(strip.T.copy()))
        return np.concatenate(reduced)


def tidy(array: xr.DataArray, inner: dict[str, list[Any]], columns: dict[str, Any]) -> pd.DataFrame:
    """Return a table with a row for each entry of one scenario's array and each combination of the `inner` labels.

    `inner` has the labels of further axes, such as statistics. Each of `columns` is one value, or (entry, *inner).
    """
    labels = {str(dim): array[dim].values for dim in array.dims if dim != "member"} | inner
    frame = pd.MultiIndex.from_product(list(labels.values()), names=list(labels)).to_frame(index=False)
    frame.insert(0, "scenario", array["scenario"].item())
    for name in (EVENT_DATE, "date"):
        if name in array.coords and "time" in labels:
            frame.insert(list(frame).index("time") + 1, name, array[name].sel(time=frame["time"].to_numpy()).values)
    return frame.assign(**{name: np.ravel(values) if np.ndim(values) else values for name, values in columns.items()})
