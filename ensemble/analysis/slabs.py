"""Bring all members of some entries together at a time, on the workers, within a fixed amount of memory.

An entry is one value that every member has: one output, at one time and in one group, say. `keep` is a mask of members.
How the work is cut depends only on the arrays, so an answer is the same on any workers.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ensemble.analysis.blocks import Blocks, Read, shape_of, whole
from ensemble.errors import RunError
from ensemble.execution.answering import Answerers, answerers
from ensemble.store.layout import EVENT_DATE
from ensemble.store.sealing import intact

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]  # indices along an axis
Slab = tuple[slice, list[NDArray[Any]]]  # a range of members, with some arrays' values (member, ...) in them
BUDGET = 2**27  # bytes of values that are worked on at once
STRIP_BUDGET = 2**29  # bytes that a worker holds of all members, for an exact quantile
VALUE_BYTES = 8
LOST_CHUNK = "members marked as solved have no values, so a chunk is lost; run tsi status --verify"
_JOBS = 256  # into which a question is cut, if its parts are then still worth a job each
_LEAST_STRIP = 2**20  # bytes
_READ_BYTES = 2**23  # of values in one read
_TURNED_AT_ONCE = 256  # members, whose values stay in the processor's cache while they are transposed


def _bytes_of_a_member(arrays: Sequence[xr.DataArray]) -> int:
    return sum(array.dtype.itemsize * math.prod(array.shape[1:]) for array in arrays) or 1


def _members_first(arrays: Iterable[xr.DataArray]) -> list[xr.DataArray]:
    return [array.transpose("member", ...) for array in arrays]


def in_slabs(arrays: Sequence[xr.DataArray], keep: Mask) -> Iterator[Slab]:
    """Yield in order the values of some arrays, a range of members at a time, skipping ranges that have none to keep.

    The workers read any that are lazy, a few ranges ahead.
    """
    arrays = _members_first(arrays)
    member_bytes = _bytes_of_a_member(arrays)
    if not any(array.chunks for array in arrays):
        step = max(BUDGET // (2 * member_bytes), 1)
        for members in (slice(first, min(first + step, len(keep))) for first in range(0, len(keep), step)):
            with intact():
                values = [array[members].values for array in arrays]
            yield members, values
        return
    blocks = Blocks(arrays)
    ranges = blocks.member_ranges(min(_READ_BYTES / member_bytes, len(keep) / _JOBS))
    ranges = [members for members in ranges if keep[members].any()]
    longest = max((members.stop - members.start for members in ranges), default=1)
    ahead = max(BUDGET // (longest * member_bytes), 1)
    for first in range(0, len(ranges), ahead):
        reads = [blocks.read(members) for members in ranges[first : first + ahead]]
        yield from zip(ranges[first : first + ahead], answerers().results(reads), strict=True)


def _kept(values: NDArray[Any], keep: Mask) -> NDArray[Any]:
    """Return (member, entry) of the members to keep among some values (member, ...), and refuse any that lack one."""
    values = values.reshape(len(values), -1)
    if not keep.all():
        values = values[keep]
    if np.isnan(values).any():
        raise RunError(LOST_CHUNK)
    return values


def slabs(array: xr.DataArray, keep: Mask) -> Iterator[Array]:
    """Yield an array's values (member, entry), some members at a time, of the members that the mask `keep` holds."""
    for members, (values,) in in_slabs([array], keep):
        if keep[members].any():
            yield np.asarray(_kept(values, keep[members]), float)


def member_values(array: xr.DataArray, keep: Mask) -> Array:
    """Return the values (member, entry) of all the members that the mask `keep` holds, at once."""
    return np.concatenate(list(slabs(array, keep)))


def members_at(data: xr.Dataset | xr.DataArray, positions: Positions) -> Mask:
    """Return the mask of the members that are at some positions in the data."""
    return np.isin(np.arange(data.sizes["member"]), positions)


def _reduced(slabs_read: Iterable[Slab], keep: Mask, reduce: Callable[..., Array]) -> Array:
    """Gather the members to keep from some slabs of the same entries, and reduce a few of those entries at a time."""
    by_entry: list[NDArray[Any]] = []
    filled, count = 0, int(keep.sum())
    for members, arrays in slabs_read:
        kept = [_kept(values, keep[members]) for values in arrays]
        by_entry = by_entry or [np.empty((values.shape[1], count), values.dtype) for values in kept]
        for gathered, values in zip(by_entry, kept, strict=True):
            for first in range(0, len(values), _TURNED_AT_ONCE):
                few = values[first : first + _TURNED_AT_ONCE]
                gathered[:, filled + first : filled + first + len(few)] = few.T
        filled += len(kept[0])
    step = max(BUDGET // (VALUE_BYTES * count * len(by_entry)), 1)
    rows = (slice(first, first + step) for first in range(0, len(by_entry[0]), step))
    return np.concatenate([reduce(*(gathered[some] for gathered in by_entry)) for some in rows])


def _read_and_reduce(reads: list[Read], keep: Mask, reduce: Callable[..., Array]) -> Array:
    """Do one strip's job on a worker."""
    return _reduced(((read.members, read()) for read in reads), keep, reduce)


def across_members(
    arrays: xr.DataArray | Sequence[xr.DataArray], keep: Mask, reduce: Callable[..., Array], together: int = 1
) -> Array:
    """Apply `reduce`, from (entry, member) to (entry, ...), to all of an array's values in the members that are kept.

    Given several arrays of one shape, it takes the same entries of each. It gets values in their own precision, and
    may overwrite them. `together` is how many entries it should be given at a time, if memory allows.

    Each worker reads a strip of entries from all members, and sends back only what that is reduced to.
    """
    arrays = _members_first([arrays] if isinstance(arrays, xr.DataArray) else arrays)
    shape, count = arrays[0].shape[1:], int(keep.sum())
    if not count:  # a metric that none of them has
        return np.full_like(reduce(*np.zeros((len(arrays), math.prod(shape), 2))), np.nan)
    entry_bytes = count * sum(array.dtype.itemsize for array in arrays)
    most = STRIP_BUDGET / entry_bytes
    is_lazy = any(array.chunks for array in arrays)
    if not is_lazy and math.prod(shape) <= most:
        return _reduced(in_slabs(arrays, keep), keep, reduce)
    blocks = Blocks(arrays)
    wanted = min(max(math.prod(shape) / _JOBS, _LEAST_STRIP / entry_bytes, together), most)
    strips = list(blocks.strips(wanted, most))
    if strips == [whole(shape)]:  # so the workers can share only the reading
        return _reduced(in_slabs(arrays, keep), keep, reduce)

    largest = max(math.prod(shape_of(strip)) for strip in strips)
    ranges = blocks.member_ranges(_READ_BYTES * count / (largest * entry_bytes))
    ranges = [members for members in ranges if keep[members].any()]
    jobs = [partial(_read_and_reduce, [blocks.read(members, strip) for members in ranges]) for strip in strips]
    workers = answerers() if is_lazy else Answerers(workers=1)
    by_strip = workers.results(jobs, keep, reduce, held_bytes=largest * entry_bytes)
    reduced = np.empty((*shape, *by_strip[0].shape[1:]))
    for strip, values in zip(strips, by_strip, strict=True):
        reduced[strip] = values.reshape(*shape_of(strip), *values.shape[1:])
    return reduced.reshape(-1, *by_strip[0].shape[1:])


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
