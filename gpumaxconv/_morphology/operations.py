"""Each operation as a function from a box of outputs to their values, so that any of them runs in blocks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.shifts import FlatFilter, window_sources
from gpumaxconv._core.frame import box_shape
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._methods import chords
from gpumaxconv._morphology.arithmetic import converted, signed_sum
from gpumaxconv._morphology.boundary import extended
from gpumaxconv._morphology.element import Element
from gpumaxconv._morphology.windows import FoundNaN, best_in_windows

Reader: TypeAlias = Callable[[Box], Array]


class Image(NamedTuple):
    """The input, or a stage's result, which may be wider than `dtype` so that it cannot wrap."""

    read: Reader
    shape: Shape
    dtype: np.dtype[Any]  # The input's.
    backend: Backend
    omits_nan: bool


class Operation(NamedTuple):
    elements: tuple[Element, ...]
    evaluate: Callable[[Image, Box, np.dtype[Any]], Array]  # Gives that dtype.


def _fill(element: Element, dtype: np.dtype[Any], out_dtype: np.dtype[Any]) -> Any:
    """`cval` in the image's dtype, or as a float if that cannot stand for it."""
    cval, is_box = element.cval, element.footprint is None
    if not any(
        len(side) and side[0] < 0 for margin in element.margins for side in (margin.before, margin.after)
    ):
        return dtype.type(0)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            short = dtype.type(cval)
        return (
            np.float64(cval)
            if is_box and out_dtype.itemsize > dtype.itemsize and float(short) != cval
            else short
        )
    least, greatest = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    never_wins = cval < least if element.greatest else cval > greatest
    if never_wins and element.weights is None and element.holds_origin:
        return dtype.type(least if element.greatest else greatest)
    whole = cval if (is_box and out_dtype.kind == "f") or not math.isfinite(cval) else math.trunc(cval)
    return dtype.type(whole) if least <= whole <= greatest and whole == int(whole) else np.float64(whole)


def _filter_whole(values: Array, element: Element, fill: Any, backend: Backend) -> Array | None:
    """The kernel extends the image as it reads. None if it met NaN."""
    out = backend.xp.empty(values.shape, values.dtype)
    job = FlatFilter(values, out, element.steps, element.span, element.margins, fill, element.greatest)
    has_nan = chords.filter_flat(job, backend)
    return None if values.dtype.kind == "f" and has_nan else out


def filtered(image: Image, element: Element, box: Box, out_dtype: np.dtype[Any]) -> Array:
    """Not yet converted to `out_dtype`."""
    read, backend, fill = image.read, image.backend, _fill(element, image.dtype, out_dtype)
    if element.weights is None and box_shape(box) == image.shape and fill.dtype == image.dtype:
        values = backend.xp.ascontiguousarray(read(box))
        if (out := _filter_whole(values, element, fill, backend)) is not None:
            return out
        if not image.omits_nan:
            raise FoundNaN
        read = values.__getitem__
    sources = window_sources(element.margins, box, element.span, image.shape)
    block = extended(read, sources, fill, backend.xp)
    is_widened = out_dtype.kind == "f" and (
        image.dtype.kind != "f" or out_dtype.itemsize > image.dtype.itemsize
    )
    return best_in_windows(block, element, image.dtype.kind, is_widened, image.omits_nan, backend)


def _stage(image: Image, element: Element, box: Box) -> Array:
    """An intermediate result: floats are rounded to the input's dtype, and whole numbers stay wide."""
    values = filtered(image, element, box, image.dtype)
    return converted(values, image.dtype) if image.dtype.kind == "f" else values


def _then(image: Image, first: Element, second: Element, box: Box, dtype: np.dtype[Any]) -> Array:
    return filtered(image._replace(read=lambda part: _stage(image, first, part)), second, box, dtype)


def _combined(added: list[Array], subtracted: list[Array], dtype: np.dtype[Any], xp: Any) -> Array:
    if xp is not np:
        return signed_sum(added, subtracted, dtype)
    out = np.empty(added[0].shape, dtype)
    for box in slabs(out):
        out[box] = signed_sum([term[box] for term in added], [term[box] for term in subtracted], dtype)
    return out


def single(element: Element) -> Operation:
    return Operation(
        (element,), lambda image, box, dtype: converted(filtered(image, element, box, dtype), dtype)
    )


def in_sequence(first: Element, second: Element) -> Operation:
    return Operation(
        (first, second), lambda image, box, dtype: converted(_then(image, first, second, box, dtype), dtype)
    )


def tophat(first: Element, second: Element) -> Operation:
    """The input less its opening, or its closing less the input."""

    def evaluate(image: Image, box: Box, dtype: np.dtype[Any]) -> Array:
        smoothed, own = _then(image, first, second, box, dtype), image.read(box)
        if dtype.kind in "bf":
            smoothed = converted(smoothed, dtype)
        if dtype.kind == "b" == image.dtype.kind:
            return own ^ smoothed
        added, subtracted = (smoothed, own) if first.greatest else (own, smoothed)
        return _combined([added], [subtracted], dtype, image.backend.xp)

    return Operation((first, second), evaluate)


def gradient(dilation: Element, erosion: Element, laplace: bool) -> Operation:
    def evaluate(image: Image, box: Box, dtype: np.dtype[Any]) -> Array:
        high, low = _stage(image, dilation, box), filtered(image, erosion, box, dtype)
        low = converted(low, dtype) if dtype.kind == "f" else low
        terms = ([low, high], [image.read(box)] * 2) if laplace else ([high], [low])
        return _combined(*terms, dtype, image.backend.xp)

    return Operation((dilation, erosion), evaluate)
