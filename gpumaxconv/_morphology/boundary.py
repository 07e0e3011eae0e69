"""How an image goes on beyond its edges, and the part of it that a box of outputs reads."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpumaxconv._backends.tables.shifts import FILL, NO_MARGIN, Margin
from gpumaxconv._core.arrays import namespace, on_axis
from gpumaxconv._core.frame import box_shape
from gpumaxconv._core.types import Array, Box, Shape

# SciPy's names, and the mode that each stands for.
MODES = {
    "reflect": "reflect",
    "constant": "constant",
    "nearest": "nearest",
    "mirror": "mirror",
    "wrap": "wrap",
    "grid-mirror": "reflect",
    "grid-constant": "constant",
    "grid-wrap": "wrap",
}
Reader: TypeAlias = Callable[[Box], Array]


def period(length: int, mode: str) -> int | None:
    """After how many entries the extended axis repeats, if it does."""
    if mode == "constant":
        return None
    if length == 1:
        return 1
    # "mirror" turns at the centre of the last pixel, and "reflect" at its edge.
    return {"wrap": length, "mirror": 2 * length - 2, "reflect": 2 * length}.get(mode)


def _sources(positions: Array, length: int, mode: str) -> Array:
    """The image's positions that stand in for these, which lie outside it."""
    if mode == "constant":
        return np.full(len(positions), FILL)
    if (repeat := period(length, mode)) is None:
        return np.clip(positions, 0, length - 1)
    folded = positions % repeat
    turned = repeat - folded if mode == "mirror" else repeat - 1 - folded
    return np.where(folded < length, folded, turned)


@lru_cache(maxsize=32)
def make_margin(length: int, first: int, span: int, mode: str) -> Margin:
    """For windows of this span, of which the first starts at `first`."""
    before = _sources(np.arange(first, 0), length, mode)
    after = _sources(np.arange(length, length + first + span - 1), length, mode)
    return Margin(first, before, after)


class Patch(NamedTuple):
    """The entries that a box of outputs reads. They may be the user's own, and are never written to."""

    values: Array
    margins: tuple[Margin, ...]  # In the positions of `values`.
    fill: Any
    out_shape: Shape


def _wrapped_runs(first: int, stop: int, length: int) -> list[slice]:
    turns = range(first // length, (stop - 1) // length + 1)
    return [slice(max(first - turn * length, 0), min(stop - turn * length, length)) for turn in turns]


def _axis_patch(part: slice, length: int, span: int, margin: Margin, mode: str) -> tuple[list[slice], Margin]:
    """The runs of an axis that some outputs read, and their margin once the runs are laid end to end."""
    if part.stop - part.start == length:
        return [part], margin
    first = margin.first + part.start
    stop = margin.first + part.stop + span - 1
    if mode == "wrap":
        return _wrapped_runs(first, stop, length), NO_MARGIN
    before = margin.before[first:] if first < 0 else NO_MARGIN.before
    after = margin.after[: max(stop - length, 0)]
    outside = np.concatenate([before, after])
    reached = np.concatenate([outside[outside != FILL], [max(first, 0), min(stop, length) - 1]])
    low, high = int(reached.min()), int(reached.max()) + 1
    after = np.where(after == FILL, FILL, after - low)
    return [slice(low, high)], Margin(first - low, before, after)


def _read_runs(read: Reader, runs: list[list[slice]], box: Box = ()) -> Array:
    axis = len(box)
    if axis == len(runs):
        return read(box)
    parts = [_read_runs(read, runs, (*box, run)) for run in runs[axis]]
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts, axis)


class Boundary(NamedTuple):
    shape: Shape  # The image's.
    span: Shape  # The windows'.
    margins: tuple[Margin, ...]
    modes: tuple[str, ...]

    def patch(self, read: Reader, box: Box, fill: Any) -> Patch:
        out_shape = box_shape(box)
        if out_shape == self.shape:
            return Patch(read(box), self.margins, fill, out_shape)
        runs, margins = zip(*map(_axis_patch, box, *self), strict=True)
        return Patch(_read_runs(read, list(runs)), margins, fill, out_shape)


def padded(patch: Patch, span: Shape) -> Array:
    """A new array that holds every window, so that output x's starts at x."""
    values, margins = patch.values, patch.margins
    xp = namespace(values)
    starts = [len(margin.before) for margin in margins]
    inner = tuple(slice(start, start + length) for start, length in zip(starts, values.shape, strict=True))
    shape = [part.stop + len(margin.after) for part, margin in zip(inner, margins, strict=True)]
    block = xp.empty(shape, values.dtype)
    block[inner] = values
    for axis, (part, margin) in enumerate(zip(inner, margins, strict=True)):
        # The earlier axes have their margins by now, and the later ones do not.
        rows = block[(*[slice(None)] * (axis + 1), *inner[axis + 1 :])]
        for side, sources in (slice(part.start), margin.before), (slice(part.stop, None), margin.after):
            if len(sources) and sources[0] == FILL:
                rows[on_axis(axis, side)] = patch.fill
            elif len(sources):
                rows[on_axis(axis, side)] = rows[on_axis(axis, xp.asarray(sources + part.start))]
    corners = [start + margin.first for start, margin in zip(starts, margins, strict=True)]
    axes = zip(corners, patch.out_shape, span, strict=True)
    windows = tuple(slice(corner, corner + count + width - 1) for corner, count, width in axes)
    return xp.ascontiguousarray(block[windows])


def tap(patch: Patch, position: Shape) -> Array:
    """The entry at this position of each output's window. It may be a view."""
    values = patch.values
    xp = namespace(values)
    filled = []
    for axis, (margin, offset, count) in enumerate(
        zip(patch.margins, position, patch.out_shape, strict=True)
    ):
        first, length = margin.first + offset, values.shape[axis]
        if first >= 0 and first + count <= length:
            values = values[on_axis(axis, slice(first, first + count))]
            continue
        sources = margin.sources(slice(offset, offset + count), 1, length)
        values = values.take(xp.asarray(np.maximum(sources, 0)), axis)
        if len(outside := np.flatnonzero(sources == FILL)):
            filled.append(on_axis(axis, slice(int(outside[0]), int(outside[-1]) + 1)))
    for box in filled:
        values[box] = patch.fill
    return values
