"""The tables for flat and for sparse operands. Both take the best of shifted copies of an array."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.frame import box_shape, boxes, contiguous_strides, whole
from gpumaxconv._core.types import Array, Box, Shape

FILL = -1  # In a margin, it stands for the fill value.


class Entries(NamedTuple):
    """The real entries of some sparse factors, on the host."""

    starts: Array  # [factor + 1]
    shifts: Array  # [entry, axis]: output x meets the source at x - shift.
    weights: Array

    def of(self, first: int, stop: int) -> "Entries":
        return self._replace(starts=self.starts[first : stop + 1])


class Step(NamedTuple):
    """The best of these shifts of the table becomes the table, or if it `gathers`, joins the result."""

    gathers: bool
    shifts: Array  # [shift, axis], none negative.


class Margin(NamedTuple):
    """Along one axis, the image's positions that stand in for those beyond its ends, or FILL."""

    first: int  # Where the first output's window starts. It is negative if that is before the image.
    before: Array  # For positions -len(before) to -1.
    after: Array

    def sources(self, part: slice, span: int, length: int) -> Array:
        """The image's position for each one in the windows of these outputs."""
        positions = np.arange(self.first + part.start, self.first + part.stop + span - 1)
        low, high = positions < 0, positions >= length
        positions[low], positions[high] = self.before[positions[low]], self.after[positions[high] - length]
        return positions


NO_MARGIN = Margin(0, np.empty(0, np.int64), np.empty(0, np.int64))


@dataclass(frozen=True, eq=False)  # Hashed by identity, so that a back end can cache its tables.
class FlatFilter:
    """out[x] is the best of the extended image at x + p, over a footprint's p.

    It is made a tile at a time, from a *table* that starts as the part of the extended image under the tile.
    """

    shape: Shape  # The image's.
    out_shape: Shape
    steps: tuple[Step, ...]
    span: Shape  # The footprint's.
    margins: tuple[Margin, ...]
    greatest: bool  # Or else the least is best.
    is_box: bool


def window_sources(margins: tuple[Margin, ...], box: Box, span: Shape, shape: Shape) -> list[Array]:
    """Per axis, the image's position for each one in the windows of a box of outputs."""
    return [margins[axis].sources(part, span[axis], shape[axis]) for axis, part in enumerate(box)]


def table_shape(tile: Shape, span: Shape) -> Shape:
    return tuple(length + width - 1 for length, width in zip(tile, span, strict=True))


def choose_tile(shape: Shape, span: Shape, entries: int, row: int) -> Shape:
    """Halve where that adds the least halo, until a table has at most so many entries, or is mostly halo.

    Starting a row costs as much as `row` more entries in it.
    """
    tile, halos = list(shape), [width - 1 for width in span]
    halos[-1] += row
    while math.prod(table_shape(tuple(tile), span)) > entries:
        axes = [axis for axis, length in enumerate(tile) if length > max(1, span[axis] - 1)]
        if not axes:
            break
        axis = min(axes, key=lambda k: (halos[k] / (tile[k] + halos[k]), k))
        tile[axis] = -(-tile[axis] // 2)
    return tuple(tile)


def filter_in_passes(
    job: FlatFilter,
    out: Array,
    tile: Shape,
    xp: Any,
    load: Callable[[Box, Array], object],
    fold: Callable[..., object],
) -> None:
    """Run each step as a pass over a whole table.

    `load(box, table)` fills the table for a box of outputs, and `fold(target, source, offsets, joins)` takes
    the best of a flat source at these offsets, and of the target too if it `joins`.
    """
    size = math.prod(table_shape(tile, job.span))
    table, spare, result = (xp.empty(size, out.dtype) for _ in range(3))
    for box in boxes(out.shape, tile):
        shape = table_shape(box_shape(box), job.span)
        strides, live, joins = np.array(contiguous_strides(shape)), math.prod(shape), False
        load(box, table[:live].reshape(shape))
        outputs = live - int(np.subtract(job.span, 1) @ strides)
        for gathers, shifts in job.steps:
            offsets = shifts @ strides
            if gathers:
                fold(result[:outputs], table, offsets, joins)
                joins = True
            else:
                live -= int(offsets.max())
                fold(spare[:live], table, offsets, False)
                table, spare = spare, table
        out[box] = result[: math.prod(shape)].reshape(shape)[whole(box_shape(box))]


def overlap(source: Shape, target: Shape, shift: Shape) -> tuple[Box, Box] | None:
    """The boxes of the source and of the target that meet under a shift."""
    ends = [(max(0, s), min(m, n + s)) for n, m, s in zip(source, target, shift, strict=True)]
    if any(first >= stop for first, stop in ends):
        return None
    moved = tuple(slice(first - s, stop - s) for (first, stop), s in zip(ends, shift, strict=True))
    return moved, tuple(slice(*pair) for pair in ends)
