"""The processor that the kernels are compiled for, and its switch that has subnormal numbers count as 0."""

import os
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

NAME = config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
IS_X86 = llvmlite.binding.get_process_triple().startswith("x86_64")
# Narrower registers are used in pairs. Results do not depend on the width, which TSI_VECTOR_BYTES lets a test show.
VECTOR_BYTES = int(os.environ.get("TSI_VECTOR_BYTES", 64 if "+avx512f" in FEATURES else 32))
_FLUSH = 0x8040  # the bits "flush to zero" and "denormals are zero"


def _control(builder: Any, action: str, value: Any) -> Any:
    """Emit a load ("ld") or a store ("st") of x86's control register, through a slot that starts with `value`."""
    slot = cgutils.alloca_once(builder, cgutils.int32_t)
    builder.store(value, slot)
    if IS_X86:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{action}mxcsr")
        builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)


@intrinsic
def flush_subnormals(_: Any) -> Any:
    """Start flushing, and return the setting that `restore` must be given before the kernel ends."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        before = _control(builder, "st", cgutils.int32_t(0))
        _control(builder, "ld", builder.or_(before, cgutils.int32_t(_FLUSH)))
        return before

    return types.int32(), emit


@intrinsic
def restore(_: Any, setting: Any) -> Any:
    """Put back the processor's treatment of subnormal numbers, given what `flush_subnormals` returned."""
    return types.int32(setting), lambda context, builder, _, args: _control(builder, "ld", args[0])
