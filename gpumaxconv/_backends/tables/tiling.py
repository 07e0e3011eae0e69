"""How the direct kernels of both back ends see a problem of any rank.

One operand supplies *weights*, one at a time; the other is the *signal*, read a tile at a time. Tiles
span the last two rows of the axis table, and kernels loop over the other rows. A batch axis on which
one operand has length 1 is just a full convolution, so only *paired* batch axes need their own flag.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpumaxconv._core.frame import Frame, contiguous_strides, pairs_on_axis
from gpumaxconv._core.problem import Result
from gpumaxconv._core.types import Array

# The columns of an axis table. cuda/common.cuh repeats them as the struct Axis.
WEIGHTS, SIGNAL, START, COUNT, PAIRED = range(5)
WEIGHT_STRIDE, SIGNAL_STRIDE, OUT_STRIDE, WEIGHT_KEY, OUT_KEY, FIELDS = range(5, 11)
AXIS = np.dtype(
    [
        (name, np.int64)
        for name in [
            "weights",
            "signal",
            "start",
            "count",
            "paired",
            "weight_stride",
            "signal_stride",
            "out_stride",
            "weight_key",
            "out_key",
        ]
    ]
)
_NO_AXIS = [1, 1, 0, 1, 0, 0, 0, 0, 0, 0]

Axis = list[int]


def axis_rows(frame: Frame, weights_are_b: bool) -> list[Axis]:
    """A pair's index in `a` is WEIGHT_KEY times the weight's position plus OUT_KEY times the output's."""
    weights, signal = (frame.b_shape, frame.a_shape) if weights_are_b else (frame.a_shape, frame.b_shape)
    strides = zip(*map(contiguous_strides, (weights, signal, frame.shape)), strict=True)
    rows = []
    for axis, steps in enumerate(strides):
        paired = frame.batch[axis] and weights[axis] == signal[axis] > 1
        lengths = (1, 1) if paired else (weights[axis], signal[axis])
        key = frame.index_strides[axis]
        keys = (-key, key) if weights_are_b else (key, 0)
        rows.append([*lengths, frame.start[axis], frame.shape[axis], paired, *steps, *keys])
    return rows


def arrangements(frame: Frame) -> Iterator[tuple[bool, list[Axis]]]:
    """Every choice of the weights' operand and of the two tiled axes. The first may be a dummy."""
    for weights_are_b in True, False:
        rows = axis_rows(frame, weights_are_b)
        free = [axis for axis, row in enumerate(rows) if not row[PAIRED]]
        longest = sorted(free, key=lambda axis: (rows[axis][COUNT], axis))[-3:]
        for x in sorted({*longest, free[-1]}, reverse=True):
            yield weights_are_b, [*rows[:x], *rows[x + 1 :], _NO_AXIS, rows[x]]
            for y in longest:
                if y != x and rows[y][COUNT] > 1:
                    others = [row for axis, row in enumerate(rows) if axis not in (x, y)]
                    yield weights_are_b, [*others, rows[y], rows[x]]


def tile_steps(row: Axis, extent: int) -> float:
    """The weights that meet a tile, summed over the tiles of this extent along one axis."""
    if row[PAIRED]:
        return row[COUNT]
    tiles = math.ceil(row[COUNT] / extent)
    # A tile's last output meets the weights that one output would meet in a signal longer by a tile.
    reach = pairs_on_axis(row[WEIGHTS], row[SIGNAL] + extent - 1, row[START] + extent // 2, tiles * extent)
    return min(max(reach / extent, tiles), tiles * row[WEIGHTS])


def as_table(rows: list[Axis]) -> Array:
    return np.array(rows, np.int64)


def as_records(table: Array, record: np.dtype[np.void] = AXIS) -> Array:
    """A flat view in which a kernel can name the last axis's entries."""
    return table.reshape(-1).view(record)


def merge_splits(values: Array, indices: Array | None) -> Result:
    """Combine partial results, stacked on axis 0, that each saw a share of the weights."""
    parts = Result(values, indices)
    count = len(values)
    while count > 1:
        half = count // 2
        parts.view((slice(half),)).absorb(parts.view((slice(count - half, count),)))
        count -= half
    if len(values) == 1:
        return Result(values[0], None if indices is None else indices[0])
    return Result(values[0].copy(), None if indices is None else indices[0].copy())
