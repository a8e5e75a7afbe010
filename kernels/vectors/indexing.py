"""What a packed array is inside a kernel: an address, a shape and strides, and how it is indexed."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.typing import templates
from numba.extending import NativeValue, intrinsic, lower_builtin, make_attribute_wrapper, models, register_model, unbox

from kernels.vectors.lanes import LanesType, as_vector
from kernels.vectors.processor import VECTOR_BYTES


class PackedType(types.Type):
    def __init__(self, rank: int, bits: int) -> None:
        self.rank, self.bits = rank, bits
        super().__init__(name=f"Packed{rank}x{bits}")

    @property
    def lanes(self) -> LanesType:
        return LanesType(self.bits)

    def indexed(self, index: Any) -> Any:
        """Return the type of what an index leaves: a view, `Lanes`, or None if it has too many axes."""
        left = self.rank - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return PackedType(left, self.bits) if left > 0 else self.lanes if left == 0 else None


@register_model(PackedType)
class _PackedModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: PackedType) -> None:
        axes = types.UniTuple(types.intp, numba_type.rank)
        super().__init__(manager, numba_type, [("data", types.voidptr), ("shape", axes), ("strides", axes)])


make_attribute_wrapper(PackedType, "shape", "shape")


def view_of(context: Any, builder: Any, bits: int, data: Any, shape: list[Any], strides: list[Any]) -> Any:
    """Emit the code that puts a packed array together from its address, shape and strides."""
    view = context.get_value_type(PackedType(len(shape), bits))(None)
    for i, field in enumerate((data, cgutils.pack_array(builder, shape), cgutils.pack_array(builder, strides))):
        view = builder.insert_value(view, field, i)
    return view


@unbox(PackedType)
def _unbox(numba_type: PackedType, value: Any, c: Any) -> Any:
    layout = c.pyapi.object_getattr_string(value, "layout")
    address, *axes = (
        c.pyapi.long_as_longlong(c.pyapi.tuple_getitem(layout, i)) for i in range(1 + 2 * numba_type.rank)
    )
    c.pyapi.decref(layout)
    data = c.builder.inttoptr(address, cgutils.voidptr_t)
    return NativeValue(
        view_of(c.context, c.builder, numba_type.bits, data, axes[: numba_type.rank], axes[numba_type.rank :])
    )


def locate(
    context: Any, builder: Any, numba_type: PackedType, value: Any, index_type: Any, index: Any
) -> tuple[Any, ...]:
    """Return the address that an index reaches, and the shape and strides of the axes that it leaves."""
    pairs = [(index, index_type)]
    if isinstance(index_type, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, index), index_type, strict=True))
    data = builder.extract_value(value, 0)
    for axis, (item, item_type) in enumerate(pairs):
        position = context.cast(builder, item, item_type, types.intp)
        if config.BOUNDSCHECK:
            cgutils.do_boundscheck(context, builder, position, builder.extract_value(value, [1, axis]), axis)
        # The last axis is never shared, and a constant stride there folds into the load.
        stride = position.type(VECTOR_BYTES) if axis == numba_type.rank - 1 else builder.extract_value(value, [2, axis])
        data = builder.gep(data, [builder.mul(position, stride)], inbounds=True)
    left = range(len(pairs), numba_type.rank)
    return data, *([builder.extract_value(value, [field, axis]) for axis in left] for field in (1, 2))


def item_of(context: Any, builder: Any, numba_type: PackedType, value: Any, index_type: Any, index: Any) -> Any:
    """Emit the code for `value[index]` of a packed array: a view if any axes are left, and else a load of `Lanes`."""
    data, shape, strides = locate(context, builder, numba_type, value, index_type, index)
    if shape:
        return view_of(context, builder, numba_type.bits, data, shape, strides)
    return builder.load(builder.bitcast(data, numba_type.lanes.vector.as_pointer()), align=4)


@templates.infer_global(operator.getitem)
class _Get(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return item(*args) if isinstance(args[0], PackedType) and (item := args[0].indexed(args[1])) else None


@templates.infer_global(operator.setitem)
class _Set(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        is_lanes = isinstance(args[0], PackedType) and args[0].indexed(args[1]) == args[0].lanes
        return types.none(*args) if is_lanes else None


@lower_builtin(operator.getitem, PackedType, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return item_of(context, builder, signature.args[0], args[0], signature.args[1], args[1])


@lower_builtin(operator.setitem, PackedType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    lanes, data = (
        signature.args[0].lanes,
        locate(context, builder, signature.args[0], args[0], signature.args[1], args[1])[0],
    )
    value = as_vector(context, builder, lanes, signature.args[2], args[2])
    builder.store(value, builder.bitcast(data, lanes.vector.as_pointer()), align=4)
    return context.get_dummy_value()


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Start bringing a row of a packed array into the cache, to be written later. The row need not exist."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        offset = builder.mul(context.cast(builder, args[1], row, types.intp), builder.extract_value(args[0], [2, 0]))
        address = builder.gep(builder.extract_value(args[0], 0), [offset])
        signature = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        for_writing, to_keep, of_data = map(cgutils.int32_t, (1, 2, 1))
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [address, for_writing, to_keep, of_data])
        return context.get_dummy_value()

    return types.none(array, row), emit
