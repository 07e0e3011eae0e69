"""A short way for flat filters on small NumPy arrays, where choosing a device and blocks would take
several times as long as the work.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from gpumaxconv._backends import selection
from gpumaxconv._backends.tables.shifts import FlatFilter
from gpumaxconv._core.config import current
from gpumaxconv._core.types import Array
from gpumaxconv._morphology.arithmetic import holds_exactly
from gpumaxconv._morphology.iteration import BURST
from gpumaxconv._morphology.operations import Operation

_MOST_ENTRIES = 1 << 16
_KERNEL_DTYPES = frozenset(map(np.dtype, "?bBhHiIqQfd"))
_Passes = list[tuple[FlatFilter, Any]]  # Each with its fill value.


def is_small(value: Any) -> bool:
    if type(value) is not np.ndarray or not 0 < value.size <= _MOST_ENTRIES or value.ndim == 0:
        return False
    config = current()
    has_defaults = config.backend != "cupy" and config.max_memory is None
    return has_defaults and value.dtype in _KERNEL_DTYPES and selection.is_compiled()


@lru_cache(maxsize=32)
def _branches(operation: Operation) -> list[_Passes] | None:
    """If the operation has nothing but flat filters in the result's own dtype."""
    dtype, repeats = operation.dtype, operation.repeats
    if repeats > BURST or operation.summed != dtype:
        return None
    branches = []
    for elements in operation.branches:
        passes = []
        for element in elements:
            is_flat = element.weights is None and not (element.is_empty or element.has_few_taps)
            if not (is_flat and holds_exactly(dtype, element.cval)):
                return None
            own = element.whole_passes(selection.compiled().filter_side)
            passes += [(job, element.cval) for job in own] * repeats
        branches.append(passes)
    return branches


def filter_small(operation: Operation, image: Array) -> Array | None:
    """None if the general way is needed after all, as it is for NaN."""
    branches = _branches(operation)
    if branches is None:
        return None
    filter_flat, source = selection.compiled().filter_flat, np.ascontiguousarray(image, operation.dtype)
    terms = []
    for passes in branches:
        values = source
        for job, fill in passes:
            out = np.empty(job.out_shape, operation.dtype)
            has_nan = filter_flat(job, values, out, fill)
            if has_nan:
                return None
            values = out
        terms.append(values.reshape(image.shape))
    if not operation.subtracts:
        return operation.combined(terms, lambda: source)
    with np.errstate(all="ignore"):
        return operation.combined(terms, lambda: source)
