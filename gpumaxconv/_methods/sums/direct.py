"""Every pair: lay the operands out on a line, for `sum_lines`."""

import math
import operator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.sums import RUN, LineLayout, whole_runs
from gpumaxconv._core.frame import Frame, contiguous_strides, whole
from gpumaxconv._core.problem import Problem, Result
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.pnorm.power_sums import padded_shape
from gpumaxconv._methods.sums.items import Items, axis_order, by_items

_CALL_PASSES, _LINE_PASSES = 15, 2
_SKIPPED_SHARE = 1 / 16  # Of a pair's time, for one that lies in the padding.
_MOST_REMEMBERED = 1 << 16  # Entries of a line whose layout is kept for the next call.
_LAYOUT_BYTES, _THREAD_BYTES = 40, 1 << 18  # The first is for each weight.


class _Line(NamedTuple):
    weights_are_b: bool
    weights: Shape
    padded: Shape  # Rows share the gaps between them.
    lead: int  # Where the signal starts.
    first_offset: int
    outputs: int
    length: int


@lru_cache(maxsize=256)
def _line(item: Frame) -> _Line:
    weights_are_b = math.prod(item.b_shape) <= math.prod(item.a_shape)
    weights, signal = (item.b_shape, item.a_shape) if weights_are_b else (item.a_shape, item.b_shape)
    padded = padded_shape(item)
    strides = contiguous_strides(padded)
    last_weight = sum(map(operator.mul, weights, strides)) - sum(strides)
    corner = last_weight - sum(map(operator.mul, item.start, strides))
    lead, first_offset = max(corner, 0), max(-corner, 0)
    outputs = whole_runs(item.shape[0] * strides[0])
    read = outputs + whole_runs(first_offset + last_weight) + 2 * RUN
    return _Line(
        weights_are_b, weights, padded, lead, first_offset, outputs, max(read, lead + signal[0] * strides[0])
    )


def _tensors(lines: Array, first: int, shape: Shape, padded: Shape) -> Array:
    """A view of the tensor that starts at this position of each line."""
    rows = lines[:, first : first + shape[0] * math.prod(padded[1:])]
    return rows.reshape(len(lines), shape[0], *padded[1:])[(slice(None), *whole(shape))]


def _make_layout(item: Frame, wanted: Array = True) -> LineLayout:
    line = _line(item)
    offsets = np.array(line.first_offset)
    for length, stride in zip(line.weights, contiguous_strides(line.padded), strict=True):
        offsets = np.add.outer(offsets, np.arange(0, length * stride, stride))
    is_output = np.zeros(line.outputs, np.uint8)
    _tensors(is_output[None], 0, item.shape, line.padded)[...] = wanted
    return LineLayout(offsets.reshape(-1), is_output)


_remembered_layout = lru_cache(maxsize=32)(_make_layout)


def sum_items(items: Items, backend: Backend, wanted: Array | None = None) -> Array:
    """[item, *outputs], which may be a view."""
    xp, item, line = backend.xp, items.item, _line(items.item)
    weights, signal = (items.b, items.a) if line.weights_are_b else (items.a, items.b)
    lines = xp.full((len(signal), line.length), -math.inf, "float64")
    _tensors(lines, line.lead, signal.shape[1:], line.padded)[...] = signal
    flipped = xp.ascontiguousarray(weights.reshape(len(weights), -1)[:, ::-1])
    if wanted is not None:
        layout = _make_layout(item, wanted.reshape(item.shape))
    else:
        layout = (_remembered_layout if line.length <= _MOST_REMEMBERED else _make_layout)(item)
    return _tensors(backend.sum_lines(lines, flipped, layout), 0, item.shape, line.padded)


def sum_directly(problem: Problem, backend: Backend, wanted: Array | None = None) -> Result:
    """Given a host mask of the outputs, which all items share, the other outputs mean nothing."""
    if wanted is not None:
        wanted = wanted.transpose(axis_order(problem.frame))
    return by_items(problem, lambda items: sum_items(items, backend, wanted))


def wanted_share(frame: Frame, wanted: Array) -> float:
    """Of the runs of outputs, since a kernel skips only whole ones."""
    axis = axis_order(frame)[-1]
    return float(np.logical_or.reduceat(wanted, np.arange(0, frame.shape[axis], RUN), axis).mean())


def _line_of(frame: Frame) -> _Line:
    return _line(frame.along(axis_order(frame)).item)


def seconds(frame: Frame, backend: Backend, share: float = 1.0) -> float:
    """For this share of the runs."""
    line, costs = _line_of(frame), backend.costs
    # A run of outputs, or a window of the signal, costs as much when it is partly empty.
    outputs_waste = min(line.outputs / frame.item.size, 1 + RUN / frame.shape[axis_order(frame)[-1]])
    signal_waste = min(1 + RUN / line.weights[-1], line.outputs * math.prod(line.weights) / frame.item.pairs)
    skipped = frame.items * line.outputs * math.prod(line.weights) * _SKIPPED_SHARE
    pairs = share * (frame.pairs * max(outputs_waste, signal_waste) + skipped)
    entries = frame.items * (line.length + line.outputs)
    return _CALL_PASSES * costs.pass_call + _LINE_PASSES * entries * costs.pass_entry + pairs * costs.term


def working_bytes(frame: Frame, backend: Backend) -> int:
    line = _line_of(frame)
    weights, operands = math.prod(line.weights), math.prod(frame.item.a_shape) + math.prod(frame.item.b_shape)
    of_item = 8 * (operands + weights + line.length + line.outputs + frame.item.size)
    halo = line.length - line.outputs
    of_thread = min(_THREAD_BYTES + 3 * 16 * halo, 17 * line.length) + 16 * weights
    return frame.items * of_item + backend.threads() * of_thread + _LAYOUT_BYTES * weights + 9 * line.outputs
