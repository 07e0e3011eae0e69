"""The tables for flat and for sparse operands. Both take the best of shifted copies of an array."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpumaxconv._core.types import Array, Box, Shape

FILL = -1  # In a margin, it stands for the fill value.


class Entries(NamedTuple):
    """The present entries of some sparse factors, on the host."""

    starts: Array  # [factor + 1]
    shifts: Array  # [entry, axis]: output x meets the source at x - shift.
    weights: Array

    def of(self, first: int, stop: int) -> "Entries":
        return self._replace(starts=self.starts[first : stop + 1])

    def transposed(self) -> "Entries":
        """The factors that pass a message back through these: last first, and shifting the other way."""
        listed = slice(self.starts[0], self.starts[-1])
        return Entries(
            self.starts[-1] - self.starts[::-1], -self.shifts[listed][::-1], self.weights[listed][::-1].copy()
        )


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


class Program(NamedTuple):
    """A flat filter as the kernels take it."""

    axes: Array  # [axis, field]: length, count, span, tile, stride, first and edges_at.
    edges: (
        Array  # Every margin's `before` and `after`, end to end. An axis's `edges_at` lies between its two.
    )
    offsets: Array  # Of every step.
    counts: Array  # Per step, how many offsets it has; negative unless it gathers.


OPEN, REACHED, CLOSED = 0, 1, 2
FRONT_WORD = 64  # Cells, which a flood takes at once.


class Front(NamedTuple):
    """A binary dilation that visits only the cells which it has just reached."""

    cells: Array  # Flat bytes, a multiple of FRONT_WORD of them.
    queue: Array  # It has room for every open cell.
    state: Array  # The range of the queue that the last step added, and the count of steps.
    offsets: Array
    floods: bool = False  # The steps do not count, and 1 and -1 are offsets. So a row may be filled at once.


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


def make_program(job: FlatFilter, tile: Shape, strides: Shape) -> Program:
    """For tables with these strides."""
    rows, edges_at = [], 0
    for axis, margin in enumerate(job.margins):
        edges_at += len(margin.before)
        sizes = job.shape[axis], job.out_shape[axis], job.span[axis], tile[axis]
        rows.append((*sizes, strides[axis], margin.first, edges_at))
        edges_at += len(margin.after)
    return Program(
        axes=np.array(rows),
        edges=np.concatenate([side for margin in job.margins for side in (margin.before, margin.after)]),
        offsets=np.concatenate([step.shifts for step in job.steps]) @ strides,
        counts=np.array([len(step.shifts) if step.gathers else -len(step.shifts) for step in job.steps]),
    )


def overlap(source: Shape, target: Shape, shift: Shape) -> tuple[Box, Box] | None:
    """The boxes of the source and of the target that meet under a shift."""
    ends = [(max(0, s), min(m, n + s)) for n, m, s in zip(source, target, shift, strict=True)]
    if any(first >= stop for first, stop in ends):
        return None
    moved = tuple(slice(first - s, stop - s) for (first, stop), s in zip(ends, shift, strict=True))
    return moved, tuple(slice(*pair) for pair in ends)
