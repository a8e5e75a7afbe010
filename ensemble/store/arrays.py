"""An array of a run's results as dask reads it, on any worker that can see the store."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.store.layout import Layout, file_key
from ensemble.store.metadata import MARKER
from ensemble.store.shards import Box, FileFormat, overlap, within
from ensemble.store.storage import Storage
from ensemble.store.view import check_origin

_READ_TOGETHER = 2**25  # bytes of small files that share dask's blocks, all of which one member's values then cost
_MOST_BLOCKS = 4096  # in one scenario, beyond which dask's graphs would take long to build
_LARGEST_BLOCK = 2**28  # bytes


@dataclass(frozen=True, eq=False)
class StoredArray:
    """One array (scenario, member, ...), which takes slices and whole numbers as its index.

    A member that is not done has the fill value. Any other is read, so that a lost file is an error and never a number.
    """

    storage: Storage
    origin: str
    name: str
    shape: tuple[int, ...]
    file_format: FileFormat
    separator: str
    is_written: NDArray[np.bool_]  # (scenario, file)

    @classmethod
    def of(cls, storage: Storage, layout: Layout, name: str, is_done: NDArray[np.bool_]) -> "StoredArray":
        """Return an array of a store in which the members `is_done` (scenario, member) are finished."""
        file_format = layout.file_formats[name]
        firsts = np.arange(0, layout.study.members, file_format.shape[0])
        is_written = is_done[:, firsts] & (firsts < (layout.cubes if name == "density" else np.inf))
        return cls(storage, layout.origin, name, layout.shape(name), file_format, layout.separator, is_written)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.file_format.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def block_shape(self) -> tuple[int, ...]:
        """The shape of the blocks in which dask is to read it: one chunk from each of a few files."""
        members, *rest = chunk_shape = self.file_format.chunk_shape
        chunk_bytes = self.dtype.itemsize * math.prod(chunk_shape)
        chunks = math.prod(-(-length // size) for length, size in zip(self.shape[1:], chunk_shape, strict=True))
        for_few_blocks = min(-(-chunks // _MOST_BLOCKS), _LARGEST_BLOCK // chunk_bytes)
        return 1, members * max(_READ_TOGETHER // self.file_format.size, for_few_blocks, 1), *rest

    def __getitem__(self, index: tuple[int | slice, ...]) -> NDArray[Any]:
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        wanted = [range(length)[part] for part, length in zip(index, self.shape, strict=True)]
        ranges = [range(part, part + 1) if isinstance(part, int) else part for part in wanted]
        if not all(ranges):
            return np.empty([len(part) for part in wanted if isinstance(part, range)], self.dtype)
        values = self._read(tuple(slice(min(part[0], part[-1]), max(part[0], part[-1]) + 1) for part in ranges))
        return values[tuple(0 if isinstance(part, int) else slice(None, None, part.step) for part in wanted)]

    def _read(self, box: Box) -> NDArray[Any]:
        """Return the values in a box, and refuse them unless the store still holds the run that was opened."""
        scenarios, members, *rest = box
        values = np.empty([side.stop - side.start for side in box], self.dtype)
        in_a_file = self.file_format.shape[0]
        try:
            for scenario, of_scenario in enumerate(values, scenarios.start):
                for file in range(members.start // in_a_file, -(-members.stop // in_a_file)):
                    held = (slice(file * in_a_file, (file + 1) * in_a_file),)
                    shared = overlap((members,), held)
                    out = of_scenario[within(shared, (members,))]
                    if self.is_written[scenario, file]:
                        key = file_key(self.name, scenario, file, self.ndim, self.separator)
                        self.file_format.read_into(out, self.storage, key, (*within(shared, held), *rest))
                    else:
                        out[...] = self.file_format.fill_value
        finally:  # which also explains a file that is missing because the store was replaced
            check_origin(self.storage, MARKER, self.origin)
        return values
