"""SciPy's binary morphology as operations."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.frame import box_shape, relative_to
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._morphology import iteration
from gpumaxconv._morphology.arguments import (
    parse_axes,
    parse_origins,
    take_footprint,
    window_starts,
)
from gpumaxconv._morphology.element import Element, folded
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.windows import Image

BOOL = np.dtype(bool)
_USUAL_MOST_STEPS = 50  # By then a front has mostly taken over.


@dataclass(frozen=True, eq=False)
class Iterated(Operation):
    """Each element in turn, so many times."""

    iterations: int = 1

    def reach(self, axis: int) -> tuple[int, int]:
        before, after = super().reach(axis)
        length = self.elements[0].shape[axis]
        steps = self.iterations or length
        return min(before * steps, length), min(after * steps, length)

    def needs(self, axis: int, part: slice) -> Array:
        region = self._region(axis, part)
        return np.arange(region.start, region.stop)

    def _region(self, axis: int, part: slice) -> slice:
        before, after = self.reach(axis)
        return slice(max(part.start - before, 0), min(part.stop + after, self.elements[0].shape[axis]))

    @property
    def repeats(self) -> int:
        return min(self.iterations or _USUAL_MOST_STEPS, _USUAL_MOST_STEPS)

    @property
    def extra_bytes(self) -> int:
        return iteration.entry_bytes(self.elements[0]) if self.repeats > iteration.BURST else 2

    def evaluate(self, image: Image, box: Box) -> Array:
        """The region is treated as a whole image. What its false edges spoil does not reach the box."""
        region = tuple(self._region(axis, part) for axis, part in enumerate(box))
        state, is_free = image.read(region), image.read_mask and image.read_mask(region)
        for element in self.elements:
            state = iteration.iterate(state, element, is_free, self.iterations, image.backend)
        return state if region == box else state[relative_to(box, region)]


class FilledHoles(Iterated):
    """All that the border cannot reach through the background."""

    def evaluate(self, image: Image, box: Box) -> Array:
        region = tuple(self._region(axis, part) for axis, part in enumerate(box))
        is_background = ~image.read(region)
        unreached = image.backend.xp.zeros(is_background.shape, bool)
        outside = iteration.iterate(
            unreached, self.elements[0], is_background, self.iterations, image.backend
        )
        return ~outside[relative_to(box, region)]


class HitOrMiss(Iterated):
    """An erosion by the hits, less a dilation by the misses."""

    @property
    def branches(self) -> tuple[tuple[Element, ...], ...]:
        return self.elements[:1], self.elements[1:]

    def combined(self, terms: list[Array], read_image: Callable[[], Array]) -> Array:
        hits, clashes = terms
        return hits > clashes  # A hit and no clash, in one pass.

    def evaluate(self, image: Image, box: Box) -> Array:
        region = tuple(self._region(axis, part) for axis, part in enumerate(box))
        state = image.read(region)
        terms = [iteration.iterate(state, element, None, 1, image.backend) for element in self.elements]
        return self.combined(terms, lambda: state)[relative_to(box, region)]


class Arguments(NamedTuple):
    structure: Any
    iterations: Any
    border_value: Any
    origin: Any
    axes: Any


def _cross(rank: int) -> Array:
    return np.abs(np.indices((3,) * rank) - 1).sum(axis=0) <= 1


def _take_structure(structure: Any, rank: int, name: str) -> Array:
    footprint = np.asarray(_cross(rank)) if structure is None else take_footprint(structure, name)
    if footprint.ndim != rank:
        raise RuntimeError(
            f"structure and input must have same dimensionality: {name}.ndim ({footprint.ndim}) must match "
            f"len(axes) ({rank}); name the axes to filter with axes="
        )
    if footprint.size == 0:
        raise RuntimeError(f"structure must not be empty; {name} has shape {footprint.shape}")
    return footprint


def _within_reach(element: Element) -> Element:
    """Without the taps that never meet the image, where the border changes nothing."""
    sides = zip(element.first, element.span, element.shape, strict=True)
    kept = tuple(
        slice(max(0, 1 - length - first), min(span, length - first)) for first, span, length in sides
    )
    if box_shape(kept) == element.span:
        return element
    footprint = None if element.footprint is None else element.footprint[kept]
    if footprint is not None and not footprint.any():
        return element
    first = tuple(start + part.start for start, part in zip(element.first, kept, strict=True))
    return replace(element, first=first, span=box_shape(kept), footprint=footprint)


def _make_element(
    footprint: Array, origin: Any, axes: Shape, shape: Shape, border: bool, greatest: bool, reflected: bool
) -> Element:
    origins = parse_origins(origin, len(axes))
    starts = window_starts(footprint.shape, origins, axes, len(shape), reflected)
    width_of = dict(zip(sorted(axes), footprint.shape, strict=True))
    footprint = np.flip(footprint) if reflected else footprint
    shape = tuple(max(length, 1) for length in shape) or (1,)
    span = tuple(width_of.get(axis, 1) for axis in range(len(shape)))
    first = tuple(starts.get(axis, 0) for axis in range(len(shape)))
    element = Element(greatest, shape, first, span, ("constant",) * len(shape), int(border))
    if not footprint.all():
        element = replace(element, footprint=footprint.reshape(span))
    return element if element.is_empty else folded(element if border == greatest else _within_reach(element))


def _parse_iterations(iterations: Any) -> int:
    try:
        count = operator.index(iterations)
    except TypeError:
        raise TypeError(f"iterations parameter should be an integer; got {iterations!r}") from None
    return count if count >= 1 else iteration.UNTIL_STABLE


def make_operation(dilates: tuple[bool, ...], given: Arguments, shape: Shape, is_masked: bool) -> Operation:
    """`dilates` says of each stage whether it is a dilation, or else an erosion."""
    iterations, axes = _parse_iterations(given.iterations), parse_axes(given.axes, len(shape))
    footprint = _take_structure(given.structure, len(axes), "structure")
    border = bool(given.border_value)
    elements = tuple(
        _make_element(footprint, given.origin, axes, shape, border, grows, grows) for grows in dilates
    )
    if iterations == 1 and not is_masked and footprint.any():
        return Operation(elements, BOOL, BOOL)
    return Iterated(elements, BOOL, BOOL, iterations=iterations)


def make_hole_filling(given: Arguments, shape: Shape) -> Operation:
    dilation = make_operation((True,), given, shape, is_masked=True)
    return FilledHoles(dilation.elements, BOOL, BOOL, iterations=iteration.UNTIL_STABLE)


def make_hit_or_miss(
    structures: tuple[Any, Any], origins: tuple[Any, Any], axes: Any, shape: Shape
) -> Operation:
    axes = parse_axes(axes, len(shape))
    hits = _take_structure(structures[0], len(axes), "structure1")
    misses = (
        np.asarray(~hits)
        if structures[1] is None
        else _take_structure(structures[1], len(axes), "structure2")
    )
    second_origin = origins[0] if origins[1] is None else origins[1]
    elements = (
        _make_element(hits, origins[0], axes, shape, border=False, greatest=False, reflected=False),
        _make_element(misses, second_origin, axes, shape, border=False, greatest=True, reflected=False),
    )
    return HitOrMiss(elements, BOOL, BOOL)
