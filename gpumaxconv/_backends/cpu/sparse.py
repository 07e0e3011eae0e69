"""Convolution with sparse factors on the CPU. See ../tables/shifts.py."""

import math
import threading
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import as_input, deferred_kernel, helper
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import (
    REGISTER_BYTES,
    ROWS,
    at,
    combine,
    divide,
    greatest,
    larger,
    load_registers,
    load_within,
    maximum,
    parts,
    record,
    register_lanes,
    smaller,
    store,
    store_first,
)
from gpumaxconv._backends.tables.shifts import Entries
from gpumaxconv._core.encoding import nothing
from gpumaxconv._core.types import Array, Shape

_RUN = 1 << 11  # The outputs of a row that take all their entries together, and stay in L1 meanwhile.
_GROUP = 16  # Entries between two stores of a tile. More streams than this defeat the prefetcher.
_BYTE_SECONDS = 2.5e-11
_WORTH_MEETING_SECONDS = 5e-4  # Threads meet after every factor, which only one that takes this long repays.
_LONGEST_CALL_SECONDS = 0.05  # Ctrl-C is seen between two.
_MEETING = np.dtype([("entry", np.int64), ("source_at", np.int64), ("first", np.int64), ("stop", np.int64)])


class _Shapes(NamedTuple):
    source: Array
    target: Array


class _Scratch(NamedTuple):
    blanks: Array  # A tile of "no pair".
    meetings: Array
    best_pairs: Array  # Per entry, of those that this thread has seen.


@helper
def _list_meetings(entries: Entries, span: Any, shapes: _Shapes, row: int, run: Any, meetings: Any) -> int:
    """The entries that reach a run of a row of the target: from where, and to which of its columns."""
    rank, count = len(shapes.source), 0
    source, target = at(shapes.source, 0), at(shapes.target, 0)
    for entry in range(span[0], span[1]):
        shift = at(entries.shifts, entry * rank)
        first, stop = larger(run[0], shift[rank - 1]), smaller(run[1], source[rank - 1] + shift[rank - 1])
        source_at, stride = -shift[rank - 1], source[rank - 1]
        rest = row
        for axis in range(rank - 2, -1, -1):
            rest, place = divide(rest, target[axis])
            place -= shift[axis]
            stop = stop if 0 <= place < source[axis] else first
            source_at, stride = source_at + place * stride, stride * source[axis]
        meeting = record(meetings, count)
        meeting.entry, meeting.source_at, meeting.first, meeting.stop = entry, source_at, first, stop
        count += first < stop
    return count


@helper
def _common_columns(group: Any, left: int, right: int) -> tuple[int, int]:
    """Those that every meeting of the group reaches."""
    table, first, stop = group
    for number in range(first, stop):
        left, right = larger(left, record(table, number).first), smaller(right, record(table, number).stop)
    return left, right


@helper
def _absorb_whole(best: Any, source: Any, weights: Any, group: Any, plus: bool) -> Any:
    """With a constant `plus`, the loop has no branch, and AVX2's 16 registers are enough for it."""
    table, first, stop = group
    for number in range(first, stop):
        meeting = record(table, number)
        partners = load_registers(source, meeting.source_at, register_lanes(source))
        best = maximum(best, combine(plus, weights[meeting.entry], partners))
    return best


@helper
def _absorb_at_an_edge(
    best: Any, blank: Any, x: int, source: Any, weights: Any, group: Any, plus: bool
) -> Any:
    """Only a meeting that ends within the tile takes masked loads, which are slow."""
    table, first, stop = group
    lanes = register_lanes(source)
    for number in range(first, stop):
        meeting = record(table, number)
        start = at(source, meeting.source_at + x)
        if meeting.first <= x and x + ROWS * lanes <= meeting.stop:
            partners = load_registers(start, 0, lanes)
        elif meeting.first < x + ROWS * lanes and x < meeting.stop:
            partners = load_within(blank, start, meeting.first - x, meeting.stop - x)
        else:
            continue
        best = maximum(best, combine(plus, weights[meeting.entry], partners))
    return best


@helper
def _fold_group(
    target: Any, run: Any, source: Any, weights: Any, group: Any, blanks: Any, plus: bool
) -> None:
    x, right = run
    lanes = register_lanes(source)
    joins = group[1] > 0  # An earlier group has written the target.
    common = _common_columns(group, x, right)
    while x < right:
        if common[0] <= x and x + ROWS * lanes <= common[1]:
            best = load_registers(at(target, x) if joins else blanks, 0, lanes)
            if plus:
                store(target, x, lanes, _absorb_whole(best, at(source, x), weights, group, True))
            else:
                store(target, x, lanes, _absorb_whole(best, at(source, x), weights, group, False))
        else:
            blank = load_registers(blanks, 0, lanes)
            best = load_within(blank, at(target, x), 0, right - x) if joins else blank
            best = _absorb_at_an_edge(best, blank, x, source, weights, group, plus)
            if x + ROWS * lanes <= right:
                store(target, x, lanes, best)
            else:
                store_first(at(target, x), best, right - x)
        x += ROWS * lanes


