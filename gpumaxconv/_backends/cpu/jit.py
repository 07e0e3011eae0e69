"""Numba's compile options, in one place."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numba.core.compiler import Compiler

from gpumaxconv._backends.cpu.kernel_cache import KernelCache
from gpumaxconv._core.forks import COMPILING
from gpumaxconv._core.types import Array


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
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": _Pipeline,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that Python calls. It is cached on disk, if there is somewhere to write."""
    dispatcher = njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    compile_for = dispatcher._compile_for_args

    def compile_before_any_fork(*arguments: Any) -> Any:
        with COMPILING:
            return compile_for(*arguments)

    dispatcher._compile_for_args = compile_before_any_fork
    return dispatcher


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call. It is inlined, so that its tiles stay in registers."""
    return njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def as_input(array: Array) -> Array:
    """A flat read-only view: Numba would compile again for each rank, writability and alignment."""
    flat = array.reshape(-1) if array.flags.aligned else np.array(array).reshape(-1)
    flat.flags.writeable = False
    return flat
