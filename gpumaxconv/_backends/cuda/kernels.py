"""Compile and launch the kernels in the .cu files. Each instantiation compiles on its first use."""

import itertools
import re
from collections.abc import Iterator
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from gpumaxconv._problem import Goal
from gpumaxconv._progress import progress

# Fused multiply-add would round differently from the CPU. CuPy's default standard depends on its version.
OPTIONS = ("--std=c++17", "--fmad=false")
# A launch does at most about this many pairs. The host waits between launches, and sees Ctrl-C there.
PAIRS_PER_LAUNCH = 1 << 35
MOST_BLOCKS = (1 << 31) - 1
MOST_SPLITS = 65535

_C_TYPES = {"float32": "float", "float64": "double", "int64": "long long"}
_BY_SEMIRING = [f"<{', '.join(x)}>" for x in itertools.product(_C_TYPES.values(), *[("false", "true")] * 2)]
# Every kernel that may be launched, by file.
KERNELS = {
    **{name: [name + arguments for arguments in _BY_SEMIRING] for name in ("direct", "points", "search")},
    "planes": [f"fit_nodes<{c_type}>" for c_type in _C_TYPES.values()],
    "contours": ["powers", "project", "settle"],
    "trellis": ["advance", "backtrack"],
}
_FILE_OF = {kernel: name for name, kernels in KERNELS.items() for kernel in kernels}


@cache
def source(name: str) -> str:
    """With headers pasted in, because CuPy's disk cache looks only at the text that it is given."""

    def read(file_name: str) -> str:
        return (resources.files(__package__) / file_name).read_text(encoding="utf-8")

    return re.sub(r'^#include "(.+)"$', lambda match: read(match[1]), read(f"{name}.cu"), flags=re.MULTILINE)


def instance(template: str, dtype: np.dtype[Any], goal: Goal | None = None) -> str:
    flags = [] if goal is None else [str(bool(flag)).lower() for flag in (goal.plus, goal.indices)]
    return f"{template}<{', '.join([_C_TYPES[dtype.name], *flags])}>"


class Launcher:
    """Raw kernels check nothing: pass C-contiguous arrays, Python ints for int64 and np.int32 for int."""

    def __init__(self, cupy: Any) -> None:
        self.xp = cupy
        self._kernels: dict[tuple[int, str], Any] = {}

    def __call__(self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any) -> None:
        key = self.xp.cuda.Device().id, name
        if key not in self._kernels:
            module = self.xp.RawModule(code=source(_FILE_OF[name]), options=OPTIONS, name_expressions=[name])
            self._kernels[key] = module.get_function(name)
        self._kernels[key](grid, block, arguments)

    def over(self, name: str, threads: int, *arguments: Any) -> None:
        """Launch a kernel that numbers its threads and ignores those beyond `threads`."""
        self(name, (-(-threads // 128),), (128,), *arguments)

    def processors(self) -> int:
        return self.xp.cuda.Device().attributes["MultiProcessorCount"]

    def stages(self, count: int, pairs: float, label: str, least: int = 1) -> Iterator[tuple[int, int]]:
        """Cut `count` units of work, `pairs` in all, into launches of (first, stop)."""
        step = min(max(least, int(count * PAIRS_PER_LAUNCH / max(pairs, 1))), MOST_BLOCKS)
        if step >= count:
            yield 0, count
            return
        with progress(count, label) as advance:
            for first in range(0, count, step):
                yield first, min(first + step, count)
                self.xp.cuda.get_current_stream().synchronize()
                advance(min(step, count - first))
