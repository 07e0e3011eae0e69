"""The numbers that a filter works in, and conversions and sums that raise an error where SciPy's wrap."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import namespace, reduce
from gpumaxconv._core.encoding import FLOAT32, FLOAT64, INT64, INT_MAX
from gpumaxconv._core.semiring import Extremes
from gpumaxconv._core.types import Array
from gpumaxconv._engine.validation import extremes_of
from gpumaxconv._morphology.element import Element, Unrounded

# Python's own integers, on the host. They are slow, and serve only sums that 64 bits cannot hold.
UNBOUNDED = np.dtype(object)
_BYTE = np.dtype(np.uint8)
_BYTE_VALUES = 256
# Each holds whole numbers up to this size exactly. A Laplacian sums four of them in float64.
_EXACT_RANGES = (FLOAT32, 1 << 24), (FLOAT64, 1 << 51)
_SURELY_IN_RANGE = 2.0**62  # Of int64, even for a sum that was estimated in floats.


def limits(dtype: np.dtype[Any]) -> Extremes:
    return Extremes(0, 1) if dtype.kind == "b" else Extremes(np.iinfo(dtype).min, np.iinfo(dtype).max)


def holds_exactly(dtype: np.dtype[Any], number: Any) -> bool:
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return bool(float(dtype.type(number)) == number)
    least, greatest = limits(dtype)
    return bool(least <= number <= greatest and number == math.trunc(number))


def native_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """One that the kernels have."""
    return FLOAT32 if dtype.kind == "f" and dtype.itemsize == 2 else dtype.newbyteorder("=")


def _rounded(weights: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind == "f":
        return weights.astype(np.float64).astype(dtype).astype(np.float64)
    return weights if weights.dtype == UNBOUNDED else np.trunc(weights)


def accumulator_dtype(image: np.dtype[Any], result: np.dtype[Any], element: Element) -> np.dtype[Any]:
    """The type whose arithmetic a structure is added in: the image's, unless that is boolean.

    Booleans cannot hold a weight, so they count as numbers wherever the result is a number.
    """
    if element.weights is None or image.kind != "b" or result.kind == "b":
        return image
    return FLOAT64 if result.kind == "f" else _BYTE


def wrapped_to_byte(number: Any) -> int:
    """As SciPy casts a finite number to a boolean image's type."""
    return int(number) % _BYTE_VALUES


def _cval_as_byte(cval: Any) -> int:
    """An infinity, for which C's cast has no rule, is true or false by its sign."""
    if math.isnan(cval):
        raise ValueError("cval is NaN, which a boolean image cannot hold; pass input.astype(float)")
    if math.isinf(cval):
        return 1 if cval > 0 else 0
    return wrapped_to_byte(cval)


def _boundary_value(element: Element, accumulator: np.dtype[Any], result: np.dtype[Any]) -> Any:
    """SciPy rounds `cval` to the image's type, but for a box, which takes it straight to the result's."""
    cval = element.cval
    keeps_fraction = element.footprint is None and result.kind == "f"
    if not element.reads_cval:
        return 0
    if accumulator.kind == "f":
        return float(
            np.float64(cval).astype(np.result_type(accumulator, result) if keeps_fraction else accumulator)
        )
    if accumulator.kind == "b" and element.weights is not None:
        return _cval_as_byte(cval)
    if not math.isfinite(cval) or (keeps_fraction and cval != math.trunc(cval)):
        return cval
    return math.trunc(cval)


def with_harmless_cval(element: Element, image: np.dtype[Any]) -> Element:
    """A `cval` beyond the image's integers that can never win needs no wider type."""
    if image.kind == "f" or element.weights is not None or not element.holds_origin:
        return element
    least, greatest = limits(image)
    return replace(
        element, cval=max(element.cval, least) if element.greatest else min(element.cval, greatest)
    )


def with_scipys_rounding(element: Element, accumulator: np.dtype[Any], result: np.dtype[Any]) -> Element:
    """SciPy adds the first weight in float64, and casts the others to the type of the sums."""
    element = replace(element, cval=_boundary_value(element, accumulator, result))
    if element.weights is None or element.footprint is None or accumulator.kind == "b":
        return element
    weights = _rounded(element.weights, accumulator)
    first = tuple(map(int, np.unravel_index(element.footprint.argmax(), element.span)))
    is_widened = result.kind == "f" and (accumulator.kind != "f" or result.itemsize > accumulator.itemsize)
    sums_round = accumulator.kind == "f" and is_widened
    if weights.dtype == UNBOUNDED or (weights[first] == element.weights[first] and not sums_round):
        return replace(element, weights=weights)
    others = element.footprint.copy()
    others[first] = False
    unrounded = Unrounded(first, float(element.weights[first]), is_widened)
    return replace(element, footprint=others, weights=weights, unrounded=unrounded)


