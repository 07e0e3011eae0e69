"""The GPU's kernels, behind the back-end protocol. All work goes to the current device and stream."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpumaxconv._arrays import on_device
from gpumaxconv._backends import protocol
from gpumaxconv._backends.cuda import contours, direct, search, trellis
from gpumaxconv._backends.cuda.fft import Vectors
from gpumaxconv._backends.cuda.kernels import Launcher
from gpumaxconv._backends.flattened import Flattened
from gpumaxconv._backends.pyramid import HeadStart, Layout
from gpumaxconv._config import current
from gpumaxconv._frame import Frame
from gpumaxconv._problem import Problem, Result, blank_result
from gpumaxconv._types import Array, Shape

# Seconds per pair, estimated like the costs below.
_PAIR_SECONDS = {"float32": 3e-13, "float64": 6e-12, "int64": 3e-12}
_SEARCH_CALL_SECONDS, _SEARCH_ENTRY_SECONDS, _SEARCH_OUTPUT_SECONDS = 6e-3, 4e-9, 4e-8
_MOST_SPLIT_BYTES = 1 << 26


class CupyBackend:
    name = "cupy"
    # Estimates, not measured on a GPU. They change which exact method runs, and never its result.
    costs = protocol.Costs(
        pass_call=2e-5,
        pass_entry=6e-11,
        fft_entry=1.5e-9,
        trellis_pairs=2e6,
    )
    longest_transform = 1 << 30  # Plans take 32-bit sizes.
    look: Any = None  # The search probes some tiles instead.

    def __init__(self, cupy: Any) -> None:
        self.xp = cupy
        self._launch = launch = Launcher(cupy)
        self.fit_pyramids: Any = partial(search.fit_pyramids, launch)
        self.search: Any = partial(search.search_tiles, launch)
        self.powers: Any = partial(contours.powers, launch)
        self.project: Any = partial(contours.project, launch)
        self.settle: Any = partial(contours.settle, launch)
        self.exact_at: Any = partial(direct.exact_at, launch)
        self.advance: Any = partial(trellis.advance, launch)
        self.backtrack: Any = partial(trellis.backtrack, launch)

    def description(self) -> str:
        cuda = self.xp.cuda
        properties = cuda.runtime.getDeviceProperties(cuda.Device().id)
        return (
            f"{properties['name'].decode()}, compute capability {properties['major']}.{properties['minor']}, "
            f"CuPy {self.xp.__version__}, CUDA driver {cuda.runtime.driverGetVersion()}"
        )

    def take(self, array: Array) -> Array:
        if on_device(array):
            return array
        return self.xp.asarray(np.asarray(array, array.dtype.newbyteorder("="), order="C"))

    def free_memory(self) -> int:
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def concurrently(self, tasks: Sequence[Callable[[], Any]], seconds: float) -> list[Any]:
        return [task() for task in tasks]

    def ahead(self, tasks: Sequence[Callable[[], object]]) -> Iterator[int]:
        for number, task in enumerate(tasks):
            task()
            yield number

    def direct_seconds(self, frame: Frame, dtype: Any, indices: bool) -> float:
        return direct.choose_layout(frame).cost * _PAIR_SECONDS[dtype.name] * (3 if indices else 1)

    def search_seconds(self, item: Frame, indices: bool, sight: protocol.Sight) -> float:
        entries = math.prod(item.a_shape) + math.prod(item.b_shape)
        return _SEARCH_CALL_SECONDS + _SEARCH_ENTRY_SECONDS * entries + _SEARCH_OUTPUT_SECONDS * item.size

    def direct(self, problem: Problem) -> Result:
        spare = min(_MOST_SPLIT_BYTES, (current().max_memory or self.free_memory()) // 8)
        return direct.direct(self._launch, problem, spare)

    def head_start(
        self,
        problem: Problem,
        operands: tuple[Array, Array],
        scores: list[Array],
        layout: Layout,
        limits: Array,
    ) -> HeadStart:
        """None: the CPU's sweep would need atomics, and its tilt a look at the data from the host."""
        blank = blank_result(self.xp, problem.frame.shape, problem.a.dtype, problem.goal)
        return HeadStart(blank, np.zeros(len(layout.axes)))

    def transform(self, padded: Shape, least_length: int) -> protocol.Transform:
        return Flattened(Vectors(self.xp, least_length), padded, self.xp)
