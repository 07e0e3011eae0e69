"""Lists, tables and images as NumPy arrays, with no integer's bits lost on the way."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import is_dask, is_instance
from gpumaxconv._core.types import Array

EXACT_INTEGERS = 1 << 53
FILL_WITH_NO_PAIR = (
    "give them the 'no pair' value, as in .astype(float).filled(-np.inf) under max-plus "
    "(np.inf under min-plus, 0 under max-times)"
)


def has_masked_entries(value: Any) -> bool:
    return is_instance(value, "numpy.ma", "MaskedArray") and bool(np.ma.is_masked(value))


def refuse_masked(value: Any, name: str, mend: str) -> None:
    if has_masked_entries(value):
        raise TypeError(f"{name} is a masked array with masked entries; {mend}")


def refuse_unreadable(value: Any, name: str, masked_mend: str = FILL_WITH_NO_PAIR) -> None:
    refuse_masked(value, name, masked_mend)
    if is_dask(value):
        raise TypeError(
            f"{name} is a Dask array, and only maxconvolve, logconvolve, distance_transform and ndimage "
            "can stay lazy; .compute() it first"
        )
    if is_instance(value, "scipy.sparse", "sparray") or is_instance(value, "scipy.sparse", "spmatrix"):
        raise TypeError(f"{name} is a scipy.sparse array; pass {name}.toarray(), whose absent entries are 0")


def _objects(value: Any) -> list[Any]:
    return np.asarray(value, dtype=object).ravel().tolist()


def _check_integers_survived(value: Any, array: Array, name: str) -> None:
    """NumPy turns integers into floats beside a float, and beside one that int64 cannot hold."""
    floats = array.ravel()
    exact_below = 2 ** (np.finfo(array.dtype).nmant + 1)
    large = np.flatnonzero((abs(floats) >= exact_below) & np.isfinite(floats))
    if not len(large):
        return
    entries = _objects(value)
    if entries and all(isinstance(entry, Integral) for entry in entries):
        raise OverflowError(f"{name} holds integers that do not fit in int64; pass them as floats")
    for index in large.tolist():
        if isinstance(entries[index], Integral) and int(entries[index]) != int(floats[index]):
            raise OverflowError(
                f"{name} mixes floats with the integer {entries[index]}, which {array.dtype} would round; "
                "use integers throughout, or pass them as floats"
            )


def is_list_of_integers(value: list[Any] | tuple[Any, ...]) -> bool:
    """Infinities do not count against it: a list has no other way to say "no pair"."""
    is_flat = set(map(type, value)) <= {int, float}
    entries = value if is_flat else _objects(value)
    return all(entry in (math.inf, -math.inf) or isinstance(entry, int | Integral) for entry in entries)


def _from_table(table: Any, name: str) -> Array:
    """A pandas DataFrame, whose columns may differ in type, and be of the nullable kinds."""
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in table.dtypes]
    if not dtypes or not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return np.asarray(table)
    dtype = np.result_type(*dtypes)
    is_nullable = any(hasattr(column, "na_value") for column in table.dtypes)
    if is_nullable and table.isna().to_numpy().any():
        return table.to_numpy("float64", na_value=np.nan)  # The check of the entries names the first.
    array = table.to_numpy(dtype)
    if dtype.kind == "f" and any(column.kind != "f" for column in dtypes):
        _check_integers_survived(table.astype(object), array, name)
    return array


def _refuse_unreadable_rows(rows: list[Any] | tuple[Any, ...], name: str, masked_mend: str) -> None:
    """NumPy would silently compute rows that are Dask arrays, and drop the masks of masked ones."""
    if set(map(type, rows)) <= {int, float}:
        return
    for row in rows:
        if isinstance(row, list | tuple):
            _refuse_unreadable_rows(row, name, masked_mend)
        elif type(row) is not np.ndarray and not isinstance(row, np.generic):
            refuse_unreadable(row, f"a row of {name}", masked_mend)


def _holds_huge_integers(objects: Array) -> bool:
    """Whether all are numbers, and one is an integer beyond int64."""
    if not all(isinstance(entry, Real) for entry in objects.flat):
        return False
    return any(isinstance(entry, int) and abs(entry) >= 1 << 63 for entry in objects.flat)


def to_numpy(value: Any, name: str, masked_mend: str) -> Array:
    if is_instance(value, "pandas", "DataFrame"):
        return _from_table(value, name)
    if is_instance(value, "pandas", "Series") and hasattr(value.dtype, "numpy_dtype"):
        return _from_table(value.to_frame(), name)[:, 0]
    if is_instance(value, "PIL.Image", "Image") and value.mode in ("P", "PA"):
        warn(
            f"{name} is a palette image, so its colours' indices are used; pass {name}.convert('L') for greys"
        )
    is_list = isinstance(value, list | tuple)
    if is_list:
        _refuse_unreadable_rows(value, name, masked_mend)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length") from error
    if is_list and array.dtype.kind == "f":
        _check_integers_survived(value, array, name)
    written_out = is_list or isinstance(value, int)
    if written_out and array.dtype == object and _holds_huge_integers(array):
        raise OverflowError(f"{name} holds integers that do not fit in int64; pass them as floats")
    return array
