"""Gather and scatter along an index map on the GPU, in no fixed order. See ../tables/index_maps.py."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, instance, struct
from gpumaxconv._backends.tables.index_maps import MANY_TERMS, IndexMap
from gpumaxconv._core.types import Array

SHARED_SUMS = 2048
_THREADS = 256
_SHARES = _THREADS, 32 * _THREADS  # The fewest and the most outputs of a block.
_BLOCKS_PER_PROCESSOR = 8
_LEAST_SLOTS = 64
NARROW_BELOW = 1 << 30  # Tests lower it.


def _is_plain(axis: Array) -> bool:
    """Whether it counts up from the operand's start, and never leads beyond its end."""
    farthest = axis["step"] * (axis["count"] - 1) + axis["span"] - 1
    return axis["start"] == 0 and axis["sign"] == (axis["span"] > 1) and farthest < axis["length"]


def _merged(axes: Array) -> Array:
    """Each axis costs two divisions, so alike neighbours become one."""
    rows = [axes[0].copy()]
    for axis in axes[1:]:
        last = rows[-1]
        is_alike = _is_plain(last) and _is_plain(axis) and last[["step", "sign"]] == axis[["step", "sign"]]
        runs_on = all(
            axis[field] == axis["length"]
            for field, factor in (("count", "step"), ("span", "sign"))
            if axis[factor]
        )
        if is_alike and runs_on:
            for field in "count", "span", "length":
                last[field] *= axis[field]
            last["stride"] = axis["stride"]
        else:
            rows.append(axis.copy())
    return np.array(rows)


def _launch(launch: Launcher, name: str, index_map: IndexMap, winners: Array, *arguments: Any) -> None:
    axes = _merged(index_map.axes)
    is_narrow = max(math.prod(axes[field].tolist()) for field in ("count", "span", "length")) < NARROW_BELOW
    all_ones = (1 << (32 if is_narrow else 64)) - 1
    reciprocals = [[all_ones // int(axis[field]) for field in ("count", "span")] for axis in axes]
    rows = np.hstack(
        [axes.view(np.int64).reshape(len(axes), -1), np.array(reciprocals, np.uint64).view(np.int64)]
    )
    tables = launch.upload(rows, index_map.edges)
    filling = _THREADS * (len(winners) // (_THREADS * _BLOCKS_PER_PROCESSOR * launch.device.processors))
    share = min(max(filling, _SHARES[0]), _SHARES[1])
    table = struct(*tables, len(axes), len(winners), share, winners, winners.itemsize, int(is_narrow))
    launch(name, (-(-len(winners) // share),), (_THREADS,), table, *arguments, shared_bytes=rows.nbytes)


def gather_along(launch: Launcher, index_map: IndexMap, winners: Array, operand: Array) -> Array:
    out = launch.xp.empty(len(winners), operand.dtype)
    _launch(launch, instance("gather_along", out.dtype), index_map, winners, operand, out)
    return out


def scatter_along(launch: Launcher, index_map: IndexMap, winners: Array, terms: Array, size: int) -> Array:
    if MANY_TERMS * size >= len(winners):
        sums = launch.xp.zeros(size, terms.dtype)
        _launch(launch, instance("scatter_along", terms.dtype), index_map, winners, terms, sums)
        return sums
    sums = launch.xp.zeros(size, "float64")
    reached = min(size, 2 * math.prod(index_map.axes["span"].tolist()))  # A block may span two items.
    slots = min(max(1 << (reached - 1).bit_length(), _LEAST_SLOTS), SHARED_SUMS)
    _launch(launch, instance("scatter_many", terms.dtype), index_map, winners, terms, sums, np.int32(slots))
    return sums.astype(terms.dtype, copy=False)
