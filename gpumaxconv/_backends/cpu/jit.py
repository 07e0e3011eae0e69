"""Numba's compile options, in one place."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from gpumaxconv._backends.cpu.llvm.pipeline import LeanCompiler
from gpumaxconv._types import Array

# Kernels allocate nothing, so they can go without reference counts, which also shortens compiling.
# There is no fastmath: it would assume away the infinities that stand for "no pair".
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": LeanCompiler,
}


@cache
def _sources_digest() -> int:
    """Of every file whose code or constants a kernel may contain."""
    backends = Path(__file__).parents[1]
    paths = [*backends.glob("*.py"), *backends.glob("cpu/**/*.py"), *backends.parent.glob("_options.py")]
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(paths)))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that Python calls. It is cached on disk, if there is somewhere to write."""
    # Numba checks only the kernel's own file for edits, but names its cache after this.
    function.__qualname__ += f"_{_sources_digest():08x}"
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call. It is inlined, so that its tiles stay in registers."""
    return njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def as_input(array: Array) -> Array:
    """A flat read-only view: Numba would compile again for each rank, writability and alignment."""
    flat = array.reshape(-1) if array.flags.aligned else np.array(array).reshape(-1)
    flat.flags.writeable = False
    return flat
