"""Between packed arrays and the rest: a row for each member, and float32 from float64."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from kernels.vectors.indexing import locate
from kernels.vectors.jit import inline, kernel
from kernels.vectors.lanes import LanesType, lane, width_of
from kernels.vectors.packed import WIDTH, Packed, bundles_for, empty

Rows = NDArray[np.int64]  # (member): its row in the output, or -1 for none


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Emit the transpose of a square of vectors. Swapping ever smaller corners takes few instructions at each size."""
    count, half = len(vectors), len(vectors) // 2
    while half:
        low = [i if i & half == 0 else count + i - half for i in range(count)]
        masks = [ir.VectorType(cgutils.int32_t, count)([i + shift for i in low]) for shift in (0, half)]
        vectors = [
            builder.shuffle_vector(vectors[i & ~half], vectors[i | half], masks[bool(i & half)]) for i in range(count)
        ]
        half //= 2
    return vectors


@intrinsic
def _store_square(_: Any, values: Any, first: Any, rows: Any, member: Any, out: Any, column: Any) -> Any:
    """Set out[rows[member + i], column + k] = lane i of values[first + k], for as many k as there are lanes."""
    lanes = values.lanes

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        start = builder.bitcast(locate(context, builder, values, args[0], first, args[1])[0], lanes.vector.as_pointer())
        vectors = [builder.load(builder.gep(start, [cgutils.intp_t(k)]), align=4) for k in range(lanes.width)]
        row_of, target = (
            context.make_array(numba_type)(context, builder, args[i]) for i, numba_type in ((2, rows), (4, out))
        )
        wanted = ir.VectorType(context.get_value_type(out.dtype), lanes.width)
        convert = builder.fptrunc if out.dtype.bitwidth < lanes.bits else builder.fpext
        for i, vector in enumerate(_transposed(builder, vectors)):
            row = builder.load(builder.gep(row_of.data, [builder.add(args[3], cgutils.intp_t(i))]))
            with builder.if_then(builder.icmp_signed(">=", row, row.type(0)), likely=True):
                address = cgutils.get_item_pointer(context, builder, out, target, [row, args[5]])
                converted = vector if vector.type == wanted else convert(vector, wanted)
                builder.store(converted, builder.bitcast(address, wanted.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(values, first, rows, member, out, column), emit


@inline
def store_rows(values: Packed, rows: Rows, bundle: int, out: NDArray[Any], column: int) -> None:
    """Copy each member's lane of one bundle's `values` (n) to its row of `out`, if it has one, from `column` on."""
    lanes, count = width_of(values), values.shape[0]
    for first in range(0, count - lanes + 1, lanes):
        _store_square(values, first, rows, bundle * lanes, out, column + first)
    for k in range(count - count % lanes, count):
        for i in range(lanes):
            if rows[bundle * lanes + i] >= 0:
                out[rows[bundle * lanes + i], column + k] = lane(values[k], i)


@intrinsic
def _narrowed(_: Any, low: Any, high: Any) -> Any:
    """Return the lanes of two bundles of float64 as one of float32."""
    narrow = LanesType(32)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        both = builder.shuffle_vector(*args, ir.VectorType(cgutils.int32_t, narrow.width)(list(range(narrow.width))))
        return builder.fptrunc(both, narrow.vector)

    return narrow(low, high), emit


@intrinsic
def _widened(_: Any, narrow: Any) -> Any:
    """Return the lanes of a bundle of float32 as two of float64."""
    wide = LanesType(64)
    pair = types.UniTuple(wide, 2)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        halves = []
        for first in (0, wide.width):
            chosen = ir.VectorType(cgutils.int32_t, wide.width)(list(range(first, first + wide.width)))
            halves.append(builder.fpext(builder.shuffle_vector(args[0], args[0], chosen), wide.vector))
        return context.make_tuple(builder, pair, halves)

    return pair(narrow), emit


@kernel
def _narrow(wide: Packed, narrow: Packed) -> None:
    """Fill each bundle b of `narrow` (bundle, n), in float32, from two bundles of `wide`, in float64."""
    last = wide.shape[0] - 1
    for b in range(narrow.shape[0]):
        low, high, target = wide[2 * b], wide[min(2 * b + 1, last)], narrow[b]
        for n in range(target.shape[0]):
            target[n] = _narrowed(low[n], high[n])


@kernel
def _widen(narrow: Packed, wide: Packed) -> None:
    """Fill two bundles of `wide` (bundle, n), in float64, from each bundle b of `narrow`, in float32."""
    last = wide.shape[0] - 1
    for b in range(narrow.shape[0]):
        low, high, source = wide[2 * b], wide[min(2 * b + 1, last)], narrow[b]
        for n in range(source.shape[0]):
            halves = _widened(source[n])
            high[n] = halves[1]  # first, as with an odd number of bundles the last `high` is its `low`
            low[n] = halves[0]


def _flat(packed: Packed) -> Packed:
    return Packed(packed.array.reshape(packed.shape[0], -1, packed.array.shape[-1]))


def in_precision(packed: Packed, members: int, dtype: DTypeLike) -> Packed:
    """Convert an array of float64, whose one bundle may stand for all, to a batch's precision."""
    if dtype != np.float64:
        wide = packed
        packed = empty(wide.shape[0] * WIDTH, *wide.shape[1:], dtype=dtype)
        _narrow(_flat(wide), _flat(packed))
    return packed.spread(bundles_for(members, dtype))


def in_float64(packed: Packed, members: int) -> Packed:
    """Convert a contiguous array of either precision to float64."""
    if packed.array.dtype == np.float64:
        return packed
    wide = empty(members, *packed.shape[1:])
    _widen(_flat(packed), _flat(wide))
    return wide
