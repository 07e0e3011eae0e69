"""Compile and launch the kernels in the .cu files. Each instantiation compiles on its first use."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from importlib import import_module, resources
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpumaxconv._backends.cuda.device import describe_device
from gpumaxconv._backends.tables.taps import SUMS, WINNING_PLACES, WINNING_TAPS
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array

# Fused multiply-add would round differently from the CPU. CuPy's default standard depends on its version.
OPTIONS = ("--std=c++17", "--fmad=false")
WARP = 32
MOST_BLOCKS = (1 << 31) - 1
MOST_SPLITS = 65535
STENCIL_SIDES = 3, 4, 5

_C_TYPES = {"float32": "float", "float64": "double", "int64": "long long"}
_PIXEL_TYPES = {
    **_C_TYPES,
    **{"int8": "signed char", "int16": "short", "int32": "int", "uint8": "unsigned char"},
    **{"uint16": "unsigned short", "uint32": "unsigned", "uint64": "unsigned long long"},
}
_FLAG = "false", "true"
_BLOCK_THREADS = 128


def _instances(template: str, *arguments: Any) -> list[str]:
    return [f"{template}<{', '.join(map(str, chosen))}>" for chosen in itertools.product(*arguments)]


_TYPES = _C_TYPES.values()
# Every kernel that may be launched, by file.
KERNELS = {
    **{
        name: _instances(name, _TYPES, _FLAG, _FLAG) for name in ("direct", "points", "small_items", "search")
    },
    "stencil": [
        *_instances("stencil", ("float", "double"), _FLAG, ["false"], STENCIL_SIDES),
        *_instances("stencil", ("float", "double"), _FLAG, ["true"], STENCIL_SIDES[:1]),
    ],
    "survey": [*_instances("score_entries", _TYPES, _FLAG), "survey", "subtract_planes"],
    "listing": [
        *_instances("sort_cells", _TYPES),
        "fit_thresholds",
        *_instances("scatter_pairs", _TYPES, _FLAG, _FLAG),
    ],
    "planes": [*_instances("fit_nodes", _TYPES), *_instances("tile_maxima", _TYPES)],
    "flat": [
        *(
            name
            for kernel in ("filter_tiles", "load_tile", "step_tile")
            for name in _instances(kernel, _PIXEL_TYPES.values())
        ),
        "spread",
    ],
    "taps": _instances("window_taps", ("float", "double"), (SUMS, WINNING_TAPS, WINNING_PLACES)),
    "scans": [
        name
        for kernel in ("find_zeros", "scan_bands")
        for name in _instances(kernel, ("unsigned char", "double"))
    ],
    "envelopes": [
        *(
            name
            for kernel in ("stack_bands", "join_bands", "fill_lines")
            for name in _instances(kernel, ("Exact", "Rounded"))
        ),
        "follow_sources",
    ],
    "whole_lines": ["whole_lines"],
    "index_maps": [
        *_instances("gather_along", ("float", "double")),
        *_instances("scatter_along", ("float", "double")),
        *_instances("scatter_many", ("float", "double")),
    ],
    "sparse": _instances("fold_sparse", _TYPES, _FLAG),
    "extremes": ["extremes"],
    "contours": ["powers", "project", "settle"],
    "sums": ["sum_lines", "tilted_tops", "tilted_blocks", "add_tilted"],
    "trellis": ["advance", "advance_step", "step_tops", "backtrack"],
}
_FILE_OF = {kernel: name for name, kernels in KERNELS.items() for kernel in kernels}


def _constants(directive: re.Match[str]) -> str:
    module = import_module(f"gpumaxconv.{directive[1]}")
    values = {name: getattr(module, name) for name in directive[2].split()}
    kinds = {int: "int", float: "double"}
    return " ".join(f"constexpr {kinds[type(value)]} {name} = {value!r};" for name, value in values.items())


@cache
def source(name: str) -> str:
    """With headers pasted in, because CuPy's disk cache looks only at the text that it is given.

    `#pragma constants MODULE NAME...` defines those of a Python module.
    """

    def read(file_name: str) -> str:
        return (resources.files(__package__) / file_name).read_text(encoding="utf-8")

    text = re.sub(r'^#include "(.+)"$', lambda match: read(match[1]), read(f"{name}.cu"), flags=re.MULTILINE)
    return re.sub(r"^#pragma constants (\S+) (.+)$", _constants, text, flags=re.MULTILINE)


def instance(template: str, dtype: np.dtype[Any], *arguments: bool | int | str) -> str:
    return f"{template}<{', '.join([_PIXEL_TYPES[dtype.name], *(str(x).lower() for x in arguments)])}>"


def struct(*members: Any) -> Array:
    """An argument for a struct of pointers, int64 and doubles. The caller keeps its arrays alive."""
    words = np.empty(len(members), np.int64)
    for number, member in enumerate(members):
        if isinstance(member, float):
            words[number] = np.float64(member).view(np.int64)
        elif isinstance(member, int | np.integer):
            words[number] = member
        else:
            assert member.flags.c_contiguous
            words[number] = member.data.ptr if member.size else 0
    return words.view([("words", np.int64, (len(words),))])


class Launcher:
    """For one device. Raw kernels check nothing: pass C-order arrays, int for int64, np.int32 for int."""

    def __init__(self, cupy: Any) -> None:
        self.xp = cupy
        self.device = describe_device(cupy.cuda.Device().attributes)
        self._kernels: dict[str, Any] = {}
        self._kept: WeakKeyDictionary[Any, tuple[Any, list[Array]]] = WeakKeyDictionary()

    def __call__(
        self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any, shared_bytes: int = 0
    ) -> None:
        if name not in self._kernels:
            module = self.xp.RawModule(code=source(_FILE_OF[name]), options=OPTIONS, name_expressions=[name])
            self._kernels[name] = module.get_function(name)
        self._kernels[name](grid, block, arguments, shared_mem=shared_bytes)

    def over(self, name: str, threads: int, *arguments: Any) -> None:
        """Launch a kernel that numbers its threads and ignores those beyond `threads`."""
        self(name, (-(-threads // _BLOCK_THREADS),), (_BLOCK_THREADS,), *arguments)

    def upload(self, *tables: Array) -> list[Array]:
        """Small int64 tables, in one transfer. Floats can go as a view of their bits."""
        packed = self.xp.asarray(
            np.concatenate([np.ravel(table) for table in tables]).astype(np.int64, copy=False)
        )
        ends = itertools.accumulate(map(np.size, tables), initial=0)
        return [packed[first:stop] for first, stop in itertools.pairwise(ends)]

    def kept(self, owner: Any, version: Any, make: Callable[[], Sequence[Array]]) -> list[Array]:
        """Uploaded tables, which stay for as long as their owner lives and their version holds.

        They serve one stream only: the pool would reuse their memory without waiting for any other.
        """
        version = version, self.xp.cuda.get_current_stream().ptr
        found = self._kept.get(owner)
        if found is None or found[0] != version:
            found = self._kept[owner] = version, self.upload(*make())
        return found[1]

    def paced(self, count: int, label: str) -> Iterator[int]:
        """Number long launches, and wait between them."""
        if count == 1:
            yield 0
            return
        with progress(count, label) as advance:
            for number in range(count):
                yield number
                self.xp.cuda.get_current_stream().synchronize()
                advance(1)

    def stages(self, count: int, seconds: float, label: str) -> Iterator[tuple[int, int]]:
        """Cut `count` units of work, which may take `seconds` in all, into launches of (first, stop)."""
        share = self.device.launch_seconds / max(seconds, self.device.launch_seconds)
        step = min(max(1, int(count * share)), MOST_BLOCKS)
        for number in self.paced(-(-count // step), label):
            yield number * step, min((number + 1) * step, count)
