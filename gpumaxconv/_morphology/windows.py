"""The best over each window of a box of outputs."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend, ShiftKernels
from gpumaxconv._backends.tables.taps import SUMS
from gpumaxconv._core.arrays import canonical, namespace, reduce
from gpumaxconv._core.budget import Budget
from gpumaxconv._core.encoding import nothing
from gpumaxconv._core.frame import make_frame
from gpumaxconv._core.problem import Objective, Problem, internal_call
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.run import execute
from gpumaxconv._engine.validation import extremes_of
from gpumaxconv._methods import chords
from gpumaxconv._morphology.arithmetic import UNBOUNDED, wrapped_to_byte
from gpumaxconv._morphology.boundary import Patch, Reader, padded, tap
from gpumaxconv._morphology.element import Element, Unrounded
from gpumaxconv._morphology.fused import filter_fused, is_fused


class FoundNaN(Exception):
    pass


class Image(NamedTuple):
    """The input, or a stage's result."""

    read: Reader  # It gives `dtype`.
    dtype: np.dtype[Any]  # It may be wider than `accumulator`, so that nothing wraps.
    accumulator: np.dtype[Any]  # The type whose arithmetic is followed.
    backend: Backend
    budget: Budget  # For each convolution.
    omits_nan: bool
    read_mask: Reader | None = None  # Of the entries that may change.


def _number(value: Any, dtype: np.dtype[Any]) -> Any:
    if dtype == UNBOUNDED:
        return int(value) if math.isfinite(value) else float(value)
    return dtype.type(value)


def _check_for_nan(values: Array) -> None:
    if values.dtype.kind == "f" and reduce("any", namespace(values).isnan(values)):
        raise FoundNaN


def _taps(element: Element) -> list[Shape]:
    return list(map(tuple, np.argwhere(element.footprint).tolist()))


def _tap_by_tap(patch: Patch, element: Element) -> Array:
    xp, dtype = namespace(patch.values), patch.values.dtype
    better = xp.maximum if element.greatest else xp.minimum
    _check_for_nan(patch.values)
    if patch.fill != patch.fill:
        raise FoundNaN
    out = None
    for position in _taps(element):
        values = tap(patch, position)
        if element.weights is not None:
            values = values + _number(element.weights[position], dtype)
        out = values.copy() if out is None else better(out, values, out=out)
    return canonical(out)


def flat(patch: Patch, element: Element, backend: ShiftKernels) -> Array:
    if element.has_few_taps:
        return _tap_by_tap(patch, element)
    if patch.out_shape == element.shape:
        passes = element.whole_passes(backend.filter_side)
    else:
        job = element.flat_filter(patch.values.shape, patch.out_shape, patch.margins)
        passes = chords.plan_passes(job, backend.filter_side)
    out, has_nan = chords.run_passes(passes, patch.values, patch.fill, backend)
    if out.dtype.kind == "f" and has_nan:
        raise FoundNaN
    return out.reshape(patch.out_shape)


def anywhere(mask: Patch, element: Element, footprint: Array | None, backend: Backend) -> Array:
    """Whether this footprint, or the whole box if it is None, holds a true entry."""
    return flat(mask, element.as_mask_filter(footprint), backend)


def _max_plus(block: Array, footprint: Array, weights: Array, image: Image) -> Array:
    backend = image.backend
    kernel = np.where(footprint, weights.astype(block.dtype), nothing(block.dtype, plus=True))
    kernel = np.ascontiguousarray(np.flip(kernel))
    frame = make_frame(block.shape, kernel.shape, "valid", None)
    problem = Problem(block, backend.take(kernel), frame, Objective(plus=True))
    return backend.take(execute(internal_call(problem, image.budget), backend).values)


