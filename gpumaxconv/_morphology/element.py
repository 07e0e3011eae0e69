"""A structuring element, placed on an image of a given shape."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.tables.shifts import FlatFilter, Step, table_shape
from gpumaxconv._core.arrays import on_axis
from gpumaxconv._core.forks import cached_property
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods import chords
from gpumaxconv._morphology.boundary import Boundary, make_margin, period

_TAP_COPIES = 2  # A tap that is taken on its own costs about this many copies of the image.


class Unrounded(NamedTuple):
    """A tap whose weight is added in float64. See `arithmetic.with_scipys_rounding`."""

    position: Shape
    weight: float
    is_widened: bool  # The result keeps more digits than the image has, so the sum is not rounded either.


@dataclass(frozen=True, eq=False)
class Element:
    """out[x] is the best, over the footprint's p, of the extended image at x + first + p, plus a weight.

    The window's box holds x itself, although the footprint need not.
    """

    greatest: bool  # Or else the least is best.
    shape: Shape  # The image's.
    first: Shape
    span: Shape
    modes: tuple[str, ...]
    cval: Any  # A Python number.
    footprint: Array = None  # None for a box.
    weights: Array = None  # float64, or Python integers that it cannot hold. None if it is flat.
    unrounded: Unrounded | None = None

    @cached_property
    def boundary(self) -> Boundary:
        margins = tuple(map(make_margin, self.shape, self.first, self.span, self.modes))
        return Boundary(self.shape, self.span, margins, self.modes)

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        if self.footprint is None:
            return chords.box_steps(self.span)
        return chords.footprint_steps(self.footprint)

    @cached_property
    def _passes_by_side(self) -> dict[int, tuple[FlatFilter, ...]]:
        return {}

    def whole_passes(self, side: int) -> tuple[FlatFilter, ...]:
        """Of a flat element over the whole image. They are kept, so that a back end can keep their tables."""
        if side not in self._passes_by_side:
            whole = self.flat_filter(self.shape, self.shape, self.boundary.margins)
            self._passes_by_side[side] = chords.plan_passes(whole, side)
        return self._passes_by_side[side]

    def flat_filter(self, shape: Shape, out_shape: Shape, margins: Any) -> FlatFilter:
        return FlatFilter(
            shape, out_shape, self.steps, self.span, margins, self.greatest, self.footprint is None
        )

    @cached_property
    def reads_cval(self) -> bool:
        return any(
            mode == "constant" and width > 1 for mode, width in zip(self.modes, self.span, strict=True)
        )

    @cached_property
    def is_empty(self) -> bool:
        return self.footprint is not None and not self.footprint.any()

    @property
    def holds_origin(self) -> bool:
        return self.footprint is None or bool(self.footprint[tuple(-first for first in self.first)])

    @cached_property
    def has_few_taps(self) -> bool:
        """Whether taking each tap on its own is quicker than padding the image, as it is in high ranks."""
        if self.footprint is None:
            return False
        growth = math.prod(table_shape(self.shape, self.span)) / math.prod(self.shape)
        return bool(_TAP_COPIES * np.count_nonzero(self.footprint) < growth)

    def transposed(self, order: Shape) -> "Element":
        """The same filter on the transposed image."""

        def turned(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(values[axis] for axis in order)

        footprint, weights = (
            None if x is None else x.transpose(order) for x in (self.footprint, self.weights)
        )
        unrounded = self.unrounded and self.unrounded._replace(position=turned(self.unrounded.position))
        shape, first, span, modes = map(turned, (self.shape, self.first, self.span, self.modes))
        return Element(self.greatest, shape, first, span, modes, self.cval, footprint, weights, unrounded)

    def as_mask_filter(self, footprint: Array | None) -> "Element":
        """On a mask, it finds whether a window holds a true entry."""
        return replace(self, greatest=True, footprint=footprint, weights=None, unrounded=None)


def _equivalent_offsets(offsets: Array, length: int, mode: str) -> Array:
    """Short ones that read the same entries from every position."""
    if mode == "constant":
        return np.clip(offsets, -length, length)
    if (repeat := period(length, mode)) is None:
        return np.clip(offsets, 1 - length, length - 1)
    if len(offsets) <= repeat:
        return offsets
    return (offsets + repeat // 2) % repeat - repeat // 2


def _fold_box_axis(first: int, span: int, length: int, mode: str) -> tuple[int, int, str]:
    last = first + span - 1
    if mode == "constant":
        first, last = max(first, -length), min(last, length)
        return first, last - first + 1, mode
    reaches_both_ends = min(-first, last) >= length - 1
    if reaches_both_ends or span >= (period(length, mode) or math.inf):
        return -(length // 2), length, "wrap"  # The shortest window that holds the whole axis.
    if mode == "nearest":
        first, last = max(first, 1 - length), min(last, length - 1)
    return first, last - first + 1, mode


def _merge_along(heights: Array, axis: int, places: Array) -> Array:
    """The highest of the slices that go to each place."""
    shape = list(heights.shape)
    shape[axis] = int(places.max()) + 1
    merged = np.full(shape, -np.inf, heights.dtype)
    for source, place in enumerate(places.tolist()):
        target = merged[on_axis(axis, slice(place, place + 1))]
        np.maximum(target, heights[on_axis(axis, slice(source, source + 1))], out=target)
    return merged


def _merge_outside_taps(heights: Array, first: list[int], element: Element) -> tuple[Array, list[int]]:
    """Under "constant", one tap stands for all those that never meet the image. With the new `first`."""
    shape = element.shape
    inside = tuple(slice(max(0, 1 - n - low), n - low) for low, n in zip(first, shape, strict=True))
    outside = heights.copy()
    outside[inside] = -np.inf
    highest = outside.max()
    first = [low + part.start for low, part in zip(first, inside, strict=True)]
    heights = heights[inside]
    if highest == -np.inf:
        return heights, first
    # That tap lies a whole axis away, so the shortest grows the window least. A batch axis has no `cval`.
    constant_axes = [axis for axis, mode in enumerate(element.modes) if mode == "constant"]
    axis = min(constant_axes, key=shape.__getitem__)
    grown = list(heights.shape)
    grown[axis] = shape[axis] - first[axis] + 1
    merged = np.full(grown, -np.inf, heights.dtype)
    merged[on_axis(axis, slice(heights.shape[axis]))] = heights
    merged.flat[-1] = highest
    return merged, first


def _fold_footprint(element: Element) -> Element:
    sign = 1 if element.greatest else -1
    weights = np.float32(0) if element.weights is None else sign * element.weights
    heights = np.where(element.footprint, weights, -np.inf)
    if (heights == -np.inf).all():
        return element
    first, position = [], []
    unrounded = element.unrounded
    for axis, (length, mode) in enumerate(zip(element.shape, element.modes, strict=True)):
        offsets = _equivalent_offsets(element.first[axis] + np.arange(element.span[axis]), length, mode)
        first.append(int(offsets.min()))
        if unrounded is not None:
            position.append(int(offsets[unrounded.position[axis]]) - first[axis])
        heights = _merge_along(heights, axis, offsets - first[axis])
    if element.reads_cval and element.unrounded is None:
        heights, first = _merge_outside_taps(heights, first, element)
    footprint = heights > -np.inf
    return replace(
        element,
        first=tuple(first),
        span=heights.shape,
        footprint=footprint,
        weights=None if element.weights is None else sign * np.where(footprint, heights, 0),
        unrounded=None if unrounded is None else unrounded._replace(position=tuple(position)),
    )


def folded(element: Element) -> Element:
    """The same filter, with a window that goes no further beyond an axis than it has to."""
    if all(map(int.__le__, element.span, element.shape)):
        return element
    if element.footprint is not None:
        return _fold_footprint(element)
    axes = map(_fold_box_axis, element.first, element.span, element.shape, element.modes)
    first, span, modes = zip(*axes, strict=True)
    return replace(element, first=first, span=span, modes=modes)
