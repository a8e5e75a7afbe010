"""The Numba settings of every kernel, and how Python calls one."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any, TypeVar, cast

import numba
import numpy as np

from kernels.vectors.cache import Cache
from kernels.vectors.linking import make_callable_from_kernels

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: it would break the NaN checks, and let results depend on how a loop was unrolled.
# No runtime: kernels allocate nothing, and counting references to their arguments would cost more than some steps do.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def _kind(value: Any) -> Any:
    """What decides an argument's type in a kernel. Numba's own way to find it takes longer than a small kernel runs."""
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return getattr(value, "kind", None) or type(value)


class Kernel:
    """An entry point. It is compiled for each combination of precision and parts that it meets, and no others."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._dispatcher = numba.njit(function, **_OPTIONS)
        # This is what `enable_caching` does, with our kind of cache.
        self._dispatcher._cache = Cache(function)  # noqa: SLF001
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def compiled_for(self, *arguments: Any) -> Callable[..., Any]:
        if (kinds := _kind(arguments)) not in self._compiled:
            self._compiled[kinds] = self._dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return self._compiled[kinds]

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled_for(*arguments)(*arguments)


def kernel(function: F) -> F:
    return cast(F, Kernel(function))


def over_blocks(function: Callable[..., Any], *arguments: Any) -> Callable[[int, int], None]:
    """A kernel whose last two arguments are a first block and a number of blocks, with the others filled in."""
    return partial(cast(Kernel, function).compiled_for(*arguments, 0, 0), *arguments)


def helper(function: F) -> F:
    """A function that only kernels call."""
    make_callable_from_kernels(function, _OPTIONS)
    return function


def inline(function: F) -> F:
    """A helper small and hot enough to be copied into its callers."""
    make_callable_from_kernels(function, _OPTIONS | {"forceinline": True})
    return function
