"""Arrays laid out for the kernels: bundles of as many members as a register holds, with the members innermost."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kernels.vectors.indexing import PackedType
from kernels.vectors.processor import VECTOR_BYTES

Indices = NDArray[np.int64]  # whole numbers, which all members share
WIDTH = VECTOR_BYTES // 8  # members in a bundle of float64. One of float32 has twice as many.
_CACHE_LINE = 64  # bytes


class Packed:
    """An array (bundle, ..., lane). In a kernel, indexing every axis but the last gives `Lanes`; fewer, a view.

    Kernels see only an address and strides, so they count no references: the Python caller keeps the array alive.
    """

    def __init__(self, array: NDArray[Any], address: int = 0) -> None:
        dense = array.strides[-1] == array.itemsize and (array.shape[-2] == 1 or array.strides[-2] == VECTOR_BYTES)
        if array.shape[-1] * array.itemsize != VECTOR_BYTES or (array.size and not dense):
            raise TypeError("a packed array's last axis fills a register, and its last two are contiguous")
        self.array = array
        self.shape = array.shape[:-1]
        self.rank_and_bits = (array.ndim - 1, 8 * array.itemsize)
        self.layout = (address or array.__array_interface__["data"][0], *self.shape, *array.strides[:-1])

    @property
    def _numba_type_(self) -> PackedType:
        return PackedType(*self.rank_and_bits)

    def spread(self, *shape: int) -> "Packed":
        """Return a view with the first axes broadcast to `shape`."""
        leading = self.shape[: len(shape)]
        if shape == leading:
            return self
        if any(length not in (1, wanted) for length, wanted in zip(leading, shape, strict=True)):
            raise ValueError(f"cannot spread {leading} to {shape}")
        return Packed(np.broadcast_to(self.array, (*shape, *self.array.shape[len(shape) :])), self.layout[0])

    if TYPE_CHECKING:

        def __getitem__(self, index: Any) -> Any: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...


def width(dtype: DTypeLike) -> int:
    """Return the number of members in a bundle of this precision."""
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def bundles_for(members: int, dtype: DTypeLike = np.float64) -> int:
    return -(-members // width(dtype))


def _allocated(allocate: Callable[..., NDArray[Any]], members: int, shape: tuple[int, ...], dtype: DTypeLike) -> Packed:
    """Return an array that starts on a cache line, since a load that straddles two lines costs double."""
    shape = (bundles_for(members, dtype), *shape, width(dtype))
    size = math.prod(shape)
    memory = allocate(size + _CACHE_LINE // 4, dtype)  # enough to spare in float32 too
    address = memory.__array_interface__["data"][0]
    skip = -address % _CACHE_LINE // memory.itemsize
    return Packed(memory[skip : skip + size].reshape(shape), address + memory.itemsize * skip)


def zeros(members: int, *shape: int, dtype: DTypeLike = np.float64) -> Packed:
    return _allocated(np.zeros, members, shape, dtype)


def empty(members: int, *shape: int, dtype: DTypeLike = np.float64) -> Packed:
    return _allocated(np.empty, members, shape, dtype)


def pack(array: NDArray[Any], members: int, *shape: int, dtype: DTypeLike = np.float64) -> Packed:
    """Pack (member, ...) and broadcast it to (members, *shape). Axes of length 1 are shared, not copied.

    The last member fills the spare lanes.
    """
    if shape and len(shape) == array.ndim - 1 and shape[-1] != array.shape[-1]:
        array = np.repeat(array, shape[-1], axis=-1)  # the last axis is never shared
    packed = empty(1 if len(array) == 1 and array.ndim > 1 else members, *array.shape[1:], dtype=dtype)
    if len(array) == 1:
        packed.array[...] = array[..., None]
    else:
        by_member = packed.array.transpose(0, array.ndim, *range(1, array.ndim))
        whole, rest = divmod(members, by_member.shape[1])
        by_member[:whole] = array[: members - rest].reshape(by_member[:whole].shape)
        if rest:
            by_member[whole, :rest] = array[-rest:]
            by_member[whole, rest:] = array[-1]
    return packed.spread(bundles_for(members, dtype), *shape)


def unpack(packed: Packed, members: int) -> NDArray[np.float64]:
    """Undo `pack`, and return (member, ...) in float64."""
    array = packed.array[: bundles_for(members, packed.array.dtype)]
    by_member = np.array(array.transpose(0, array.ndim - 1, *range(1, array.ndim - 1)), np.float64, order="C")
    return by_member.reshape(len(array) * array.shape[-1], *packed.shape[1:])[:members]
