"""Flat and sparse operands in plain NumPy. See ../tables/shifts.py."""

import itertools
import math
from typing import Any

import numpy as np

from gpumaxconv._backends.tables.shifts import (
    FILL,
    OPEN,
    REACHED,
    Entries,
    FlatFilter,
    Front,
    choose_tile,
    overlap,
    table_shape,
    window_sources,
)
from gpumaxconv._backends.tables.taps import Taps
from gpumaxconv._core.arrays import canonical, on_axis
from gpumaxconv._core.encoding import nothing, pair
from gpumaxconv._core.frame import boxes
from gpumaxconv._core.slabs import slab_entries
from gpumaxconv._core.types import Array, Box, Shape

_TABLE_BYTES, _ROW_ENTRIES = 1 << 18, 256
_TABLE_COPIES, _POSITION_BYTES = 4, 24


def _tile(shape: Shape, span: Shape, itemsize: int) -> Shape:
    table_bytes = min(_TABLE_BYTES, 8 * slab_entries(np))
    return choose_tile(shape, span, table_bytes // itemsize, _ROW_ENTRIES)


def filter_bytes(shape: Shape, span: Shape, itemsize: int) -> int:
    table = table_shape(_tile(shape, span, itemsize), span)
    tables_and_mask = (_TABLE_COPIES * itemsize + 1) * math.prod(table)
    return tables_and_mask + _POSITION_BYTES * sum(table)


def _load_table(job: FlatFilter, image: Array, box: Box, fill: Any) -> Array:
    """The part within the image is copied whole, since gathering takes many times as long."""
    sources = window_sources(job.margins, box, job.span, image.shape)
    inside, within_table = [], []
    for part, margin, positions, length in zip(box, job.margins, sources, image.shape, strict=True):
        corner = margin.first + part.start
        first = min(max(corner, 0), length)
        stop = max(min(corner + len(positions), length), first)
        inside.append(slice(first, stop))
        within_table.append(slice(first - corner, stop - corner) if first < stop else slice(0, 0))
    table = np.empty([len(positions) for positions in sources], image.dtype)
    table[tuple(within_table)] = image[tuple(inside)]
    for axis, (positions, part) in enumerate(zip(sources, within_table, strict=True)):
        for edge in slice(part.start), slice(part.stop, None):
            if len(positions[edge]):
                table[on_axis(axis, edge)] = image[
                    np.ix_(*sources[:axis], positions[edge], *sources[axis + 1 :])
                ]
    for axis, positions in enumerate(sources):
        table[on_axis(axis, positions < 0)] = fill
    return table


def _filter_table(job: FlatFilter, table: Array) -> Array:
    """Each step is a pass over the whole table, which shrinks as it goes."""
    best, result = np.maximum if job.greatest else np.minimum, None
    out_shape = np.subtract(table.shape, job.span) + 1
    for gathers, shifts in job.steps:
        shape = out_shape if gathers else table.shape - shifts.max(axis=0)
        first, *others = (table[tuple(map(slice, shift, shift + shape))] for shift in shifts)
        total = best(result, first, out=result) if gathers and result is not None else first.copy()
        for shifted in others:
            best(total, shifted, out=total)
        if gathers:
            result = total
        else:
            table = total
    return result


def filter_flat(job: FlatFilter, image: Array, out: Array, fill: Any) -> bool:
    has_nan = False
    for box in boxes(out.shape, _tile(out.shape, job.span, image.itemsize)):
        table = _load_table(job, image, box, fill)
        has_nan = has_nan or (table.dtype.kind == "f" and bool(np.isnan(table).any()))
        out[box] = canonical(_filter_table(job, table))
    return has_nan


def filter_taps(taps: Taps, image: Array, out: Array) -> bool:
    table = taps.sign * np.where(taps.sources == FILL, taps.fill, image.reshape(-1)[taps.sources])
    sums = table[taps.offsets[:, None] + taps.corners] + taps.sign * taps.weights[:, None]
    best = sums.max(axis=0)
    out[...] = best if taps.sign > 0 else 0.0 - best  # Negation would turn 0 into -0.
    return bool(np.isnan(table).any())


def spread(front: Front, most_steps: int, most_cells: int) -> None:
    """One step at a time."""
    first, stop, steps = front.state.tolist()
    neighbours = np.add.outer(front.queue[first:stop], front.offsets)
    reached = np.unique(neighbours[front.cells[neighbours] == OPEN])
    front.cells[reached] = REACHED
    front.queue[stop : stop + len(reached)] = reached
    front.state[:] = stop, stop + len(reached), steps + 1


def fold_sparse(
    source: Array, states: Array, entries: Entries, plus: bool, partners: Array | None = None
) -> Array | None:
    no_pair = nothing(source.dtype, plus)
    first_entry = entries.starts[0]
    best_pairs = np.full(entries.starts[-1] - first_entry, no_pair)
    for factor, (first, stop) in enumerate(itertools.pairwise(entries.starts.tolist())):
        target = states[factor % len(states)]
        target.fill(no_pair)
        for entry in range(first, stop):
            meeting = overlap(source.shape, target.shape, entries.shifts[entry].tolist())
            if meeting is None:
                continue
            shifted, reached = source[meeting[0]], target[meeting[1]]
            np.maximum(reached, pair(shifted, entries.weights[entry], plus), out=reached)
            if partners is not None:
                partner = partners[-1 - factor]  # The last factor's comes first.
                best_pairs[entry - first_entry] = pair(shifted, partner[meeting[1]], plus).max()
        source = target
    return None if partners is None else best_pairs
