"""Flat and sparse operands in plain NumPy. See ../tables/shifts.py."""

import itertools
import math
from typing import Any

import numpy as np

from gpumaxconv._backends.tables.shifts import (
    Entries,
    FlatFilter,
    choose_tile,
    filter_in_passes,
    overlap,
    table_shape,
    window_sources,
)
from gpumaxconv._core.encoding import nothing, pair
from gpumaxconv._core.types import Array, Box, Shape

_TABLE_ENTRIES = 1 << 15


def filter_bytes(shape: Shape, span: Shape, itemsize: int) -> int:
    table = table_shape(choose_tile(shape, span, _TABLE_ENTRIES, 0), span)
    return (4 * itemsize + 1) * math.prod(table) + 24 * sum(table)


def filter_flat(job: FlatFilter, image: Array, out: Array, fill: Any) -> bool:
    best, has_nan = np.maximum if job.greatest else np.minimum, False

    def load(box: Box, table: Array) -> None:
        nonlocal has_nan
        sources = window_sources(job.margins, box, job.span, image.shape)
        table[...] = image[np.ix_(*sources)]
        for axis, positions in enumerate(sources):
            table[(slice(None),) * axis + (positions < 0,)] = fill
        has_nan = has_nan or (table.dtype.kind == "f" and bool(np.isnan(table).any()))

    def fold(target: Array, source: Array, offsets: Array, joins: bool) -> None:
        for number, offset in enumerate(offsets.tolist()):
            shifted = source[offset : offset + len(target)]
            best(target if joins or number else shifted, shifted, out=target)

    filter_in_passes(job, out, choose_tile(out.shape, job.span, _TABLE_ENTRIES, 0), np, load, fold)
    return has_nan


def fold_sparse(source: Array, states: Array, entries: Entries, plus: bool) -> None:
    for factor, (first, stop) in enumerate(itertools.pairwise(entries.starts.tolist())):
        target = states[factor % len(states)]
        target.fill(nothing(target.dtype, plus))
        for shift, weight in zip(
            entries.shifts[first:stop].tolist(), entries.weights[first:stop], strict=True
        ):
            if meeting := overlap(source.shape, target.shape, shift):
                view = target[meeting[1]]
                np.maximum(view, pair(source[meeting[0]], weight, plus), out=view)
        source = target
