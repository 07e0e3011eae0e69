"""One GPU's kernels, behind the back-end protocol. All work goes to the current stream."""

import math
from functools import partial
from typing import Any

import numpy as np

from gpumaxconv._backends import protocol
from gpumaxconv._backends.cuda import (
    contours,
    direct,
    distances,
    extremes,
    flat,
    index_maps,
    listing,
    search,
    sparse,
    sums,
    survey,
    taps,
    trellis,
)
from gpumaxconv._backends.cuda.compiled import CompiledFamilies
from gpumaxconv._backends.cuda.device import LAUNCH_SECONDS, MOST_IDLE_SECONDS, WAIT_SECONDS
from gpumaxconv._backends.cuda.fft import Vectors
from gpumaxconv._backends.cuda.kernels import Launcher
from gpumaxconv._backends.cuda.pools import reclaim_from_torch
from gpumaxconv._backends.flattened import Flattened
from gpumaxconv._backends.in_turn import InTurn
from gpumaxconv._core.arrays import canonical, on_device, to_host
from gpumaxconv._core.frame import Frame, boxes, shrink_to_size
from gpumaxconv._core.types import Array, Shape

# `cupy.asarray` stages its input in pinned memory, and keeps that. Larger arrays are copied without it.
MOST_PINNED_BYTES = 1 << 20
_SLAB = 1 << 21
# A search's small launches and waits, and its steps per output by rank, as counted on the typical families.
_SEARCH_LAUNCHES, _SEARCH_WAITS, _OUTPUT_STEPS = 35, 6, (28, 40, 120)
_STEPS_PER_PAIR = 0.1  # Small tensors have too few pairs for all those steps.
_DIRECT_LAUNCHES = 3  # With merging its splits.
_SEARCH_PASSES = 20  # Over the operands, to score, sort and bound them.


