"""Compile a helper only as far as LLVM's input, and leave the rest to the kernels that it is linked into.

Numba would optimise each helper and make machine code for it, and do so again in each of its callers. That is most of
the time that a first run takes. This overrides Numba's private methods, so linking.py can do without it.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler, config, registry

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


def compile_helper(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return Numba's result of compiling a function for some types, with a library that is not yet optimised."""
    target, flags = registry.cpu_target, compiler.Flags()
    target.options.parse_as_flags(flags, options | {"nopython": True, "no_cpython_wrapper": True})
    flags.no_compile = True
    library = _Unoptimised(target.target_context.codegen(), function.__qualname__)
    return compiler.compile_extra(
        target.typing_context, target.target_context, function, arguments, None, flags, {}, library, _HelperCompiler
    )
