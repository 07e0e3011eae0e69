"""Conversions and sums that raise an error where SciPy's would wrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import namespace, reduce
from gpumaxconv._core.types import Array
from gpumaxconv._engine.validation import extremes_of


def _overflow(dtype: np.dtype[Any], value: Any = None) -> OverflowError:
    wider = (
        "float64"
        if dtype.itemsize == 8 or (value is not None and not abs(value) < 2**62)
        else f"int{16 * dtype.itemsize}"
    )
    reached = "" if value is None else f" reaches {value:g}, and"
    return OverflowError(
        f"the result{reached} does not fit in {dtype}; pass input.astype('{wider}'), and no narrower output"
    )


def converted(values: Array, dtype: np.dtype[Any]) -> Array:
    """Fractions are dropped, as in C."""
    if values.dtype == dtype:
        return values
    if dtype.kind in "iu" and not np.can_cast(values.dtype, dtype):
        limits = np.iinfo(dtype)
        for value in extremes_of([values])[0]:
            if not limits.min - 1 < value < limits.max + 1:
                raise _overflow(dtype, value)
    if dtype.kind == "b" and values.dtype.kind == "f":
        return namespace(values).abs(values) >= 1
    with np.errstate(over="ignore"):
        return values.astype(dtype)


def signed_sum(added: Sequence[Array], subtracted: Sequence[Array], dtype: np.dtype[Any]) -> Array:
    """From left to right, so that floats round as SciPy's do."""

    def total(working: Any) -> Array:
        found = added[0].astype(working)
        for term in added[1:]:
            found += term.astype(working, copy=False) if found.dtype.kind != "f" else term
        for term in subtracted:
            found -= term.astype(working, copy=False) if found.dtype.kind != "f" else term
        return found

    terms = [*added, *subtracted]
    with np.errstate(over="ignore", invalid="ignore"):
        if dtype.kind == "f":
            if len(terms) == 2:  # The one operation may be wider than the result.
                return total(np.result_type(dtype, *(term.dtype for term in terms))).astype(dtype, copy=False)
            return total(dtype)
        if all(term.dtype.kind != "f" and term.itemsize < 8 for term in terms):
            return converted(total(f"int{16 * max(term.itemsize for term in terms)}"), dtype)
        estimate = total("float64")
        if all(term.dtype.kind == "f" or term.itemsize < 8 for term in terms):
            return converted(estimate, dtype)
        wrapped = total("uint64" if dtype == np.uint64 else "int64")
    if reduce("any", ~(namespace(estimate).abs(estimate - wrapped) < 2.0**62)):
        raise _overflow(dtype)
    return converted(wrapped, dtype)
