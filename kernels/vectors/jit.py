"""The Numba settings of every kernel, and how Python calls one."""

from collections.abc import Callable, Mapping
from functools import partial, update_wrapper
from typing import Any, TypeVar, cast

import numba
import numpy as np

from kernels.vectors.cache import Cache
from kernels.vectors.linking import kernel_compiler, link_by_type, make_callable_from_kernels
from kernels.vectors.records import Record

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: it would break the NaN checks, and let results depend on how a loop was unrolled.
# No runtime: kernels allocate nothing, and counting references to their arguments would cost more than some steps do.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def _type_key(value: Any) -> Any:
    """Return what decides an argument's type in a kernel. `numba.typeof` takes longer than a small kernel runs."""
    if isinstance(value, Record):
        return value.key
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return getattr(value, "rank_and_bits", None) or type(value)


def _passed(arguments: tuple[Any, ...]) -> list[Any]:
    """Return arguments as a kernel takes them, with each named tuple made into a `Record`."""
    return [Record(argument) if isinstance(argument, tuple) else argument for argument in arguments]


class Kernel:
    """An entry point. It is compiled for each combination of precision and parts that it meets, and no others."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._dispatcher = numba.njit(function, pipeline_class=kernel_compiler, **_OPTIONS)
        # This is what `enable_caching` does, with our kind of cache.
        self._dispatcher._cache = Cache(function)  # noqa: SLF001
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def compiled_for(self, *arguments: Any) -> Callable[..., Any]:
        key = tuple(map(_type_key, arguments))
        if key not in self._compiled:
            self._compiled[key] = self._dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return self._compiled[key]

    def __call__(self, *arguments: Any) -> Any:
        passed = _passed(arguments)
        return self.compiled_for(*passed)(*passed)


def kernel(function: F) -> F:
    return cast(F, Kernel(function))


def over_bundles(function: Callable[..., Any], *arguments: Any) -> Callable[[int, int], None]:
    """Fill in all of a kernel's arguments but the last two, which are a first bundle and a number of bundles."""
    passed = _passed(arguments)
    return partial(cast(Kernel, function).compiled_for(*passed, 0, 0), *passed)


def helper(function: F) -> F:
    """Mark a function that only kernels call."""
    make_callable_from_kernels(function, _OPTIONS)
    return function


def inline(function: F) -> F:
    """Mark a helper that is small and hot enough to be copied into its callers."""
    make_callable_from_kernels(function, _OPTIONS | {"forceinline": True})
    return function


def by_type(helpers: Mapping[type, Callable[..., None]]) -> Callable[..., None]:
    """Return a helper that is one of several, by the named tuple that it is given first. Given None it does nothing."""

    def chosen(*_: Any) -> None:
        raise TypeError("only a kernel can call this")

    link_by_type(chosen, helpers)
    return chosen