class CupyBackend(InTurn):
    name = "cupy"
    flushes_subnormals = True
    overhead_bytes = 0
    block_entries = cached_entries = 1 << 24
    search_entries = 1 << 23
    filter_side = 24
    longest_transform = 1 << 30  # Plans take 32-bit sizes.

    def __init__(self, cupy: Any) -> None:
        self.xp = cupy
        self._launch = launch = Launcher(cupy)
        self.costs = launch.device.costs
        compiled = CompiledFamilies(cupy)
        self.has_compiled: Any = compiled.has
        self.note_compiled: Any = compiled.note
        self.extremes: Any = partial(extremes.extremes, launch)
        self.direct_bytes: Any = partial(direct.scratch_bytes, launch.device)
        self.direct: Any = partial(direct.direct, launch)
        self.filter_bytes: Any = flat.filter_bytes
        self.filter_flat: Any = partial(flat.filter_flat, launch)
        self.takes_window: Any = taps.takes_window
        self.filter_window: Any = partial(taps.filter_window, launch)
        self.spread: Any = partial(flat.spread, launch)
        self.measure_distances: Any = partial(distances.measure_distances, launch)
        self.envelope_lines: Any = partial(distances.envelope_lines, launch)
        self.gather_along: Any = partial(index_maps.gather_along, launch)
        self.scatter_along: Any = partial(index_maps.scatter_along, launch)
        self.fold_sparse: Any = partial(sparse.fold_sparse, launch)
        self.score_entries: Any = partial(survey.score_entries, launch)
        self.survey: Any = partial(survey.survey, launch)
        self.subtract_planes: Any = partial(survey.subtract_planes, launch)
        self.sort_cells: Any = partial(listing.sort_cells, launch)
        self.fit_thresholds: Any = partial(listing.fit_thresholds, launch)
        self.scatter_pairs: Any = partial(listing.scatter_pairs, launch)
        self.fit_pyramids: Any = partial(search.fit_pyramids, launch)
        self.search_tiles: Any = partial(search.search_tiles, launch)
        self.powers: Any = partial(contours.powers, launch)
        self.project: Any = partial(contours.project, launch)
        self.settle: Any = partial(contours.settle, launch)
        self.exact_at: Any = partial(direct.exact_at, launch)
        self.sum_lines: Any = partial(sums.sum_lines, launch)
        self.tilted_tops: Any = partial(sums.tilted_tops, launch)
        self.tilted_blocks: Any = partial(sums.tilted_blocks, launch)
        self.add_tilted: Any = partial(sums.add_tilted, launch)
        self.prepare_moves: Any = partial(trellis.prepare_moves, launch)
        self.advance: Any = partial(trellis.advance, launch)
        self.backtrack: Any = partial(trellis.backtrack, launch)

    def description(self) -> str:
        cuda = self.xp.cuda
        properties = cuda.runtime.getDeviceProperties(cuda.Device().id)
        return (
            f"{properties['name'].decode()}, compute capability {properties['major']}.{properties['minor']}, "
            f"{self._launch.device.processors} multiprocessors, CuPy {self.xp.__version__}, "
            f"CUDA driver {cuda.runtime.driverGetVersion()}"
        )

    def compiling(self, family: str, dtype: Any, indices: bool) -> None:
        return None

    def first_direct_seconds(self, frame: Frame, dtype: Any, indices: bool) -> float:
        return self.direct_seconds(frame, dtype, indices)

    def threads(self) -> int:
        return 1

    def serial_seconds(self, items: int, seconds: float) -> float:
        return seconds + min(self._launch.device.idle_seconds(items, seconds), MOST_IDLE_SECONDS)

    def take(self, array: Array, dtype: Any = None) -> Array:
        """Short floats are widened on the host, since the device would flush their subnormal numbers."""
        if on_device(array):
            return array
        widens = (
            dtype is not None and array.dtype.kind == "f" and array.dtype.itemsize < np.dtype(dtype).itemsize
        )
        dtype = np.dtype(dtype) if widens else array.dtype.newbyteorder("=")
        if array.size * dtype.itemsize <= MOST_PINNED_BYTES:
            return self.xp.asarray(np.asarray(canonical(to_host(array)), dtype, order="C"))
        copy = self.xp.empty(array.shape, dtype)
        for box in boxes(array.shape, shrink_to_size(array.shape, _SLAB)):
            copy[box].set(np.ascontiguousarray(canonical(array[box]), dtype))
        return copy

    def gather(self, table: Array, rows: Array, out: Array) -> None:
        table.take(rows, axis=0, out=out)

    def free_memory(self) -> int:
        reclaim_from_torch(self.xp)
        pool = self.xp.get_default_memory_pool()
        free, total = self.xp.cuda.runtime.memGetInfo()
        if self.xp.cuda.get_allocator() != pool.malloc:
            return total  # Another pool, such as RMM's, may hold all of it unused, and cannot be asked.
        free += pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def direct_seconds(self, frame: Frame, dtype: Any, indices: bool, density: float = 1.0) -> float:
        device, entries = (
            self._launch.device,
            math.prod(frame.a_shape) + math.prod(frame.b_shape) + frame.size,
        )
        layout = direct.choose_layout(frame, dtype.kind == "f", indices)
        computing = layout.cost * device.pair_seconds(dtype, indices)
        return _DIRECT_LAUNCHES * LAUNCH_SECONDS + max(
            computing, entries * dtype.itemsize * device.byte_seconds
        )

    def search_seconds(self, frame: Frame, indices: bool, pattern: protocol.Pattern) -> float:
        item = frame.item
        entries = frame.items * (math.prod(item.a_shape) + math.prod(item.b_shape))
        groups = min(frame.items, math.ceil(entries / self.search_entries))
        rank = max(sum(length > 1 for length in item.shape), 1)
        steps = _OUTPUT_STEPS[min(rank, len(_OUTPUT_STEPS)) - 1] * frame.size
        steps = min(steps, max(_OUTPUT_STEPS[0] * frame.size, int(_STEPS_PER_PAIR * frame.pairs)))
        fixed = groups * (_SEARCH_LAUNCHES * LAUNCH_SECONDS + _SEARCH_WAITS * WAIT_SECONDS)
        preparing = _SEARCH_PASSES * self.costs.pass_entry * entries
        return fixed + preparing + steps * self._launch.device.step_seconds

    def logarithms(self, values: Array, out: Array) -> None:
        self.xp.log(values.astype("float64", copy=False), out=out)

    def steps_per_pair(self, dtype: Any, indices: bool, rank: int) -> float:
        return self._launch.device.pair_seconds(dtype, indices) / self._launch.device.step_seconds

    def transform(self, padded: Shape, least_length: int) -> protocol.Transform:
        return Flattened(Vectors(self.xp, least_length), padded, self.xp)
