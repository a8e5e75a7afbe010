"""The Numba settings of every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from kernels.cache import Cache

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: it would break the NaN checks, and let results depend on how a loop was unrolled.
# No runtime: kernels allocate nothing, and counting references to their arguments would cost more than some steps do.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def _cached(function: F, **options: bool) -> F:
    compiled = numba.njit(function, **_OPTIONS, **options)
    compiled._cache = Cache(function)  # what `enable_caching` does, with our kind of cache
    return compiled


def kernel(function: F) -> F:
    """An entry point."""
    return _cached(function)


def parallel_kernel(function: F) -> F:
    """An entry point with `prange`, for a caller that owns the cores. Never enter one from two threads."""
    return _cached(function, parallel=True)


def helper(function: F) -> F:
    """A function that only kernels call."""
    return numba.njit(function, **_OPTIONS, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """A helper small and hot enough to be copied into its callers."""
    return numba.njit(function, **_OPTIONS, no_cpython_wrapper=True, forceinline=True)
