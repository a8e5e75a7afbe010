"""`Lanes`: one number for each of `WIDTH` members, held in a vector register.

LLVM's own vectoriser keeps the sums of a loop over members in memory. With this type a kernel is written for one
member, as the equations are, and every operation is a vector instruction. Lanes never mix, so a member's result does
not depend on its neighbours.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 4
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

Lanes: TypeAlias = Any
Mask: TypeAlias = Any


class LanesType(types.Type):
    pass


class MaskType(types.Type):
    pass


lanes_type, mask_type = LanesType("Lanes"), MaskType("Mask")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(MaskType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), WIDTH))
)


def as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """`Lanes` as they are, or a plain number in every lane."""
    if kind == lanes_type:
        return value
    number, vector = context.cast(builder, value, kind, types.float64), VECTOR(ir.Undefined)
    for index in range(WIDTH):
        vector = builder.insert_element(vector, number, cgutils.int32_t(index))
    return vector


def _define(
    function: Any, emit: Callable[..., Any], arity: int = 2, takes: Any = lanes_type, gives: Any = None
) -> None:
    """Make `function` work lane by lane. One operand of a pair may be a plain number."""

    @templates.infer_global(function)
    class _Typing(templates.AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            return (gives or takes)(*args) if len(args) == arity and takes in args else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if takes == lanes_type:
            args = [as_vector(context, builder, *pair) for pair in zip(signature.args, args, strict=True)]
        return emit(builder, *args)

    kind = type(takes)
    for operands in [(kind,)] if arity == 1 else [(kind, kind), (kind, types.Number), (types.Number, kind)]:
        lower_builtin(function, *operands)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(VECTOR, [VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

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
    _define(getattr(operator, _name), lambda builder, a, b, s=_sign: builder.fcmp_ordered(s, a, b), gives=mask_type)
_define(operator.neg, lambda builder, a: builder.fneg(a), arity=1)
_define(abs, _llvm("fabs"), arity=1)
_define(operator.and_, lambda builder, a, b: builder.and_(a, b), takes=mask_type)
_define(operator.or_, lambda builder, a, b: builder.or_(a, b), takes=mask_type)
_define(operator.invert, lambda builder, a: builder.xor(a, a.type([1] * WIDTH)), arity=1, takes=mask_type)


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pairs = zip(kinds, args, strict=True)
        return emit(builder, *(v if k == mask_type else as_vector(context, builder, k, v) for k, v in pairs))

    return lanes_type(*kinds), lower


@intrinsic
def splat(_: Any, number: Any) -> Any:
    return _lanewise(lambda _, a: a, number)


@intrinsic
def where(_: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    return _lanewise(lambda builder, m, a, b: builder.select(m, a, b), mask, then, otherwise)


@intrinsic
def at_least(_: Any, value: Any, floor: Any) -> Any:
    """The larger of the two. A NaN in `value` stays."""
    return _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a), value, floor)


@intrinsic
def at_most(_: Any, value: Any, ceiling: Any) -> Any:
    """The smaller of the two. A NaN in `value` stays."""
    return _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a), value, ceiling)


@intrinsic
def exp(_: Any, value: Any) -> Any:
    return _lanewise(_llvm("exp"), value)


@intrinsic
def log(_: Any, value: Any) -> Any:
    return _lanewise(_llvm("log"), value)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), lower


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """One member's number."""
    return types.float64(value, index), lambda context, builder, _, args: builder.extract_element(*args)
