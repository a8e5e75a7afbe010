"""Compile a helper only as far as LLVM's input, and leave the rest to the kernels that it is linked into.

Numba would optimise each helper and make machine code for it, and do so again in each of its callers. That is most of
the time that a first run takes.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import codegen, compiler, config, registry
from numba.core.typing import templates
from numba.extending import lower_builtin

_IDLE_PASSES = {"InlineClosureLikes", "InlineInlinables", "InlineOverloads", "LiteralUnroll", "NopythonRewrites"}


class _Unoptimised(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Optimised(codegen.JITCodeLibrary):
    """A kernel with its helpers, optimised in one pass.

    Its loops are on lanes already, and are short. To vectorise or unroll them would only cost time, twice over.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=min(int(config.OPT), 2))
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self.codegen._tm, tuning)  # noqa: SLF001
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperCompiler(compiler.CompilerBase):
    """Numba's pipeline, without the passes for closures and whole arrays, which no kernel has."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [entry for entry in passes.passes if entry[0].__name__ not in _IDLE_PASSES]
        passes.finalize()
        return [passes]


class KernelCompiler(_HelperCompiler):
    """The same, with `_Optimised` in place of Numba's library."""

    def __init__(self, typing_context: Any, target_context: Any, _: Any, *settings: Any) -> None:
        library = _Optimised(target_context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *settings)


Compiled = Callable[[tuple[Any, ...]], Any]  # from the types of a helper's arguments to its compiled form, if any
_HELPERS: dict[Callable[..., Any], Compiled] = {}


def _link(function: Callable[..., Any], compiled: Compiled) -> None:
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


def make_callable_from_kernels(function: Callable[..., Any], options: dict[str, Any]) -> None:
    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        target, flags = registry.cpu_target, compiler.Flags()
        target.options.parse_as_flags(flags, options | {"nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        library = _Unoptimised(target.target_context.codegen(), function.__qualname__)
        return compiler.compile_extra(
            target.typing_context, target.target_context, function, arguments, None, flags, {}, library, _HelperCompiler
        )

    _HELPERS[function] = compiled
    _link(function, compiled)


def link_by_type(function: Callable[..., Any], helpers: Mapping[type, Callable[..., Any]]) -> None:
    """Have a call of `function` in a kernel go to the helper for its first argument, or nowhere if that is None."""

    def compiled(arguments: tuple[Any, ...]) -> Any:
        return None if arguments[0] == types.none else _HELPERS[helpers[arguments[0].instance_class]](arguments)

    _link(function, compiled)
