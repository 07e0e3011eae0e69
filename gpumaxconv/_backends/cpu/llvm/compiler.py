"""From a kernel's Python to an object file: Numba types and lowers it, and LLVM does the rest."""

from functools import cache
from types import FunctionType
from typing import Any

from llvmlite import binding
from numba import njit
from numba.core.compiler import Compiler

from gpumaxconv._backends.cpu.llvm import edges, functions, inner_loop, scalars, tiles
from gpumaxconv._backends.cpu.llvm.entry import entry_module, numba_type
from gpumaxconv._backends.cpu.primitives import Primitive
from gpumaxconv._backends.cpu.signatures import TupleKind
from gpumaxconv._backends.cpu.target import target_machine


class _Pipeline:
    """Our trimmed compiler, and Numba's own from the moment that it succeeds where ours has failed."""

    lean_works = True

    def __init__(self, *settings: Any) -> None:
        self._settings = settings

    def compile_extra(self, function: Any) -> Any:
        if _Pipeline.lean_works:
            try:
                from gpumaxconv._backends.cpu.llvm.pipeline import LeanCompiler

                return LeanCompiler(*self._settings).compile_extra(function)
            except Exception:  # It rests on private parts of Numba, which may change in any way.
                pass
        compiled = Compiler(*self._settings).compile_extra(function)
        _Pipeline.lean_works = False
        return compiled


# Kernels allocate nothing, so they can go without reference counts, which also shortens compiling.
# There is no fastmath: it would assume away the infinities that stand for "no pair".
_OPTIONS = {
    "error_model": "numpy",
    "forceinline": True,  # So that tiles stay in registers.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": _Pipeline,
}


def _resolved(value: Any) -> Any:
    if isinstance(value, Primitive):
        return next(
            getattr(x, value.name)
            for x in (scalars, tiles, edges, functions, inner_loop)
            if hasattr(x, value.name)
        )
    return _dispatcher(value.helper_function) if hasattr(value, "helper_function") else value


@cache
def _dispatcher(function: Any) -> Any:
    """Of a copy that sees Numba's functions in the place of our stand-ins."""
    names = {
        name: _resolved(function.__globals__[name])
        for name in function.__code__.co_names
        if name in function.__globals__
    }
    copy = FunctionType(function.__code__, {**function.__globals__, **names}, argdefs=function.__defaults__)
    return njit(**_OPTIONS)(copy)


def _optimise(module: Any, machine: Any) -> None:
    """Tiles come unrolled and vectorised, so higher levels only take longer."""
    tuning = binding.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_vectorization, tuning.loop_unrolling = True, False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


def compile_kernel(function: Any, arguments: TupleKind, symbol: str) -> bytes:
    """An object file whose one name is the kernel's entry."""
    dispatcher, signature = _dispatcher(function), tuple(map(numba_type, arguments.members))
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature]
    module = binding.parse_assembly(compiled.library.get_llvm_str())
    for member in *module.functions, *module.global_variables:
        if not member.is_declaration:
            member.linkage = binding.Linkage.external
    module.link_in(binding.parse_assembly(str(entry_module(compiled, arguments, symbol))))
    for member in *module.functions, *module.global_variables:
        if not member.is_declaration and member.name != symbol:
            member.linkage = binding.Linkage.internal
    machine = target_machine()
    _optimise(module, machine)
    missing = [
        x.name for x in module.functions if x.is_declaration and x.name.lower().startswith(("numba", "nrt"))
    ]
    if missing:
        raise RuntimeError(f"the kernel {function.__name__} would need Numba at run time, for {missing}")
    return machine.emit_object(module)
