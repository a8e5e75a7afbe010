"""The bytes of one file of results, which holds some members of one scenario: a plain chunk, or a shard of chunks.

A shard is as zarr's codec `sharding_indexed` defines it, with its chunks in order and its index at the end. No chunk is
compressed, so every offset is known beforehand. Writing and reading them directly spares the copies that zarr would
make on a thread that all workers share, and lets an error name its file.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import RunError
from ensemble.store.sealing import CHECKSUM_BYTES, checksum
from ensemble.store.storage import Storage

Box = tuple[slice, ...]  # a range along each axis, each with a start and a stop
_CHUNKS_IN_A_SHARD = 48  # along time, so that one day is a small part of it
_LEAST_CHUNK_BYTES = 2**18  # a smaller read would cost more than its bytes
_SLAB_BYTES = 2**28  # of one chunk's times and groups in all members, which an exact quantile must hold at once


class DamagedFile(RunError, ValueError):
    """A file of results is missing, cut short, or fails its checksum."""

    @classmethod
    def at(cls, storage: Storage, key: str) -> "DamagedFile":
        cure = "run tsi status --verify, and then the study, to mend it"
        return cls(f"{storage.name}: {key} is missing or damaged; {cure}")


def chunk_within(shape: tuple[int, ...], itemsize: int, all_members: int) -> tuple[int, ...]:
    """Choose the chunks of a file whose values have this `shape` (member, time, ...), in a run of `all_members`.

    Each holds all the file's members at a few times. In a very large run, it holds only some groups or regions too.
    """
    members, times, *rest = shape
    bytes_at_a_time = itemsize * math.prod(rest)
    within_memory = _SLAB_BYTES / (all_members * bytes_at_a_time)
    wanted = max(times / _CHUNKS_IN_A_SHARD, _LEAST_CHUNK_BYTES / (members * bytes_at_a_time))
    if within_memory < 1 and rest:
        return members, 1, _even_part(rest[0], within_memory * rest[0]), *rest[1:]
    return members, _even_part(times, min(wanted, within_memory)), *rest


def _even_part(length: int, most: float) -> int:
    """Return a size from half of `most` to `most` whose whole parts pass `length` by the least, or else that length."""
    largest = max(int(most), 1)
    if largest >= length:
        return length
    return min(range(largest, largest // 2, -1), key=lambda size: -length % size)


def overlap(first: Box, second: Box) -> Box:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def within(box: Box, outer: Box) -> Box:
    """Return a box as an index into an array that holds only the box `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


@dataclass(frozen=True)
class FileFormat:
    """How the files of one array are laid out. All shapes are (member, ...)."""

    values_shape: tuple[int, ...]  # of one file
    chunk_shape: tuple[int, ...]
    dtype: str
    fill_value: float

    @property
    def is_sharded(self) -> bool:
        return self.chunk_shape != self.values_shape

    @cached_property
    def _grid(self) -> tuple[int, ...]:
        """The number of chunks along each axis."""
        return tuple(-(-length // size) for length, size in zip(self.values_shape, self.chunk_shape, strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a file as zarr knows it, which is a whole number of chunks."""
        return tuple(count * size for count, size in zip(self._grid, self.chunk_shape, strict=True))

    @property
    def _stored_dtype(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")

    @cached_property
    def _chunk_bytes(self) -> int:
        return math.prod(self.chunk_shape) * self._stored_dtype.itemsize + CHECKSUM_BYTES

    @property
    def _index(self) -> bytes:
        """The offset and the length of each chunk, with their checksum. A plain chunk has none."""
        if not self.is_sharded:
            return b""
        index = np.full((math.prod(self._grid), 2), self._chunk_bytes, "<u8")
        index[:, 0] *= np.arange(len(index), dtype="<u8")
        return index.tobytes() + checksum(index.tobytes())

    @cached_property
    def size(self) -> int:
        """The bytes in a file."""
        return math.prod(self._grid) * self._chunk_bytes + len(self._index)

    def _chunks_in(self, box: Box) -> Iterator[tuple[int, Box]]:
        """Yield the offset in the file, and the box, of each chunk that holds any of a box."""
        sizes = self.chunk_shape
        ranges = (range(side.start // size, -(-side.stop // size)) for side, size in zip(box, sizes, strict=True))
        for position in product(*ranges):
            offset = self._chunk_bytes * int(np.ravel_multi_index(position, self._grid))
            yield offset, tuple(slice(i * size, (i + 1) * size) for i, size in zip(position, sizes, strict=True))

    @property
    def _whole(self) -> Box:
        return tuple(slice(0, length) for length in self.values_shape)

    def encoded(self, values: NDArray[Any], checksums: list[bytes]) -> Iterator[bytes | memoryview]:
        """Yield the parts of the file with some values, padded with the fill value. Add each chunk's to `checksums`."""
        for _, box in self._chunks_in(self._whole):
            chunk = values[box]
            if chunk.shape != self.chunk_shape:
                padding = [(0, size - length) for length, size in zip(chunk.shape, self.chunk_shape, strict=True)]
                chunk = np.pad(chunk, padding, constant_values=self.fill_value)
            data = np.ascontiguousarray(chunk, self._stored_dtype).reshape(-1).view(np.uint8)
            checksums.append(checksum(data))
            yield data.data
            yield checksums[-1]
        yield self._index

    def joint_checksum(self, checksums: list[bytes]) -> str:
        """Return, in hexadecimal, the checksum by which a receipt knows the file whose chunks have these."""
        return (checksum(b"".join(checksums)) if self.is_sharded else checksums[0]).hex()

    def _chunks(self, storage: Storage, key: str, box: Box) -> Iterator[tuple[Box, NDArray[Any], bytes]]:
        """Read the chunks that hold any of a box, and yield each one's box, values and checksum. Refuse any damage."""
        index = self._index
        if index and storage.read_part(key, self.size - len(index), self.size + 1) != index:
            raise DamagedFile.at(storage, key)
        for offset, chunk_box in self._chunks_in(box):
            data = storage.read_part(key, offset, offset + self._chunk_bytes) if index else storage.read(key)
            if data is None or len(data) != self._chunk_bytes:
                raise DamagedFile.at(storage, key)
            content, ending = np.frombuffer(data, np.uint8, len(data) - CHECKSUM_BYTES), data[-CHECKSUM_BYTES:]
            if checksum(content) != ending:
                raise DamagedFile.at(storage, key)
            yield chunk_box, content.view(self._stored_dtype).reshape(self.chunk_shape), ending

    def read_into(self, out: NDArray[Any], storage: Storage, key: str, box: Box) -> None:
        """Fill `out` with a box of a file's values, reading only the chunks that it needs."""
        for chunk_box, values, _ in self._chunks(storage, key, box):
            shared = overlap(box, chunk_box)
            out[within(shared, box)] = values[within(shared, chunk_box)]

    def verified_checksum(self, storage: Storage, key: str) -> str | None:
        """Read a whole file, and return its `joint_checksum`, or None if it is missing or damaged."""
        try:
            return self.joint_checksum([ending for _, _, ending in self._chunks(storage, key, self._whole)])
        except DamagedFile:
            return None
