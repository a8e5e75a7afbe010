"""What the kernels are compiled for."""

import os

import llvmlite.binding
from numba import config
from numba.core.codegen import get_host_cpu_features

NAME = config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
IS_X86 = llvmlite.binding.get_process_triple().startswith("x86_64")
# Narrower registers are used in pairs. Results do not depend on the width, which TSI_VECTOR_BYTES lets a test show.
VECTOR_BYTES = int(os.environ.get("TSI_VECTOR_BYTES", 64 if "+avx512f" in FEATURES else 32))