def _added_numbers(element: Element) -> list[Any]:
    """The least and the greatest finite weight, and any infinite one."""
    if element.weights is None:
        return [0]
    weights = element.weights.reshape(-1)
    is_finite = abs(weights) < np.inf
    extremes = [np.min(weights[is_finite], initial=0), np.max(weights[is_finite], initial=0)]
    unrounded = [element.unrounded.weight] if element.unrounded else []
    return [*extremes, *weights[~is_finite][:1], *unrounded]


def working_dtype(
    accumulator: np.dtype[Any], elements: Sequence[Element], image_extremes: Callable[[], Extremes]
) -> np.dtype[Any]:
    """The narrowest that holds every stage's values. For whole numbers, it holds them exactly."""
    cvals = [element.cval for element in elements if element.reads_cval]
    if accumulator.kind == "f":
        return (
            accumulator
            if all(float(accumulator.type(cval)) == cval or math.isnan(cval) for cval in cvals)
            else FLOAT64
        )
    if any(math.isfinite(cval) and cval != math.trunc(cval) for cval in cvals):
        return FLOAT64  # Only a float result keeps a fraction.
    least, greatest = limits(accumulator)
    is_flat = all(element.weights is None for element in elements)
    if is_flat and all(least <= cval <= greatest for cval in cvals):
        return accumulator
    if not is_flat and accumulator.kind == "b":
        return _BYTE

    def size(numbers: Sequence[Any]) -> int:
        return max((math.ceil(abs(number)) for number in numbers if math.isfinite(number)), default=0)

    entries = (least, greatest) if accumulator.itemsize <= 2 else image_extremes()
    added = [_added_numbers(element) for element in elements]
    magnitude = size([*entries, *cvals]) + sum(map(size, added))
    for dtype, exact_range in _EXACT_RANGES:
        if magnitude <= exact_range:
            return dtype
    all_finite = all(math.isfinite(number) for numbers in (cvals, *added) for number in numbers)
    return INT64 if all_finite and magnitude <= INT_MAX else UNBOUNDED


def _overflow(dtype: np.dtype[Any], value: Any = None) -> OverflowError:
    needs_floats = dtype.itemsize == 8 or (value is not None and not abs(value) < _SURELY_IN_RANGE)
    wider = "float64" if needs_floats else f"int{16 * dtype.itemsize}"
    reached = "" if value is None else f" reaches {value:g}, and"
    return OverflowError(
        f"the result{reached} does not fit in {dtype}; pass input.astype('{wider}'), and no narrower output"
    )


def converted(values: Array, dtype: np.dtype[Any]) -> Array:
    """Fractions are dropped, as in C."""
    if values.dtype == dtype:
        return values
    if dtype.kind in "iu" and not np.can_cast(values.dtype, dtype):
        least, greatest = limits(dtype)
        found = (values.min(), values.max()) if values.dtype == UNBOUNDED else extremes_of([values])[0]
        for value in found:
            if not least - 1 < value < greatest + 1:
                raise _overflow(dtype, value)
    if dtype.kind == "b" and values.dtype.kind == "f":
        return namespace(values).abs(values) >= 1
    return values.astype(dtype)


def _total(added: Sequence[Array], subtracted: Sequence[Array], dtype: Any) -> Array:
    """From left to right, so that floats round as SciPy's do."""
    total = added[0].astype(dtype)

    def fitted(term: Array) -> Array:
        return term if total.dtype.kind == "f" else term.astype(dtype, copy=False)

    for term in added[1:]:
        total += fitted(term)
    for term in subtracted:
        total -= fitted(term)
    return total


def float_sum(added: Sequence[Array], subtracted: Sequence[Array], dtype: np.dtype[Any]) -> Array:
    terms = [*added, *subtracted]
    if len(terms) > 2:
        return _total(added, subtracted, dtype)
    widest = np.result_type(dtype, *(term.dtype for term in terms))
    return _total(added, subtracted, widest).astype(dtype, copy=False)


def whole_sum(added: Sequence[Array], subtracted: Sequence[Array], dtype: np.dtype[Any]) -> Array:
    """The exact sum of whole numbers, in whichever type they are held."""
    held = added[0].dtype
    if UNBOUNDED in (held, subtracted[0].dtype):
        return converted(_total(added, subtracted, UNBOUNDED), dtype)
    if any(term.dtype.kind == "f" for term in (*added, *subtracted)):
        return converted(_total(added, subtracted, FLOAT64), dtype)
    if held.itemsize < 8:
        return converted(_total(added, subtracted, f"int{16 * held.itemsize}"), dtype)
    xp = namespace(added[0])
    estimate = _total(added, subtracted, FLOAT64)
    wrapped = _total(added, subtracted, "uint64" if dtype == np.uint64 else "int64")
    has_wrapped = xp.abs(estimate - wrapped) >= _SURELY_IN_RANGE
    if dtype.kind == "f":
        return xp.where(has_wrapped, estimate, wrapped).astype(dtype, copy=False)
    if reduce("any", has_wrapped):
        raise _overflow(dtype)
    return converted(wrapped, dtype)
