"""Kernels: Python functions that run as machine code, which is loaded from the cache or else compiled."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu import kernel_cache
from gpumaxconv._backends.cpu.signatures import MISMATCH, TupleKind, classes_of, kind_of, variant_of
from gpumaxconv._backends.cpu.target import load_entry
from gpumaxconv._core.config import current
from gpumaxconv._core.forks import COMPILING
from gpumaxconv._core.progress import is_bar_shown
from gpumaxconv._core.types import Array

_QUIET_SECONDS = 5.0  # Kernels that are compiled closer together share one notice.


class NotCompiled(Exception):
    """A deferred kernel has no code for these arguments yet, and has done nothing."""

    def __init__(self, kernel: "Kernel", kinds: TupleKind, arguments: tuple[Any, ...]) -> None:
        self.kernel, self.kinds, self.arguments = kernel, kinds, arguments


class _Notice:
    last_compile = -math.inf

    @classmethod
    def give(cls) -> None:
        is_news = time.monotonic() - cls.last_compile > _QUIET_SECONDS
        is_watched = sys.stderr is not None and (current().progress or sys.stderr.isatty())
        if is_news and is_watched and not is_bar_shown("precompile"):
            print(
                "gpumaxconv: compiling kernels, once only; `gpumaxconv precompile` does so ahead",
                file=sys.stderr,
            )


class Kernel:
    def __init__(self, function: Callable[..., Any], is_deferred: bool) -> None:
        self._function, self._is_deferred = function, is_deferred
        self.files = kernel_cache.KernelFiles(function)
        self._entries: dict[TupleKind, Callable[[Any, Any], int]] = {}
        self._overloads: list[tuple[Callable[[Any, Any], int], tuple[type, ...]]] = []
        self._variants: set[str] = set()
        self._missing: set[TupleKind] = set()  # The disk is not asked again until it is time to compile.

    def __call__(self, *arguments: Any) -> bool:
        for entry, classes in self._overloads:
            if (answer := entry(arguments, classes)) >= 0:
                return answer > 0
            if answer != MISMATCH:
                raise RuntimeError(f"the kernel {self._function.__name__} has failed")
        kinds = kind_of(arguments)
        if kinds in self._missing or not self.prepare(kinds, arguments, not self._is_deferred):
            raise NotCompiled(self, kinds, arguments)
        return self(*arguments)

    def _compile(self, kinds: TupleKind) -> bytes:
        _Notice.give()
        from gpumaxconv._backends.cpu.llvm.compiler import compile_kernel

        code = compile_kernel(self._function, kinds, self.files.symbol(kinds))
        self.files.write(kinds, code)
        _Notice.last_compile = time.monotonic()
        return code

    def prepare(self, kinds: TupleKind, arguments: tuple[Any, ...], may_compile: bool) -> bool:
        """Returns whether it can now take such arguments."""
        with COMPILING:
            if kinds not in self._entries:
                code = self.files.read(kinds)
                if code is None and not may_compile:
                    self._missing.add(kinds)
                    return False
                self._entries[kinds] = load_entry(code or self._compile(kinds), self.files.symbol(kinds))
                self._variants.add(variant_of(kinds))
            self._missing.discard(kinds)
            overload = self._entries[kinds], tuple(classes_of(arguments))
            if overload not in self._overloads:
                self._overloads = [overload, *self._overloads]
        return True

    def is_cached(self, variant: str) -> bool:
        if variant not in self._variants and self.files.has(variant):
            self._variants.add(variant)
        return variant in self._variants


def kernel(function: Callable[..., Any]) -> Kernel:
    """A function that Python calls. It returns None or a boolean."""
    return Kernel(function, is_deferred=False)


def deferred_kernel(function: Callable[..., Any]) -> Kernel:
    """One whose work NumPy can do too. It raises `NotCompiled`, and first_calls.py decides."""
    return Kernel(function, is_deferred=True)


class _Helper(NamedTuple):
    helper_function: Callable[..., Any]


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return _Helper(function)


def as_input(array: Array) -> Array:
    """A flat view: each rank and alignment would be compiled anew."""
    return array.reshape(-1) if array.flags.aligned else np.array(array).reshape(-1)
