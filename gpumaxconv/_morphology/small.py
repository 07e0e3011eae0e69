"""A short way for filters on small NumPy arrays, where choosing a device and blocks would take several
times as long as the work.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from gpumaxconv._backends import selection
from gpumaxconv._backends.tables.shifts import FILL, FlatFilter, table_shape
from gpumaxconv._backends.tables.taps import LARGEST_WEIGHT, Taps
from gpumaxconv._core.config import current
from gpumaxconv._core.types import Array
from gpumaxconv._morphology.arithmetic import holds_exactly
from gpumaxconv._morphology.boundary import Patch, padded
from gpumaxconv._morphology.element import Element
from gpumaxconv._morphology.iteration import BURST
from gpumaxconv._morphology.operations import Operation

_MOST_ENTRIES = 1 << 16
_KERNEL_DTYPES = frozenset(map(np.dtype, "?bBhHiIqQfd"))
# Weights are added in float64, which holds these integers' sums exactly. A sum of two float32 that is
# rounded to float64 and then to float32 equals the sum taken in float32.
_WEIGHTED_DTYPES = frozenset(map(np.dtype, "bBhHiIfd"))
_MOST_TABLE_ENTRIES, _MOST_PAIRS = 1 << 14, 1 << 20  # Beyond either, the general way is about as quick.
_Pass: TypeAlias = Callable[[Array], Array | None]  # It gives None for NaN.


def is_small(value: Any) -> bool:
    if type(value) is not np.ndarray or not 0 < value.size <= _MOST_ENTRIES or value.ndim == 0:
        return False
    config = current()
    has_defaults = config.backend != "cupy" and config.max_memory is None
    return has_defaults and value.dtype in _KERNEL_DTYPES and selection.is_loaded()


def _flat_pass(job: FlatFilter, fill: Any, values: Array) -> Array | None:
    out = np.empty(job.out_shape, values.dtype)
    has_nan = selection.loaded().filter_flat(job, values, out, fill)
    return None if has_nan else out


def _weighted_pass(taps: Taps, dtype: np.dtype[Any], values: Array) -> Array | None:
    """Rounding is monotone, so only the best sum is rounded. Integers stay in float64, and cannot wrap."""
    out = np.empty(values.size)
    has_nan = selection.loaded().filter_taps(taps, values.astype(np.float64, copy=False), out)
    if has_nan:
        return None
    if dtype.kind != "f":
        return np.trunc(out, out=out)
    with np.errstate(under="ignore"):
        return out.astype(dtype, copy=False)


def _taps(element: Element) -> Taps | None:
    """None if there are too many, or their weights are too large."""
    shape, table = element.shape, table_shape(element.shape, element.span)
    entries = math.prod(table)
    if entries > _MOST_TABLE_ENTRIES or element.weights.dtype != np.float64:
        return None
    offsets = np.ravel_multi_index(element.footprint.nonzero(), table)
    weights = element.weights[element.footprint]
    if element.unrounded is not None:
        offsets = np.append(offsets, np.ravel_multi_index(element.unrounded.position, table))
        weights = np.append(weights, element.unrounded.weight)
    if not 0 < len(weights) * entries <= _MOST_PAIRS or not (abs(weights) <= LARGEST_WEIGHT).all():
        return None
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    sources = padded(Patch(numbers, element.boundary.margins, FILL, shape), element.span).ravel()
    corners = np.arange(entries, dtype=np.int32).reshape(table)[tuple(map(slice, shape))].ravel()
    return Taps(sources, offsets, weights, corners, float(element.cval), 1.0 if element.greatest else -1.0)


def _passes(element: Element, dtype: np.dtype[Any]) -> list[_Pass] | None:
    if not holds_exactly(dtype, element.cval):
        return None
    if element.weights is not None:
        taps = _taps(element) if dtype in _WEIGHTED_DTYPES else None
        return None if taps is None else [partial(_weighted_pass, taps, dtype)]
    if element.is_empty or element.has_few_taps:
        return None
    jobs = element.whole_passes(selection.loaded().filter_side)
    return [partial(_flat_pass, job, element.cval) for job in jobs]


@lru_cache(maxsize=32)
def _branches(operation: Operation) -> list[list[_Pass]] | None:
    """Each branch's passes. None if a filter has no short way, or needs a dtype other than the result's."""
    dtype, repeats = operation.dtype, operation.repeats
    if repeats > BURST or operation.accumulator != dtype:
        return None
    branches = []
    for elements in operation.branches:
        branch = []
        for element in elements:
            if (passes := _passes(element, dtype)) is None:
                return None
            branch += passes * repeats
        branches.append(branch)
    return branches


def filter_small(operation: Operation, image: Array) -> Array | None:
    """None if the general way is needed after all, as it is for NaN."""
    branches = _branches(operation)
    if branches is None:
        return None
    source = np.ascontiguousarray(image, operation.dtype)
    terms = []
    for passes in branches:
        values: Array = source
        for run in passes:
            values = run(values)
            if values is None:
                return None
        terms.append(values.reshape(image.shape))
    if not operation.subtracts:
        return operation.finished(terms, lambda: source)
    with np.errstate(all="ignore"):
        return operation.finished(terms, lambda: source)
