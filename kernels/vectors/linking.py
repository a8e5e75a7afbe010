"""Let kernels call helpers. Both are compiled by the quick compiler if it works, and else by Numba's own."""

import logging
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numba
from numba import types
from numba.core import compiler
from numba.core.typing import templates
from numba.extending import lower_builtin

Compiled = Callable[[tuple[Any, ...]], Any]  # from the types of a helper's arguments to its compiled form, if any
_HELPERS: dict[Callable[..., Any], Compiled] = {}


def _link(function: Callable[..., Any], compiled: Compiled) -> None:
    """Have a call of `function` in a kernel go to what `compiled` gives for its types, or nowhere if that is None."""

    class _Typing(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: Any, _: Any) -> Any:
            callee = compiled(tuple(map(types.unliteral, args)))
            return callee.signature if callee else types.none(*args)

    templates.infer_global(function, types.Function(_Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def _call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        callee = compiled(signature.args)
        if callee is None:
            return context.get_dummy_value()
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, args)


@cache
def quick_compiler() -> ModuleType | None:
    """Return the quick compiler, unless it fails on a tiny kernel, as it may once Numba's private methods change."""

    def doubled(x: float) -> float:
        return 2 * x

    def tiny_kernel(x: float) -> float:
        return doubled(x) + 1

    try:
        quick = import_module("kernels.vectors.quick_compiler")
        _link(doubled, cache(lambda arguments: quick.compile_helper(doubled, arguments, {"_nrt": False})))
        if numba.njit(tiny_kernel, pipeline_class=quick.KernelCompiler, _nrt=False)(3.0) == 7:
            return quick
    except Exception:
        logging.getLogger("kernels").debug("the quick compiler does not work with this Numba", exc_info=True)
    return None


def kernel_compiler(*arguments: Any) -> Any:
    """Stand in for a class of Numba's compilers. Which class is settled only once something has to be compiled."""
    quick = quick_compiler()
    return (quick.KernelCompiler if quick else compiler.Compiler)(*arguments)


def make_callable_from_kernels(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Register a helper, which is compiled with Numba's `options` once for each set of types that it is called on."""

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        if quick := quick_compiler():
            return quick.compile_helper(function, arguments, options)
        dispatcher = numba.njit(function, no_cpython_wrapper=True, **options)
        dispatcher.compile(arguments)
        return dispatcher.overloads[arguments]

    _HELPERS[function] = compiled
    _link(function, compiled)


def link_by_type(function: Callable[..., Any], helpers: Mapping[type, Callable[..., Any]]) -> None:
    """Have a call of `function` in a kernel go to the helper for its first argument, or nowhere if that is None."""

    def compiled(arguments: tuple[Any, ...]) -> Any:
        return None if arguments[0] == types.none else _HELPERS[helpers[arguments[0].instance_class]](arguments)

    _link(function, compiled)