def _convolved(patch: Patch, element: Element, weights: Array, image: Image) -> Array:
    """On floats or int64. The engine only maximises, so an erosion is negated."""
    backend = image.backend
    xp, sign = backend.xp, 1 if element.greatest else -1
    block = padded(patch, element.span)
    if not element.greatest:
        xp.negative(block, out=block)
    weights = sign * weights
    footprint = element.footprint & (weights > -np.inf)
    extremes = extremes_of([block])[0] if block.dtype.kind == "f" else ()
    if any(map(math.isnan, extremes)):
        raise FoundNaN
    if not footprint.any():
        return xp.full(patch.out_shape, -sign * np.inf, block.dtype)
    if (weights[footprint] == np.inf).any():
        return xp.full(patch.out_shape, sign * np.inf, block.dtype)
    # The engine has no number for the infinity that wins, so that is put in afterwards.
    has_winning_infinity = np.inf in extremes
    if has_winning_infinity:
        xp.copyto(block, -np.inf, where=block == np.inf)
    out = _max_plus(block, footprint, weights, image)
    if has_winning_infinity:
        infinite = patch._replace(values=patch.values == sign * np.inf, fill=patch.fill == sign * np.inf)
        xp.copyto(out, np.inf, where=anywhere(infinite, element, footprint, backend))
    return out if element.greatest else xp.subtract(0, out, out=out)


def _on_bytes(patch: Patch, element: Element, weights: Array) -> Array:
    """For a boolean result, SciPy adds a structure to the bytes, which wrap, as its tests expect."""
    xp = namespace(patch.values)
    better = xp.maximum if element.greatest else xp.minimum
    first, *others = _taps(element)
    out = tap(patch, first).astype("float64") + float(weights[first])
    for position in others:
        weight = np.uint8(wrapped_to_byte(weights[position]))
        better(out, tap(patch, position) + weight, out=out)
    return out.astype("int64").astype("uint8").astype(patch.values.dtype)


def _unrounded_sums(patch: Patch, unrounded: Unrounded, image: Image) -> Array:
    """Of one tap, rounded afterwards: to the nearest float, or toward zero."""
    xp, values = namespace(patch.values), tap(patch, unrounded.position)
    if image.dtype.kind != "f" and not unrounded.is_widened:
        floors = values + math.floor(unrounded.weight)
        return xp.where(floors < 0, floors + 1, floors)
    sums = values.astype("float64") + unrounded.weight
    if unrounded.is_widened:
        return sums
    return (sums if image.accumulator.kind == "f" else xp.trunc(sums)).astype(image.dtype)


def _best(patch: Patch, element: Element, image: Image) -> Array:
    weights, xp = element.weights, image.backend.xp
    if weights is None or element.footprint is None:
        return flat(patch, element, image.backend)
    if image.accumulator.kind == "b":
        return _on_bytes(patch, element, weights)
    if image.accumulator.kind == "f" and is_fused(element, patch.out_shape, image.dtype, image.backend):
        sums, has_nan = filter_fused(patch, element, SUMS, image.backend)
        if has_nan:
            raise FoundNaN
        return sums
    if not element.footprint.any():
        _check_for_nan(patch.values)
        out = None
    elif image.dtype == UNBOUNDED or (element.has_few_taps and (abs(weights) < np.inf).all()):
        out = _tap_by_tap(patch, element)
    else:
        out = _convolved(patch, element, weights, image)
    if element.unrounded is None:
        return out
    sums = _unrounded_sums(patch, element.unrounded, image)
    better = xp.maximum if element.greatest else xp.minimum
    return sums if out is None else better(out.astype(sums.dtype, copy=False), sums, out=sums)


def _best_without_nan(patch: Patch, element: Element, image: Image) -> Array:
    xp, worst = image.backend.xp, image.dtype.type(-np.inf if element.greatest else np.inf)
    is_number = patch._replace(values=~xp.isnan(patch.values), fill=not math.isnan(patch.fill))
    values = xp.where(is_number.values, patch.values, worst)
    out = _best(patch._replace(values=values, fill=patch.fill if is_number.fill else worst), element, image)
    footprint = element.footprint
    if footprint is not None and element.unrounded is not None:
        footprint = footprint.copy()
        footprint[element.unrounded.position] = True
    xp.copyto(out, np.nan, where=~anywhere(is_number, element, footprint, image.backend))
    return out


def filtered(image: Image, element: Element, box: Box) -> Array:
    """A new array of the image's dtype, or of float64 if the element is widened."""
    patch = element.boundary.patch(image.read, box, _number(element.cval, image.dtype))
    try:
        return _best(patch, element, image)
    except FoundNaN:
        if not image.omits_nan:
            raise
    return _best_without_nan(patch, element, image)
