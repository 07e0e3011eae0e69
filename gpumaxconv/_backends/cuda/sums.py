"""Sums in logarithms on the GPU. See ../tables/sums.py."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.cuda.kernels import WARP, Launcher, struct
from gpumaxconv._backends.tables.sums import LineLayout, Tilted
from gpumaxconv._core.types import Array

_LEAST_SHARED_TERMS = 2 * WARP  # With fewer, a warp that shared an output would mostly idle.
_ENTRIES_PER_WARP = 16 * WARP


def lanes_for(launch: Launcher, outputs: int, terms: int) -> int:
    """How many threads share an output."""
    return WARP if terms >= _LEAST_SHARED_TERMS and outputs < launch.device.resident_threads // 2 else 1


def sum_lines(launch: Launcher, signal: Array, weights: Array, layout: LineLayout) -> Array:
    offsets, positions = launch.kept(layout, 0, lambda: (layout.offsets, np.flatnonzero(layout.is_output)))
    out = launch.xp.empty((max(len(signal), len(weights)), len(layout.is_output)), "float64")
    pitches = (rows.shape[1] if len(rows) > 1 else 0 for rows in (signal, weights))
    sizes = len(offsets), len(positions), out.shape[1]
    lines = struct(signal, weights, offsets, positions, *pitches, *sizes, layout.pieces.cutoff)
    outputs = len(out) * len(positions)
    for first, stop in launch.stages(outputs, outputs * len(offsets) * launch.device.costs.term, "direct"):
        lanes = lanes_for(launch, stop - first, len(offsets))
        launch.over("sum_lines", (stop - first) * lanes, lines, out, first, stop, np.int32(lanes))
    return out


def _over_blocks(
    launch: Launcher, name: str, threads: int, blocks: Tilted, shifts: Array, *more: Any
) -> None:
    """With so many threads for each block."""
    floats = (np.ascontiguousarray(table).view(np.int64) for table in (blocks.slopes, shifts))
    tables = launch.upload(np.array(blocks.shape), np.array(blocks.strides), blocks.corners, *floats)
    tilted = struct(blocks.array, *tables, len(blocks.shape), math.prod(blocks.shape), len(shifts))
    launch.over(name, len(shifts) * threads, tilted, *more)


def tilted_tops(launch: Launcher, blocks: Tilted) -> Array:
    count, warps = len(blocks.corners), -(-math.prod(blocks.shape) // _ENTRIES_PER_WARP)
    tops = launch.xp.asarray(np.full(count, -np.inf))
    _over_blocks(launch, "tilted_tops", warps * WARP, blocks, np.zeros(count), tops, warps)
    return tops


def tilted_blocks(launch: Launcher, blocks: Tilted, shifts: Array) -> Array:
    out = launch.xp.empty((len(shifts), *blocks.shape), "float64")
    _over_blocks(launch, "tilted_blocks", math.prod(blocks.shape), blocks, shifts, out)
    return out


def add_tilted(
    launch: Launcher, blocks: Tilted, shifts: Array, parts: Array, noise: Array | None, sums: Array
) -> None:
    parts = launch.xp.ascontiguousarray(parts)
    _over_blocks(
        launch, "add_tilted", math.prod(blocks.shape), blocks, shifts, parts, noise, sums, sums.shape[1]
    )
