"""Exact max-plus values at scattered outputs."""

from functools import lru_cache

import numpy as np

from gpumaxconv._backends.cpu.jit import as_input, kernel
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    SLOTS,
    at,
    divide,
    greatest,
    larger,
    load,
    maximum,
    reverse,
    smaller,
    spread,
)
from gpumaxconv._backends.tables.tiling import (
    COUNT,
    FIELDS,
    SIGNAL,
    SIGNAL_STRIDE,
    START,
    WEIGHT_STRIDE,
    WEIGHTS,
    as_table,
    axis_rows,
)
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.types import Array

_PAIR_SECONDS = 1e-9  # Roughly. It only decides how the work is shared among threads.
# Callers ask for two outputs an item, or for many thin ones, which count as this many full ones at most.
_FULL_OUTPUTS = 16


@kernel
def _evaluate(
    a: Array, b: Array, item_strides: tuple[int, int], axes: Array, outputs: Array, values: Array
) -> None:
    for point in range(len(outputs)):
        values[point] = -np.inf
        line = 0
        lines = 1 if outputs[point] >= 0 else 0  # Locating a line also counts them.
        while line < lines:
            item, rest = outputs[point], line
            a_at, b_at = 0, 0
            length = 0
            lines = 1
            for k in range(len(axes) - 1, -1, -1):
                axis = at(axes, k * FIELDS)
                item, position = divide(item, axis[COUNT])
                position += axis[START]
                i = larger(0, position - axis[SIGNAL] + 1)
                reach = smaller(axis[WEIGHTS], position + 1) - i
                if k == len(axes) - 1:
                    length = reach
                else:
                    rest, step = divide(rest, reach)
                    i += step
                    lines *= reach
                a_at += i * axis[WEIGHT_STRIDE]
                b_at += (position - i) * axis[SIGNAL_STRIDE]
            x, y = at(a, a_at + item * item_strides[0]), at(b, b_at + item * item_strides[1])
            tile = spread(values[point])
            done = 0
            while done + SLOTS <= length:
                tile = maximum(tile, load(x, done, LANES) + reverse(load(y, 1 - SLOTS - done, LANES)))
                done += SLOTS
            best = greatest(tile)
            for i in range(done, length):
                best = larger(best, x[i] + y[-i])
            values[point] = best
            line += 1


@lru_cache(maxsize=16)
def _axes(item: Frame) -> Array:
    return as_table(axis_rows(item, weights_are_b=False))


def exact_at(a: Array, b: Array, item: Frame, outputs: Array) -> Array:
    values = np.empty(len(outputs))
    strides = tuple(x.shape[1] if len(x) > 1 else 0 for x in (a, b))
    operands = as_input(a), as_input(b), strides, _axes(item)

    def task(first: int, stop: int) -> None:
        _evaluate(*operands, outputs[first:stop], values[first:stop])

    full_outputs = min(len(outputs), _FULL_OUTPUTS * max(len(a), len(b)))
    pairs = full_outputs * min(a.shape[1], b.shape[1])
    run_ranges(task, len(outputs), pairs * _PAIR_SECONDS)
    return values
