"""Gather and scatter along an index map, alike on any number of threads. See ../tables/index_maps.py."""

from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.jit import as_input, deferred_kernel, helper
from gpumaxconv._backends.cpu.pool import run_ranges, run_tasks
from gpumaxconv._backends.cpu.primitives import at, divide, record, smaller
from gpumaxconv._backends.tables.index_maps import MANY_TERMS, IndexMap
from gpumaxconv._core.types import Array

_OUTPUT_SECONDS = 5e-9
_PARTIAL_SUMS = 8
_RUN = 512  # Outputs whose places are found together, an axis at a time.


@helper
def _add_axis(axis: Any, origin: int, step: int, edges: Any, rests: Any, places: Any, count: int) -> None:
    """Take a digit off each rest. A place that is negative stays so."""
    span, length, sign, stride = axis.span, axis.length, axis.sign, axis.stride
    reciprocal = 1.0 / span
    for x in range(count):
        # Exact for any index that fits in memory, and much faster than dividing integers.
        rest = np.int64((rests[x] + 0.5) * reciprocal)
        position = origin + step * x + sign * (rests[x] - rest * span)
        rests[x] = rest
        if position < 0 or position >= length:
            beyond = position if position < 0 else position - length
            position = edges[axis.edges_at + beyond] if places[x] >= 0 else -1
        places[x] = places[x] + position * stride if (position | places[x]) >= 0 else -1


@helper
def _find_places(index_map: IndexMap, winners: Any, first: int, stop: int, scratch: Array) -> int:
    """For a run of outputs within one row, into the start of the scratch. Returns its length."""
    places, rests, last = at(scratch, 0), at(scratch, _RUN), len(index_map.axes) - 1
    width = record(index_map.axes, last).count
    count = smaller(smaller(_RUN, stop - first), width - divide(first, width)[1])
    offset, outputs = 0, first
    for k in range(last, -1, -1):
        axis = record(index_map.axes, k)
        outputs, coordinate = divide(outputs, axis.count)
        if axis.sign == 0 and k < last:
            offset += axis.step * coordinate * axis.stride
    for x in range(count):
        rests[x] = winners[first + x]
        places[x] = offset if rests[x] >= 0 else -1
    outputs = first
    for k in range(last, -1, -1):
        axis = record(index_map.axes, k)
        outputs, coordinate = divide(outputs, axis.count)
        if axis.sign != 0 or k == last:
            origin, step = axis.step * coordinate + axis.start, axis.step if k == last else 0
            _add_axis(axis, origin, step, at(index_map.edges, 0), rests, places, count)
    return count


@deferred_kernel
def _gather(
    index_map: IndexMap, winners: Array, operand: Array, out: Array, scratch: Array, share: Any
) -> None:
    first, stop = share
    places = at(scratch, 0)
    while first < stop:
        count = _find_places(index_map, at(winners, 0), first, stop, scratch)
        for x in range(count):
            at(out, first)[x] = at(operand, 0)[places[x]] if places[x] >= 0 else 0
        first += count


@deferred_kernel
def _scatter(
    index_map: IndexMap, winners: Array, terms: Array, sums: Array, scratch: Array, share: Any
) -> None:
    first, stop = share
    places = at(scratch, 0)
    while first < stop:
        count = _find_places(index_map, at(winners, 0), first, stop, scratch)
        for x in range(count):
            if places[x] >= 0:
                at(sums, 0)[places[x]] += at(terms, first)[x]
        first += count


def _scratch() -> Array:
    return np.empty(2 * _RUN, np.int64)


def gather_along(index_map: IndexMap, winners: Array, operand: Array) -> Array:
    out = np.empty(len(winners), operand.dtype)

    def task(first: int, stop: int) -> None:
        _gather(index_map, as_input(winners), as_input(operand), out, _scratch(), (first, stop))

    run_ranges(task, len(out), len(out) * _OUTPUT_SECONDS)
    return out


def _separate_items(index_map: IndexMap) -> int:
    """How many runs of outputs the leading batch axes make, of which no two reach the same entry."""
    items = 1
    for axis in index_map.axes:
        if axis["sign"] != 0 or axis["count"] != axis["length"]:
            break
        items *= int(axis["count"])
    return items


def scatter_along(index_map: IndexMap, winners: Array, terms: Array, size: int) -> Array:
    outputs, seconds = len(winners), len(winners) * _OUTPUT_SECONDS

    def add(sums: Array, first: int, stop: int) -> None:
        _scatter(index_map, as_input(winners), as_input(terms), sums, _scratch(), (first, stop))

    if MANY_TERMS * size < outputs:
        partial = np.zeros((_PARTIAL_SUMS, size))
        cuts = [outputs * part // _PARTIAL_SUMS for part in range(_PARTIAL_SUMS + 1)]
        run_tasks(lambda part, _: add(partial[part], cuts[part], cuts[part + 1]), _PARTIAL_SUMS, seconds)
        return partial.sum(axis=0).astype(terms.dtype)
    total, items = np.zeros(size, terms.dtype), _separate_items(index_map)
    item = outputs // items
    run_ranges(lambda first, stop: add(total, first * item, stop * item), items, seconds)
    return total
