"""Arrays laid out for the kernels: blocks of `WIDTH` members, with the members innermost."""

import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import types
from numba.core import cgutils, config
from numba.core.typing import templates
from numba.extending import NativeValue, intrinsic, lower_builtin, make_attribute_wrapper, models, register_model, unbox
from numpy.typing import NDArray

from kernels.lanes import VECTOR, WIDTH, as_vector, lanes_type


class Packed:
    """An array (block, ..., WIDTH). In a kernel, indexing every axis but the last gives `Lanes`; fewer, a view.

    Kernels see only an address and strides, so they count no references: the Python caller keeps the array alive.
    """

    def __init__(self, array: NDArray[np.float64], address: int = 0) -> None:
        dense = array.strides[-1] == 8 and (array.shape[-2] == 1 or array.strides[-2] == 8 * WIDTH)
        if array.dtype != np.float64 or (array.size and not dense):
            raise TypeError("a packed array holds float64, and its last two axes are contiguous")
        self.array = array
        self.shape = array.shape[:-1]
        self._numba_type_ = _TYPES[array.ndim - 1]
        self._layout = (address or array.__array_interface__["data"][0], *self.shape, *array.strides[:-1])

    def spread(self, *shape: int) -> "Packed":
        """A view with the first axes broadcast to `shape`."""
        if shape == self.shape[: len(shape)]:
            return self
        return Packed(np.broadcast_to(self.array, (*shape, *self.array.shape[len(shape) :])), self._layout[0])

    if TYPE_CHECKING:

        def __getitem__(self, index: Any) -> Any: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...


def blocks_for(members: int) -> int:
    return -(-members // WIDTH)


def _allocated(allocate: Callable[[int], NDArray[np.float64]], *shape: int) -> Packed:
    """It starts on a cache line: a load that straddles two lines costs double."""
    size = math.prod(shape) * WIDTH
    memory = allocate(size + 8)
    address = memory.__array_interface__["data"][0]
    skip = -address % 64 // 8
    return Packed(memory[skip : skip + size].reshape(*shape, WIDTH), address + 8 * skip)


def zeros(members: int, *shape: int) -> Packed:
    return _allocated(np.zeros, blocks_for(members), *shape)


def empty(members: int, *shape: int) -> Packed:
    return _allocated(np.empty, blocks_for(members), *shape)


def pack(array: NDArray[Any], members: int, *shape: int) -> Packed:
    """Pack (member, ...) and broadcast it to (members, *shape). Axes of length 1 are shared, not copied.

    The last member fills the spare lanes.
    """
    if shape and len(shape) == array.ndim - 1 and shape[-1] != array.shape[-1]:
        array = np.repeat(array, shape[-1], axis=-1)  # the last axis is never shared
    if len(array) == 1:
        packed = empty(1 if array.ndim > 1 else members, *array.shape[1:])
        packed.array[...] = array[..., None]
    else:
        packed = empty(members, *array.shape[1:])
        for lane in range(WIDTH):
            rows = array[lane::WIDTH]
            packed.array[: len(rows), ..., lane] = rows
            packed.array[len(rows) :, ..., lane] = array[-1]
    return packed.spread(blocks_for(members), *shape)


def unpack(packed: Packed, members: int) -> NDArray[np.float64]:
    """The inverse of `pack`: (member, ...)."""
    array = np.empty((packed.shape[0] * WIDTH, *packed.shape[1:]))
    for lane in range(WIDTH):
        array[lane::WIDTH] = packed.array[..., lane]
    return array[:members]


class PackedType(types.Type):
    def __init__(self, rank: int) -> None:
        self.rank = rank
        super().__init__(name=f"Packed{rank}")


_TYPES = [PackedType(rank) for rank in range(8)]


@register_model(PackedType)
class _PackedModel(models.StructModel):
    def __init__(self, manager: Any, kind: PackedType) -> None:
        axes = types.UniTuple(types.intp, kind.rank)
        super().__init__(manager, kind, [("data", types.voidptr), ("shape", axes), ("strides", axes)])


def _build(context: Any, builder: Any, data: Any, shape: list[Any], strides: list[Any]) -> Any:
    view = cgutils.create_struct_proxy(_TYPES[len(shape)])(context, builder)
    view.data, view.shape, view.strides = data, cgutils.pack_array(builder, shape), cgutils.pack_array(builder, strides)
    return view._getvalue()


@unbox(PackedType)
def _unbox(kind: PackedType, value: Any, c: Any) -> Any:
    layout = c.pyapi.object_getattr_string(value, "_layout")
    native = c.unbox(types.UniTuple(types.intp, 1 + 2 * kind.rank), layout)
    c.pyapi.decref(layout)
    address, *axes = cgutils.unpack_tuple(c.builder, native.value)
    data = c.builder.inttoptr(address, cgutils.voidptr_t)
    return NativeValue(_build(c.context, c.builder, data, axes[: kind.rank], axes[kind.rank :]), native.is_error)


def _locate(context: Any, builder: Any, kind: PackedType, value: Any, index_type: Any, index: Any) -> tuple[Any, ...]:
    """The address that an index reaches, and the shape and strides of the axes that it leaves."""
    pairs = [(index, index_type)]
    if isinstance(index_type, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, index), index_type, strict=True))
    view = cgutils.create_struct_proxy(kind)(context, builder, value)
    data, shape, strides = view.data, *(cgutils.unpack_tuple(builder, axes) for axes in (view.shape, view.strides))
    for axis, (item, item_type) in enumerate(pairs):
        position = context.cast(builder, item, item_type, types.intp)
        if config.BOUNDSCHECK:
            cgutils.do_boundscheck(context, builder, position, shape[axis], axis)
        # The last axis is never shared, and a constant stride there folds into the load.
        stride = position.type(8 * WIDTH) if axis == kind.rank - 1 else strides[axis]
        data = builder.gep(data, [builder.mul(position, stride)])
    return data, shape[len(pairs) :], strides[len(pairs) :]