@helper
def _best_of_run(source: Any, partner: Any, first: int, stop: int, blanks: Any, plus: bool) -> Any:
    lanes, x = register_lanes(source), first
    best = blank = load_registers(blanks, 0, lanes)
    while x + ROWS * lanes <= stop:
        best = maximum(
            best, combine(plus, load_registers(source, x, lanes), load_registers(partner, x, lanes))
        )
        x += ROWS * lanes
    if x < stop:
        tail = load_within(blank, at(source, x), 0, stop - x)
        best = maximum(best, combine(plus, tail, load_within(blank, at(partner, x), 0, stop - x)))
    return greatest(best)


@helper
def _pair_run(source: Any, partner: Any, count: int, first_entry: int, scratch: _Scratch, plus: bool) -> None:
    """Each listed meeting's part of the source, which is still in L1, with a row of the partner."""
    for number in range(count):
        meeting = record(scratch.meetings, number)
        shifted = at(source, meeting.source_at)
        best = _best_of_run(shifted, partner, meeting.first, meeting.stop, at(scratch.blanks, 0), plus)
        slot = at(scratch.best_pairs, meeting.entry - first_entry)
        slot[0] = larger(slot[0], best)


@deferred_kernel
def fold_runs(
    source: Array,
    states: Array,
    partners: Array,
    shapes: _Shapes,
    entries: Entries,
    plus: bool,
    share: Any,
    scratch: _Scratch,
) -> None:
    """Take the factors from share[0] to share[1], each over the runs from share[2] to share[3]."""
    width, size = shapes.target[len(shapes.target) - 1], states.shape[1]
    weights, table, blanks = at(entries.weights, 0), at(scratch.meetings, 0), at(scratch.blanks, 0)
    for factor in range(share[0], share[1]):
        origin = at(states, divide(factor - 1, len(states))[1] * size) if factor else at(source, 0)
        factor_shapes = _Shapes(shapes.target if factor else shapes.source, shapes.target)
        span = at(entries.starts, factor)[0], at(entries.starts, factor)[1]
        for number in range(share[2], share[3]):
            row, run = divide(number, parts(width, _RUN))
            left, right = run * _RUN, smaller(width, (run + 1) * _RUN)
            target = at(states, divide(factor, len(states))[1] * size + row * width)
            count = _list_meetings(entries, span, factor_shapes, row, (left, right), table)
            for first in range(0, larger(count, 1), _GROUP):
                group = table, first, smaller(count, first + _GROUP)
                _fold_group(target, (left, right), origin, weights, group, blanks, plus)
            if len(partners):
                partner = at(partners, (len(partners) - 1 - factor) * size + row * width)
                _pair_run(origin, partner, count, at(entries.starts, 0)[0], scratch, plus)


def _runs(shape: Shape) -> int:
    return math.prod(shape[:-1]) * -(-shape[-1] // _RUN)


def fold_sparse(
    source: Array, states: Array, entries: Entries, plus: bool, partners: Array | None = None
) -> Array | None:
    shape, counts, no_pair = states.shape[1:], np.diff(entries.starts), nothing(source.dtype, plus)
    flat_states = states.reshape(len(states), -1)
    flat_partners = flat_states[:0] if partners is None else partners.reshape(len(partners), -1)
    shapes = _Shapes(np.array(source.shape), np.array(shape))
    arguments = as_input(source), flat_states, flat_partners, shapes, entries, plus
    runs, pass_seconds = _runs(shape), states[0].nbytes * _BYTE_SECONDS
    blanks = np.full(ROWS * REGISTER_BYTES // source.dtype.itemsize, no_pair)
    most = int(counts.max())
    paired_entries = 0 if partners is None else counts.sum()
    scratch_by_thread: dict[int, _Scratch] = {}

    def fold(first_factor: int, stop_factor: int, first: int, stop: int) -> None:
        thread = threading.get_ident()
        if thread not in scratch_by_thread:
            meetings = np.empty(most + 1, _MEETING)
            scratch_by_thread[thread] = _Scratch(blanks, meetings, np.full(paired_entries, no_pair))
        fold_runs(*arguments, (first_factor, stop_factor, first, stop), scratch_by_thread[thread])

    seconds = (most + 2) * pass_seconds
    if seconds > _WORTH_MEETING_SECONDS:
        for factor, count in enumerate(counts.tolist()):
            run_ranges(partial(fold, factor, factor + 1), runs, (count + 2) * pass_seconds)
    else:
        step = int(_LONGEST_CALL_SECONDS / seconds)
        for factor in range(0, len(counts), step):
            fold(factor, min(factor + step, len(counts)), 0, runs)
    if partners is None:
        return None
    return np.max([scratch.best_pairs for scratch in scratch_by_thread.values()], axis=0)
