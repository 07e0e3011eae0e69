"""The plain kernels behind the back-end protocol, and what every back end on the host shares."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from gpumaxconv._backends import protocol
from gpumaxconv._backends.in_turn import InTurn
from gpumaxconv._backends.plain import direct, shifts, trellis
from gpumaxconv._backends.plain.operations import COSTS, OPERATIONS
from gpumaxconv._backends.tables.taps import Window
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.extremes import host_extremes
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.machine import UNLIMITED, free_memory, worker_count
from gpumaxconv._core.semiring import Extremes
from gpumaxconv._core.types import Array, Shape


class OnHost:
    name = "numpy"
    xp: Any = np
    flushes_subnormals = False
    overhead_bytes = 1 << 18
    threads = staticmethod(worker_count)
    block_entries = 1 << 20
    cached_entries = 1 << 18
    search_entries = 1 << 17  # Their tables stay in the cache.
    filter_side = 256
    longest_transform = UNLIMITED
    free_memory = staticmethod(free_memory)

    def has_compiled(self, family: str) -> bool:
        return True  # The host's kernels are priced one by one, by `compiling`.

    def note_compiled(self, family: str) -> None:
        """There is nothing to remember."""

    def take(self, array: Array, dtype: Any = None) -> Array:
        return array if type(array) is np.ndarray else to_host(array)

    def gather(self, table: Array, rows: Array, out: Array) -> None:
        table.take(rows, axis=0, out=out, mode="clip")  # To check the rows, NumPy would copy the result.

    def takes_window(self, shape: Shape, span: Shape, taps: int) -> bool:
        return False  # It only saves launches.

    def filter_window(self, window: Window, image: Array, fill: Any) -> tuple[Array, Any]:
        raise ValueError("the host takes no window")

    def serial_seconds(self, items: int, seconds: float) -> float:
        return seconds

    def extremes(self, arrays: Sequence[Array]) -> list[Extremes]:
        return [host_extremes(array) for array in arrays]


def _needs_numba(*_: Any) -> NoReturn:
    raise RuntimeError(
        "the approximations and maxconvolve_bounds need Numba's compiler, which NUMBA_DISABLE_JIT turns off; "
        "unset it, or use an exact method"
    )


class PlainBackend(OnHost, InTurn):
    """What it lacks is priced at infinity, so that only a process without a compiler can ask for it."""

    costs = COSTS
    direct_bytes = staticmethod(direct.scratch_bytes)

    prepare_moves = staticmethod(trellis.prepare_moves)
    filter_bytes = staticmethod(shifts.filter_bytes)
    steps_per_pair = score_entries = survey = subtract_planes = staticmethod(_needs_numba)
    sort_cells = fit_thresholds = scatter_pairs = fit_pyramids = search_tiles = staticmethod(_needs_numba)
    tilted_tops = tilted_blocks = add_tilted = staticmethod(_needs_numba)
    transform = project = settle = exact_at = staticmethod(_needs_numba)

    def __init__(self) -> None:
        self.seconds_spent = 0.0
        for name, operation in OPERATIONS.items():
            setattr(self, name, self._timed(operation.run))

    def _timed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            found = function(*arguments, **keywords)
            self.seconds_spent += time.perf_counter() - start
            return found

        return call

    def description(self) -> str:
        return "plain NumPy, with no compiled kernels"

    def direct_seconds(self, frame: Frame, dtype: Any, indices: bool, density: float = 1.0) -> float:
        return direct.seconds(frame, indices)

    first_direct_seconds = direct_seconds

    def compiling(self, family: str, dtype: Any, indices: bool) -> None:
        return None

    def search_seconds(self, frame: Frame, indices: bool, pattern: protocol.Pattern) -> float:
        return math.inf
