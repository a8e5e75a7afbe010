"""Cut lazy arrays into reads that one worker can do by itself, each with only its own part of dask's graph.

Left to itself, dask would spread one read over workers, and move the values between them.
"""

import math
import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, product
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
from dask.local import get_sync
from dask.optimization import cull
from numpy.typing import NDArray

from ensemble.store.sealing import intact
from ensemble.store.shards import Box, overlap, within

Key = tuple[Any, ...]  # of a block in a graph


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, length) for length in shape)


@dataclass(frozen=True)
class _Part:
    """A box of one array, and the blocks that hold it."""

    box: Box
    dtype: np.dtype[Any]
    blocks: dict[Key, Box]

    def put_together(self, computed: dict[Key, NDArray[Any]]) -> NDArray[Any]:
        if len(self.blocks) == 1:
            ((key, block),) = self.blocks.items()
            return np.asarray(computed[key])[within(self.box, block)]
        values = np.empty(shape_of(self.box), self.dtype)
        for key, block in self.blocks.items():
            shared = overlap(self.box, block)
            values[within(shared, self.box)] = computed[key][within(shared, block)]
        return values


@dataclass(frozen=True)
class Read:
    """The reading of a range of `members` from some arrays. Called, it returns each one's values (member, ...)."""

    members: slice
    graph: dict[Any, Any]
    parts: list[_Part]

    def __call__(self) -> list[NDArray[Any]]:
        keys = list(dict.fromkeys(key for part in self.parts for key in part.blocks))
        with intact():
            computed = dict(zip(keys, get_sync(self.graph, keys), strict=True))
        return [part.put_together(computed) for part in self.parts]


def _lazy(array: xr.DataArray) -> Any:
    """Return an array's values as dask holds them. Those in memory become one block, and are not copied."""
    if array.chunks:
        return array.data
    values = array.values
    return dask.array.from_delayed(dask.delayed(values, name=f"values-{uuid.uuid4().hex}"), values.shape, values.dtype)


class Blocks:
    """Some lazy arrays (member, ...) of the same members, as the blocks in which dask holds them."""

    def __init__(self, arrays: Sequence[xr.DataArray]) -> None:
        self._arrays = dask.optimize(*(_lazy(array) for array in arrays))
        self._graph: dict[Any, Any] = {}
        for array in self._arrays:
            self._graph.update(array.__dask_graph__())
        self._edges = [[[0, *accumulate(sizes)] for sizes in array.chunks] for array in self._arrays]

    def read(self, members: slice, entries: Box | None = None) -> Read:
        """Return the reading of a range of members, in one box of `entries` or else in all that each array has."""
        parts = []
        for array, edges in zip(self._arrays, self._edges, strict=True):
            box = (members, *(whole(array.shape[1:]) if entries is None else entries))
            ranges = (
                range(bisect_right(ends, side.start) - 1, bisect_left(ends, side.stop))
                for ends, side in zip(edges, box, strict=True)
            )
            blocks = {
                (array.name, *position): tuple(slice(*ends[i : i + 2]) for ends, i in zip(edges, position, strict=True))
                for position in product(*ranges)
            }
            parts.append(_Part(box, array.dtype, blocks))
        return Read(members, cull(self._graph, [key for part in parts for key in part.blocks])[0], parts)

    def member_ranges(self, most: float) -> list[slice]:
        """Cut the members between the first array's blocks, into ranges of at `most` so many unless one has more."""
        return list(_runs(self._edges[0][0], most))

    def strips(self, wanted: float, most: float) -> Iterator[Box]:
        """Cut the first array's entries between its blocks, into boxes of no more than `wanted` entries if they allow.

        A block of more than `most` entries is cut too, and is then read once for each of its parts.
        """
        edges = self._edges[0][1:]
        for strip in _boxes(whole(self._arrays[0].shape[1:]), edges, wanted):
            yield from _boxes(strip, [range(side.start, side.stop + 1) for side in strip], most)


def _runs(edges: Sequence[int], most: float) -> Iterator[slice]:
    """Yield ranges from one of some rising edges to a later one, each as long as it can be within `most`."""
    start = edges[0]
    for before, edge in pairwise(edges):
        if edge - start > most and before > start:
            yield slice(start, before)
            start = before
    yield slice(start, edges[-1])


def _boxes(box: Box, edges: Sequence[Sequence[int]], most: float, axis: int = 0) -> Iterator[Box]:
    """Cut a box at some of the `edges` of each axis, from `axis` on, until each part has at `most` so many entries."""
    entries = math.prod(shape_of(box))
    if entries <= most or axis == len(box):
        yield box
        return
    for side in _runs(edges[axis], most * shape_of(box)[axis] / entries):
        yield from _boxes((*box[:axis], side, *box[axis + 1 :]), edges, most, axis + 1)
