"""The best over each window of a block that already holds its margins."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.shifts import FlatFilter, Margin
from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.encoding import INT_MAX, nothing
from gpumaxconv._core.frame import make_frame
from gpumaxconv._core.problem import Objective, Problem, internal_call
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.run import execute
from gpumaxconv._engine.validation import extremes_of
from gpumaxconv._methods import chords
from gpumaxconv._morphology.element import Element

_NO_MARGIN = Margin(0, np.empty(0, np.int64), np.empty(0, np.int64))


class FoundNaN(Exception):
    pass


def _inner_shape(block: Array, element: Element) -> Shape:
    return tuple(length - width + 1 for length, width in zip(block.shape, element.span, strict=True))


def _tap(block: Array, element: Element, position: Any) -> Box:
    return tuple(
        slice(first, first + n) for first, n in zip(position, _inner_shape(block, element), strict=True)
    )


def _flat(block: Array, element: Element, backend: Backend) -> tuple[Array, Any]:
    out = backend.xp.empty(_inner_shape(block, element), block.dtype)
    job = FlatFilter(block, out, element.steps, element.span, (_NO_MARGIN,) * block.ndim, 0, element.greatest)
    return out, chords.filter_flat(job, backend)


def anywhere(mask: Array, element: Element, backend: Backend) -> Array:
    """Whether a window's footprint holds a true entry."""
    return _flat(mask, element._replace(greatest=True), backend)[0]


def _max_plus(block: Array, footprint: Array, weights: Array, backend: Backend) -> Array:
    kernel = np.flip(np.where(footprint, weights, nothing(block.dtype, True))).astype(block.dtype, order="C")
    frame = make_frame(block.shape, kernel.shape, "valid", None)
    problem = Problem(block, backend.take(kernel), frame, Objective(plus=True))
    return backend.take(execute(internal_call(problem), backend).values)


def weighted(block: Array, element: Element, footprint: Array, weights: Array, backend: Backend) -> Array:
    """On floats or int64, with weights of the same dtype. The block is used up."""
    xp, sign = backend.xp, 1 if element.greatest else -1
    if sign < 0:
        xp.negative(block, out=block)
    weights, infinite = sign * weights, None
    if block.dtype.kind == "f":
        least, greatest = extremes_of([block])[0]
        if math.isnan(least) or math.isnan(greatest):
            raise FoundNaN
        footprint = footprint & (weights > -np.inf)
        if not footprint.any() or (weights[footprint] == np.inf).any():
            return xp.full(
                _inner_shape(block, element), sign * (np.inf if footprint.any() else -np.inf), block.dtype
            )
        if greatest == np.inf:  # The engine has no such number, and it wins wherever it is.
            infinite = anywhere(block == np.inf, element._replace(footprint=footprint), backend)
            xp.copyto(block, -np.inf, where=block == np.inf)
    out = _max_plus(block, footprint, weights, backend)
    if infinite is not None:
        xp.copyto(out, np.inf, where=infinite)
    return out if sign > 0 else xp.subtract(0, out, out=out)


def _working_dtype(block: Array, weights: Array) -> Any:
    """The narrowest in which sums of these whole numbers are exact."""
    size = 1 << 8 * block.itemsize if block.itemsize <= 2 else max(map(abs, extremes_of([block])[0]))
    size += int(np.max(abs(weights[np.isfinite(weights)]), initial=0))
    if size > INT_MAX or (size > 1 << 53 and not np.isfinite(weights).all()):
        raise OverflowError(
            "the input plus the structure does not fit in int64; pass input.astype('float64')"
        )
    return "float32" if size <= 1 << 24 else "float64" if size <= 1 << 53 else "int64"


def _on_bytes(block: Array, element: Element, footprint: Array, weights: Array, xp: Any) -> Array:
    """SciPy adds a structure to a boolean image's bytes, which wrap. Its own tests expect that."""
    best = xp.maximum if element.greatest else xp.minimum
    first, *others = map(tuple, np.argwhere(footprint).tolist())
    out = block[_tap(block, element, first)].astype("float64") + float(weights[first])
    for position in others:
        best(out, block[_tap(block, element, position)] + np.uint8(int(weights[position]) % 256), out=out)
    return out.astype("int64").astype("uint8")


def _structured(block: Array, element: Element, kind: str, is_widened: bool, backend: Backend) -> Array:
    """SciPy casts every weight but the first to the image's dtype, and adds the first in float64."""
    xp, footprint = backend.xp, element.footprint
    assert footprint is not None
    assert element.weights is not None
    exact = np.where(footprint, element.weights, 0.0)
    if kind == "b":
        return _on_bytes(block, element, footprint, exact, xp)
    with np.errstate(over="ignore"):
        weights = exact.astype(block.dtype) if kind == "f" else np.trunc(exact)
    if kind != "f":
        dtype = _working_dtype(block, weights)
        block, weights = block.astype(dtype, copy=False), weights.astype(dtype)
    first = np.unravel_index(footprint.argmax(), footprint.shape)
    if (weights[first] == exact[first] and not is_widened) or block.dtype.kind != "f":
        return weighted(block, element, footprint, weights, backend)
    others = footprint.copy()
    others[first] = False
    with np.errstate(over="ignore", invalid="ignore"):
        out = block[_tap(block, element, first)].astype("float64") + float(exact[first])
    (xp.maximum if element.greatest else xp.minimum)(
        out, weighted(block, element, others, weights, backend), out=out
    )
    return out if kind == "f" else xp.trunc(out, out=out) if not is_widened else out


def best_in_windows(
    block: Array, element: Element, kind: str, is_widened: bool, omits_nan: bool, backend: Backend
) -> Array:
    """`kind` is that of the user's image, whose whole numbers may by now be floats. The block is used up.

    `is_widened` says that the result goes to a float that has more digits than the image.
    """
    xp, missing = backend.xp, None
    if omits_nan and block.dtype.kind == "f" and reduce("any", is_nan := xp.isnan(block)):
        missing = ~anywhere(~is_nan, element, backend)
        xp.copyto(block, -np.inf if element.greatest else np.inf, where=is_nan)
    if element.weights is None:
        out, has_nan = _flat(block, element, backend)
        if block.dtype.kind == "f" and has_nan:
            raise FoundNaN
    else:
        out = _structured(block, element, kind, is_widened, backend)
    if missing is not None:
        xp.copyto(out, np.nan, where=missing)
    return out
