"""The direct method for a long batch of small items: each lane of a tile serves a different item."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.jit import as_input, deferred_kernel, helper
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    SLOTS,
    at,
    combine,
    load,
    maximum,
    smaller,
    spread,
    store,
)
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.problem import Problem, Result
from gpumaxconv._core.types import Array

_MOST_PAIRS = 2500
_ENTRY_SECONDS, _PAIR_SECONDS = 1e-9, 1e-10  # They only decide how threads share the work.


def suits(frame: Frame, indices: bool) -> bool:
    count = sum(frame.batch)
    if indices or not all(frame.batch[:count]) or frame.a_shape[:count] != frame.b_shape[:count]:
        return False
    item = frame.item
    return frame.items >= SLOTS and math.prod(item.a_shape) * math.prod(item.b_shape) <= _MOST_PAIRS


def scratch_bytes(frame: Frame, itemsize: int) -> int:
    item = frame.item
    a_size, b_size = math.prod(item.a_shape), math.prod(item.b_shape)
    pair_list = 32 * (len(item.shape) + 1) * a_size * b_size
    return pair_list + worker_count() * (a_size + b_size + item.size) * SLOTS * itemsize


@lru_cache(maxsize=8)
def _pair_list(item: Frame) -> tuple[Array, Array]:
    """Every pair's two flat positions, sorted by output, and where each output's pairs begin."""
    a, b = (np.indices(shape).reshape(len(shape), -1) for shape in (item.a_shape, item.b_shape))
    position = a[:, :, None] + b[:, None, :] - np.reshape(item.start, (-1, 1, 1))
    inside = ((position >= 0) & (position < np.reshape(item.shape, (-1, 1, 1)))).all(axis=0)
    outputs = np.ravel_multi_index(tuple(position[:, inside]), item.shape)
    order = np.argsort(outputs)
    return np.ascontiguousarray(np.argwhere(inside)[order]), np.searchsorted(
        outputs[order], np.arange(item.size + 1)
    )


@helper
def _transpose(source: Any, target: Any, items: int, length: int) -> None:
    for item in range(items):
        for i in range(length):
            target[i * SLOTS + item] = source[item * length + i]


@deferred_kernel
def _convolve_items(
    a: Array, b: Array, out: Array, items: int, pairs: Array, starts: Array, plus: bool, scratch: Array
) -> None:
    a_size, b_size, out_size = a.size // items, b.size // items, out.size // items
    nothing, best = scratch[0], at(scratch, 1)
    a_lanes = at(best, out_size * SLOTS)
    b_lanes = at(a_lanes, a_size * SLOTS)
    for first in range(0, items, SLOTS):
        count = smaller(SLOTS, items - first)
        _transpose(at(a, first * a_size), a_lanes, count, a_size)
        _transpose(at(b, first * b_size), b_lanes, count, b_size)
        for output in range(out_size):
            tile = spread(nothing)
            for pair in range(starts[output], starts[output + 1]):
                x, y = (
                    load(a_lanes, pairs[pair, 0] * SLOTS, LANES),
                    load(b_lanes, pairs[pair, 1] * SLOTS, LANES),
                )
                tile = maximum(tile, combine(plus, x, y))
            store(best, output * SLOTS, LANES, tile)
        target = at(out, first * out_size)
        for item in range(count):
            for output in range(out_size):
                target[item * out_size + output] = best[output * SLOTS + item]


def convolve(problem: Problem) -> Result:
    frame = problem.frame
    pairs, starts = _pair_list(frame.item)
    values = np.empty(frame.shape, problem.a.dtype)
    a, b, out = (array.reshape(frame.items, -1) for array in (problem.a, problem.b, values))
    entries = a.shape[1] + b.shape[1] + out.shape[1]

    def task(first: int, stop: int) -> None:
        scratch = np.full(1 + entries * SLOTS, problem.nothing)
        operands = as_input(a[first:stop]), as_input(b[first:stop]), out[first:stop].reshape(-1)
        _convolve_items(*operands, stop - first, pairs, starts, problem.objective.plus, scratch)

    run_ranges(task, frame.items, frame.items * (entries * _ENTRY_SECONDS + len(pairs) * _PAIR_SECONDS))
    return Result(values)