make_attribute_wrapper(PackedType, "shape", "shape")


def _axes_left(kind: PackedType, index: Any) -> int:
    return kind.rank - (len(index) if isinstance(index, types.BaseTuple) else 1)


@templates.infer_global(operator.getitem)
class _Get(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        if isinstance(args[0], PackedType) and (left := _axes_left(*args)) >= 0:
            return (_TYPES[left] if left else lanes_type)(*args)
        return None


@templates.infer_global(operator.setitem)
class _Set(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return types.none(*args) if isinstance(args[0], PackedType) and _axes_left(*args[:2]) == 0 else None


@lower_builtin(operator.getitem, PackedType, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data, shape, strides = _locate(context, builder, signature.args[0], args[0], signature.args[1], args[1])
    if shape:
        return _build(context, builder, data, shape, strides)
    return builder.load(builder.bitcast(data, VECTOR.as_pointer()), align=8)


@lower_builtin(operator.setitem, PackedType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = _locate(context, builder, signature.args[0], args[0], signature.args[1], args[1])[0]
    value = as_vector(context, builder, signature.args[2], args[2])
    builder.store(value, builder.bitcast(data, VECTOR.as_pointer()), align=8)
    return context.get_dummy_value()


@intrinsic
def block(_: Any, record: Any, index: Any) -> Any:
    """The same named tuple, with each packed array cut down to one block."""
    fields = [_TYPES[field.rank - 1] if isinstance(field, PackedType) else field for field in record]
    result = types.BaseTuple.from_types(fields, record.instance_class)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[0])
        for i, field in enumerate(record):
            if isinstance(field, PackedType):
                values[i] = _build(context, builder, *_locate(context, builder, field, values[i], index, args[1]))
        return context.make_tuple(builder, result, values)

    return result(record, index), emit
