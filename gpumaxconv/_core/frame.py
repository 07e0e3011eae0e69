"""Geometry: modes, axes and blocks all reduce to a window of the full convolution."""

import itertools
import math
import operator
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from gpumaxconv._core.types import Box, Shape

MODES = ("full", "same", "valid")


def pairs_on_axis(a_length: int, b_length: int, start: int, count: int) -> int:
    """How many (i, j) have start <= i + j < start + count."""

    def below(total: int) -> int:
        corners = (total, 1), (total - a_length, -1), (total - b_length, -1), (total - a_length - b_length, 1)
        return sum(sign * side * (side + 1) // 2 for side, sign in corners if side > 0)

    return below(start + count) - below(start)


def contiguous_strides(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def box_shape(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)


def whole(shape: Shape) -> Box:
    return tuple(slice(0, length) for length in shape)


def relative_to(box: Box, outer: Box) -> Box:
    return tuple(slice(x.start - o.start, x.stop - o.start) for x, o in zip(box, outer, strict=True))


def intersection(first: Box, second: Box) -> Box | None:
    common = tuple(
        slice(max(x.start, y.start), min(x.stop, y.stop)) for x, y in zip(first, second, strict=True)
    )
    return common if min(box_shape(common)) > 0 else None


def boxes(shape: Shape, step: Shape) -> Iterator[Box]:
    """Cut `shape` into boxes of at most `step`, in C order."""
    cuts = [[slice(i, min(i + s, n)) for i in range(0, n, s)] for n, s in zip(shape, step, strict=True)]
    return itertools.product(*cuts)


def shrink_to_size(shape: Shape, size: int) -> Shape:
    """A step of at most `size` entries whose boxes are consecutive in C order."""
    strides = contiguous_strides(shape)
    return tuple(max(1, min(length, size // stride)) for length, stride in zip(shape, strides, strict=True))


class Piece(NamedTuple):
    """Part of a convolution: the boxes that it reads and writes, and its own frame."""

    a_box: Box
    b_box: Box
    out_box: Box
    frame: "Frame"
    index_offset: int


class Frame(NamedTuple):
    """Two operands of equal rank, and the window `start`, `shape` of their full convolution."""

    a_shape: Shape
    b_shape: Shape
    start: Shape
    shape: Shape
    batch: tuple[bool, ...]
    index_strides: Shape  # An entry of `a` is reported as the dot product of these with its position.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def items(self) -> int:
        return math.prod(itertools.compress(self.shape, self.batch))

    @property
    def pairs(self) -> int:
        axes = zip(self.a_shape, self.b_shape, self.start, self.shape, self.batch, strict=True)
        return math.prod(n if batch else pairs_on_axis(a, b, start, n) for a, b, start, n, batch in axes)

    def along(self, axes: list[int]) -> "Frame":
        """Keep only these axes, in this order."""
        columns: list[Any] = [tuple(column[axis] for axis in axes) for column in self]
        return Frame(*columns)

    @property
    def convolved_axes(self) -> list[int]:
        return [axis for axis, batch in enumerate(self.batch) if not batch]

    @property
    def item(self) -> "Frame":
        return _item(self) if True in self.batch else self

    def item_boxes(self) -> Iterator[tuple[Box, Box, Box]]:
        """Each batch item's box of outputs, of `a` and of `b`."""

        def within(shape: Shape, box: Box) -> Box:
            axes = zip(box, shape, self.batch, strict=True)
            return tuple(part if batch and n > 1 else slice(0, n) for part, n, batch in axes)

        step = tuple(1 if batch else n for n, batch in zip(self.shape, self.batch, strict=True))
        for box in boxes(self.shape, step):
            yield box, within(self.a_shape, box), within(self.b_shape, box)

    def piece(self, out_box: Box, a_box: Box | None = None, b_box: Box | None = None) -> Piece | None:
        """The pairs of these boxes that land in `out_box`, trimmed to fit. None if there are none."""
        a_box, b_box = a_box or whole(self.a_shape), b_box or whole(self.b_shape)
        trimmed = []
        for axis, (out, a, b) in enumerate(zip(out_box, a_box, b_box, strict=True)):
            trim = self._trim_batch if self.batch[axis] else self._trim_convolved
            parts = trim(axis, out, a, b)
            if any(part.start >= part.stop for part in parts):
                return None
            trimmed.append(parts)
        a_box, b_box, out_box = zip(*trimmed, strict=True)
        start = tuple(
            0 if batch else start + out.start - a.start - b.start
            for batch, start, (a, b, out) in zip(self.batch, self.start, trimmed, strict=True)
        )
        frame = self._replace(
            a_shape=box_shape(a_box), b_shape=box_shape(b_box), start=start, shape=box_shape(out_box)
        )
        offset = sum(part.start * stride for part, stride in zip(a_box, self.index_strides, strict=True))
        return Piece(a_box, b_box, out_box, frame, offset)

    def _trim_batch(self, axis: int, out: slice, a: slice, b: slice) -> Box:
        a_moves, b_moves = self.a_shape[axis] > 1, self.b_shape[axis] > 1
        for part in itertools.compress((a, b), (a_moves, b_moves)):
            out = slice(max(out.start, part.start), min(out.stop, part.stop))
        return out if a_moves else a, out if b_moves else b, out

    def _trim_convolved(self, axis: int, out: slice, a: slice, b: slice) -> Box:
        start = self.start[axis]
        first = max(start + out.start, a.start + b.start)
        stop = min(start + out.stop, a.stop + b.stop - 1)
        return (
            slice(max(a.start, first - b.stop + 1), min(a.stop, stop - b.start)),
            slice(max(b.start, first - a.stop + 1), min(b.stop, stop - a.start)),
            slice(first - start, stop - start),
        )


@lru_cache(maxsize=64)
def _item(frame: Frame) -> Frame:
    return frame.along(frame.convolved_axes)


def parse_axes(axes: Any) -> Shape | None:
    if axes is None:
        return None
    try:
        return tuple(map(operator.index, axes)) if hasattr(axes, "__iter__") else (operator.index(axes),)
    except TypeError:
        raise ValueError(f"axes must be None, an integer or a sequence of integers; got {axes!r}") from None


def _batch_flags(axes: Shape | None, a_shape: Shape, b_shape: Shape, first: str) -> tuple[bool, ...]:
    rank = max(len(a_shape), len(b_shape))
    if axes is None:
        if len(a_shape) != len(b_shape):
            raise ValueError(
                f"{first} has shape {a_shape} and b has shape {b_shape}: give them the same number of "
                "dimensions, or name the axes to convolve with axes="
            )
        return (False,) * max(rank, 1)
    if not axes or any(not -rank <= axis < rank for axis in axes):
        raise ValueError(f"axes must name at least one axis, each from {-rank} to {rank - 1}; got {axes}")
    convolved = {axis % rank for axis in axes}
    if len(convolved) < len(axes):
        raise ValueError(f"axes names an axis twice: {axes}; list each once")
    return tuple(axis not in convolved for axis in range(rank))


@lru_cache(maxsize=128)
def make_frame(a_shape: Shape, b_shape: Shape, mode: str, axes: Shape | None, first: str = "a") -> Frame:
    """The frame of a public call. The operands gain leading axes of length 1 to reach its rank."""
    batch = _batch_flags(axes, a_shape, b_shape, first)
    shapes = f"{first} has shape {a_shape} and b has shape {b_shape}"
    a_shape, b_shape = ((1,) * (len(batch) - len(shape)) + shape for shape in (a_shape, b_shape))
    windows, excess = [], []
    for axis, (a, b) in enumerate(zip(a_shape, b_shape, strict=True)):
        if batch[axis]:
            if a != b and 1 not in (a, b):
                raise ValueError(
                    f"{shapes}, which do not broadcast along batch axis {axis}: "
                    "make the lengths equal, or one of them 1, or add that axis to axes"
                )
            windows.append((0, max(a, b)))
            continue
        excess.append(a - b)
        by_mode = {
            "full": (0, a + b - 1),
            "same": ((b - 1) // 2, a),
            "valid": (min(a, b) - 1, abs(a - b) + 1),
        }
        windows.append(by_mode[mode])
    if mode == "valid" and min(excess) < 0 < max(excess):
        raise ValueError(
            f"{shapes}, but mode='valid' needs one to be at least as long as the other on every "
            "convolved axis; crop one, or use 'full' or 'same'"
        )
    start, shape = zip(*windows, strict=True)
    item_strides = contiguous_strides(tuple(1 if flag else n for n, flag in zip(a_shape, batch, strict=True)))
    index_strides = tuple(0 if flag else stride for stride, flag in zip(item_strides, batch, strict=True))
    return Frame(a_shape, b_shape, start, shape, batch, index_strides)
