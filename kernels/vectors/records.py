"""How a kernel is given a named tuple of arrays: as the address of a flat table of its fields.

Numba would pass each field's address, shape and strides by value, in every call of every helper. For a whole epidemic
that is hundreds of arguments, and it doubles the time to compile.
"""

import hashlib
import struct
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import NativeValue, intrinsic, lower_getattr_generic, models, register_model, unbox
from numba.np import arrayobj, numpy_support

from kernels.vectors.indexing import PackedType, item_of, view_of

_WORD = ir.IntType(64)
_NUMBERS = {bool: types.boolean, int: types.int64, float: types.float64}


class RecordType(types.Type):
    """A named tuple's fields, each with its type and its place in the table. `in_bundle` once a bundle is chosen."""

    def __init__(self, instance_class: Any, field_types: tuple[Any, ...], in_bundle: bool = False) -> None:
        self.instance_class = instance_class
        self.field_types = field_types
        self.in_bundle = in_bundle
        described = f"{instance_class.__module__} {instance_class._fields} {field_types} {in_bundle}"
        super().__init__(f"{instance_class.__name__}_{hashlib.sha256(described.encode()).hexdigest()[:16]}")

    def field(self, name: str) -> tuple[Any, int]:
        """Return the type of a field as it is stored, and its first word."""
        number = self.instance_class._fields.index(name)
        return self.field_types[number], sum(map(_words_in, self.field_types[:number]))

    def seen_as(self, stored: Any) -> Any:
        """Return the type that a kernel sees a field as."""
        if self.in_bundle and isinstance(stored, RecordType):
            return RecordType(stored.instance_class, stored.field_types, in_bundle=True)
        return stored.indexed(types.intp) if self.in_bundle and isinstance(stored, PackedType) else stored


def _words_in(stored: Any) -> int:
    """Return how many 64-bit words a field of this Numba type takes in a record's table."""
    if isinstance(stored, RecordType):
        return sum(map(_words_in, stored.field_types))
    if isinstance(stored, PackedType | types.Array):  # an address, a shape and strides
        return 1 + 2 * (stored.rank if isinstance(stored, PackedType) else stored.ndim)
    return 0 if stored == types.none else 1


def _flatten(value: Any, words: list[int]) -> Any:
    """Add a field's words to a table, and return what decides its type."""
    if layout := getattr(value, "layout", None):
        words += layout
        return value.rank_and_bits
    if isinstance(value, tuple):
        return type(value), *[_flatten(field, words) for field in value]
    if isinstance(value, np.ndarray):
        words += (value.__array_interface__["data"][0], *value.shape, *value.strides)
        return value.dtype, value.ndim, value.flags.c_contiguous
    if value is None:
        return None
    number = value.item() if isinstance(value, np.generic) else value
    words.append(struct.unpack("q", struct.pack("d", number))[0] if isinstance(number, float) else int(number))
    return type(number)


@cache
def _type_of(key: Any) -> Any:
    """Return the Numba type of a field, from the key that `_flatten` returned for it."""
    if not isinstance(key, tuple):
        return _NUMBERS.get(key, types.none)
    if isinstance(key[0], type):
        return RecordType(key[0], tuple(map(_type_of, key[1:])))
    if isinstance(key[0], np.dtype):
        dtype, rank, is_contiguous = key
        return types.Array(numpy_support.from_dtype(dtype), rank, "C" if is_contiguous else "A")
    return PackedType(*key)


class Record:
    """A named tuple as a kernel takes it. It keeps the tuple's arrays alive."""

    def __init__(self, fields: tuple[Any, ...]) -> None:
        """Write a named tuple's addresses, shapes and scalars as one table, which a kernel reads at `address`."""
        words: list[int] = []
        self.key = _flatten(fields, words)  # the fields' types, for which a kernel is compiled
        self._kept = fields, np.array(words, np.int64)
        self.address = self._kept[1].__array_interface__["data"][0]

    @property
    def _numba_type_(self) -> RecordType:
        return _type_of(self.key)


@register_model(RecordType)
class _RecordModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: RecordType) -> None:
        super().__init__(manager, numba_type, [("table", types.CPointer(types.int64)), ("bundle", types.intp)])


def _record(context: Any, builder: Any, numba_type: RecordType, table: Any, number: Any) -> Any:
    """Emit the code that puts a record together from its table's address and the `number` of its bundle."""
    record = builder.insert_value(context.get_value_type(numba_type)(None), table, 0)
    return builder.insert_value(record, number, 1)


@unbox(RecordType)
def _unbox(numba_type: RecordType, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "address")
    table = c.builder.inttoptr(c.pyapi.long_as_longlong(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(_record(c.context, c.builder, numba_type, table, _WORD(0)))


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return record.seen_as(record.field(name)[0]) if name in record.instance_class._fields else None


def _array(context: Any, builder: Any, stored: Any, data: Any, shape: list[Any], strides: list[Any]) -> Any:
    """Emit the code that puts a plain array of the type `stored` together from its address, shape and strides."""
    array = context.make_array(stored)(context, builder)
    element = context.get_data_type(stored.dtype)
    size = context.get_abi_sizeof(element)
    arrayobj.populate_array(array, builder.bitcast(data, element.as_pointer()), shape, strides, size, None)
    return array._getvalue()  # noqa: SLF001


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, record: RecordType, value: Any, name: str) -> Any:
    """Emit the code that reads a record's field from its table, cut down to one bundle if one has been chosen."""
    stored, first = record.field(name)
    table, number = builder.extract_value(value, 0), builder.extract_value(value, 1)

    def load(word: int, llvm_type: Any = _WORD) -> Any:
        loaded = builder.load(builder.bitcast(builder.gep(table, [_WORD(first + word)]), llvm_type.as_pointer()))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that it can leave a loop
        return loaded

    if isinstance(stored, RecordType):
        return _record(context, builder, stored, builder.gep(table, [_WORD(first)]), number)
    if stored == types.none:
        return context.get_dummy_value()
    if stored == types.boolean:
        return builder.icmp_signed("!=", load(0), _WORD(0))
    if isinstance(stored, types.Number):
        return load(0, context.get_value_type(stored))
    rank = _words_in(stored) // 2
    data = load(0, cgutils.voidptr_t)
    shape = [load(1 + axis) for axis in range(rank)]
    strides = [load(1 + rank + axis) for axis in range(rank)]
    if isinstance(stored, types.Array):
        return _array(context, builder, stored, data, shape, strides)
    view = view_of(context, builder, stored.bits, data, shape, strides)
    return item_of(context, builder, stored, view, types.intp, number) if record.in_bundle else view


@intrinsic
def bundle(_: Any, record: Any, number: Any) -> Any:
    """Return the same record, with each packed array in it and in its parts cut down to one bundle."""
    one_bundle = RecordType(record.instance_class, record.field_types, in_bundle=True)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.insert_value(args[0], context.cast(builder, args[1], number, types.intp), 1)

    return one_bundle(record, number), emit
