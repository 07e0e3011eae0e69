"""Numba's compiler without the work that these kernels do not need, for a shorter first call.

It relies on private parts of Numba. If it fails, compiler.py falls back to Numba's own compiler.
"""

import gc
from typing import Any, ClassVar

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# So kernels may have no closures, and each of a function's variables must keep one type.
_SKIPPED_PASSES = (
    "inline_closure_likes",
    "inline_overloads",
    "nopython_rewrites",
    "reconstruct_ssa",
    "strip_phis",
    "ir_legalization",  # It inserts the deletions that reference counts would need.
)


class _InlinedLibrary(JITCodeLibrary):
    """Its code is optimised, and becomes machine code, only inside the entries that inline it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = binding.Linkage.available_externally


class _RememberedTyping:
    """A typing context that resolves each call once. Numba's tries every overload of `+` at every use."""

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        key = function, tuple(args), tuple(dict(keywords).items())
        if self._signatures.get(key) is None:
            self._signatures[key] = self._context.resolve_function_type(function, args, keywords)
        return self._signatures[key]


class LeanCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        # Compiling makes millions of objects that all live until it ends.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.typingctx = _RememberedTyping(state.typingctx)
        state.library = _InlinedLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes[:] = [step for step in pipeline.passes if step[0].name() not in _SKIPPED_PASSES]
            pipeline.finalize()
        return pipelines
