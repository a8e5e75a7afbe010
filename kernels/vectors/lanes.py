"""`Lanes`: one number for each of several members, held in a vector register.

LLVM's vectoriser keeps the sums of a loop over members in memory. With this type a kernel is written for one
member, as the equations are, and every operation is a vector instruction. Lanes never mix, so a member's result does
not depend on its neighbours. They hold float64, or twice as many float32, and a plain number takes their precision.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model

from kernels.vectors.processor import VECTOR_BYTES

Lanes: TypeAlias = Any
Mask: TypeAlias = Any


class MaskType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Mask{width}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.IntType(1), self.width)


class LanesType(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits, self.width = bits, 8 * VECTOR_BYTES // bits
        self.number = types.float64 if bits == 64 else types.float32
        super().__init__(f"Lanes{bits}")

    @property
    def lanes(self) -> "LanesType":
        return self

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.width)

    @property
    def integers(self) -> Any:
        return ir.VectorType(ir.IntType(self.bits), self.width)


for _type in (LanesType, MaskType):
    register_model(_type)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, numba_type.vector))


def as_vector(context: Any, builder: Any, lanes: LanesType, numba_type: Any, value: Any) -> Any:
    """Return `Lanes` as they are, or a plain number in every lane."""
    if numba_type == lanes:
        return value
    one = builder.insert_element(
        lanes.vector(ir.Undefined), context.cast(builder, value, numba_type, lanes.number), cgutils.int32_t(0)
    )
    return builder.shuffle_vector(one, one, ir.VectorType(cgutils.int32_t, lanes.width)(None))


def _define(
    function: Any, emit: Callable[..., Any], arity: int = 2, takes: Any = LanesType, compares: bool = False
) -> None:
    """Have kernels compile `function` as `emit` does, on operands of the type `takes`, or one and a plain number.

    The result is a mask if it `compares`, and else of the operands' type.
    """

    @templates.infer_global(function)
    class _Typing(templates.AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            operand_types = {numba_type for numba_type in args if not isinstance(numba_type, types.Number)}
            if (
                len(args) != arity
                or len(operand_types) != 1
                or not isinstance(numba_type := operand_types.pop(), takes)
            ):
                return None
            return (MaskType(numba_type.width) if compares else numba_type)(*args)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector_type = next(numba_type for numba_type in signature.args if isinstance(numba_type, takes))
        return emit(
            builder,
            *(as_vector(context, builder, vector_type, *pair) for pair in zip(signature.args, args, strict=True)),
        )

    for operands in [(takes,)] if arity == 1 else [(takes, takes), (takes, types.Number), (types.Number, takes)]:
        lower_builtin(function, *operands)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    """Return a function that emits a call of LLVM's intrinsic of this name, on vectors of one type."""

    def emit(builder: Any, *values: Any) -> Any:
        vector = values[0].type
        full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * len(values)), full_name),
            values,
        )

    return emit


def _sum(builder: Any, left: Any, right: Any) -> Any:
    """Fuse a product that stands in a sum, here and not in LLVM. That would choose differently in each copy of a
    function, so results would depend on which copy a process happened to load first."""
    for term, other in ((right, left), (left, right)):
        negated = getattr(term, "opname", "") == "fneg"
        if getattr(product := term.operands[0] if negated else term, "opname", "") == "fmul":
            a, b = product.operands
            return _llvm("fmuladd")(builder, builder.fneg(a) if negated else a, b, other)
    return builder.fadd(left, right)


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": _sum,
    "sub": lambda builder, a, b: _sum(builder, a, builder.fneg(b)),
    "mul": lambda builder, a, b: builder.fmul(a, b),
    "truediv": lambda builder, a, b: builder.fdiv(a, b),
}
for _name, _emit in _ARITHMETIC.items():
    _define(getattr(operator, _name), _emit)
    _define(getattr(operator, "i" + _name), _emit)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), lambda builder, a, b, s=_sign: builder.fcmp_ordered(s, a, b), compares=True)
_define(operator.neg, lambda builder, a: builder.fneg(a), arity=1)
_define(abs, _llvm("fabs"), arity=1)
_define(operator.and_, lambda builder, a, b: builder.and_(a, b), takes=MaskType)
_define(operator.or_, lambda builder, a, b: builder.or_(a, b), takes=MaskType)
_define(operator.invert, lambda builder, a: builder.xor(a, a.type([1] * a.type.count)), arity=1, takes=MaskType)


def lanewise(emit: Callable[..., Any], *operand_types: Any) -> Any:
    """Return the signature and code of an intrinsic that `emit` builds, with plain numbers put in every lane."""
    lanes = next((numba_type for numba_type in operand_types if isinstance(numba_type, LanesType)), None)
    lanes = lanes or LanesType(8 * VECTOR_BYTES // operand_types[0].width)

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pairs = zip(operand_types, args, strict=True)
        return emit(
            builder, *(v if isinstance(k, MaskType) else as_vector(context, builder, lanes, k, v) for k, v in pairs)
        )

    return lanes(*operand_types), lower


@intrinsic
def splat(_: Any, number: Any, like: Any) -> Any:
    """Return a number in every lane, in the precision of other lanes or of a packed array."""
    return like.lanes(number, like), lambda context, builder, _, args: as_vector(
        context, builder, like.lanes, number, args[0]
    )


@intrinsic
def every_lane(_: Any, like: Any) -> Any:
    mask = MaskType(like.lanes.width)
    return mask(like), lambda *_: mask.vector([1] * mask.width)


@intrinsic
def by_precision(_: Any, like: Any, in_float64: Any, in_float32: Any) -> Any:
    """Return one of two plain numbers, chosen when the kernel is compiled."""
    index = 1 if like.lanes.bits == 64 else 2
    return (in_float64, in_float32)[index - 1](like, in_float64, in_float32), lambda *call: call[3][index]


@intrinsic
def width_of(_: Any, like: Any) -> Any:
    return types.intp(like), lambda *_: cgutils.intp_t(like.lanes.width)


@intrinsic
def where(_: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes of the mask, and `otherwise` in the rest."""

    def emit(builder: Any, *operands: Any) -> Any:
        # Without the fence, LLVM makes `x[i] = where(mask, new, x[i])` a masked store, which is slow on AMD's AVX2.
        return _llvm("arithmetic.fence")(builder, builder.select(*operands))

    return lanewise(emit, mask, then, otherwise)


@intrinsic
def at_least(_: Any, value: Any, floor: Any) -> Any:
    """Return the larger of the two. A NaN in `value` stays."""
    return lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a), value, floor)


@intrinsic
def at_most(_: Any, value: Any, ceiling: Any) -> Any:
    """Return the smaller of the two. A NaN in `value` stays."""
    return lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a), value, ceiling)


@intrinsic
def floor(_: Any, value: Any) -> Any:
    return lanewise(_llvm("floor"), value)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return lanewise(_llvm("sqrt"), value)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), lower


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """Return one member's number."""
    return value.number(value, index), lambda context, builder, _, args: builder.extract_element(*args)
