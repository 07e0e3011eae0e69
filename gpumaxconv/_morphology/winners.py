"""Which entry wins each window of a filter on floats. The choice among ties is the same on every back end."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import namespace, on_device
from gpumaxconv._core.encoding import INT64
from gpumaxconv._core.frame import boxes, shrink_to_size
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.destination import write_box
from gpumaxconv._engine.eager import parse_options
from gpumaxconv._engine.run import run
from gpumaxconv._engine.validation import describe, extremes_of, public_frame
from gpumaxconv._morphology.boundary import Patch, padded
from gpumaxconv._morphology.element import Element, folded
from gpumaxconv._morphology.evaluation import evaluate
from gpumaxconv._morphology.operations import Operation

MOST_ENTRIES = 1 << 30  # Of an item. Twice a rank has to fit in int32.
_HOST_BLOCK, _DEVICE_BLOCK = 1 << 18, 1 << 24  # Entries. The host's keys and indices stay in its cache.
_LAST_ORDER = np.iinfo(np.int32).max
_NO_POSITION = (1 << 32) - 1  # As the low half of a key, it reads as -1, and loses every tie.


def _by_blocks(image: Array, axes: Shape, find: Callable[[Array], Array]) -> Array:
    """Each block holds whole items."""
    item = math.prod(image.shape[axis] for axis in axes)
    batch = tuple(1 if axis in axes else length for axis, length in enumerate(image.shape))
    step = shrink_to_size(batch, (_DEVICE_BLOCK if on_device(image) else _HOST_BLOCK) // item)
    step = tuple(image.shape[axis] if axis in axes else own for axis, own in enumerate(step))
    winners = namespace(image).empty(image.shape, "int32")
    for box in boxes(image.shape, step):
        write_box(winners, box, find(image[box]))
    return winners


def _float32_order(values: Array, greatest: bool) -> Array:
    """int32 that are least for the best value."""
    bits = namespace(values).ascontiguousarray(values).view("int32")
    order = bits >> 31
    order &= _LAST_ORDER  # Among negative floats, the other bits count downward.
    order ^= bits
    return ~order if greatest else order


def _orders(values: Array, cval: float, greatest: bool) -> tuple[Array, int]:
    """Of the values and of `cval`. Those of float64 are ranks: its bits leave no room for a position."""
    xp = namespace(values)
    if values.itemsize == 4:
        return _float32_order(values, greatest), int(_float32_order(np.array([cval], "f4"), greatest)[0])
    costs, cval = (-values, -cval) if greatest else (values, cval)
    ranks = xp.empty(values.size, "int32")
    ranks[xp.argsort(costs.reshape(-1), kind="stable")] = xp.arange(0, 2 * values.size, 2, dtype="int32")
    return ranks.reshape(values.shape), 2 * int(xp.count_nonzero(costs <= cval)) - 1


@lru_cache(maxsize=8)
def _least_key(element: Element, shape: Shape, fill: int) -> Operation:
    return Operation((folded(replace(element, greatest=False, shape=shape, cval=fill)),), INT64, INT64)


def flat_winners(element: Element, image: Array, axes: Shape, omits_nan: bool) -> Array:
    """Flat positions over `axes`, or -1 where `cval` wins. The lowest position wins a tie.

    A key is a value's order above its position, so the flat filter finds both at once.
    """
    xp = namespace(image)
    item = tuple(length if axis in axes else 1 for axis, length in enumerate(image.shape))
    positions = xp.arange(math.prod(item), dtype="int64").reshape(item)

    def find(block: Array) -> Array:
        orders, boundary = _orders(block, element.cval, element.greatest)
        keys = orders.astype("int64")
        keys <<= 32
        keys |= positions
        if omits_nan:
            xp.copyto(keys, _LAST_ORDER << 32 | _NO_POSITION, where=xp.isnan(block))
        fill = (_LAST_ORDER if math.isnan(element.cval) else boundary) << 32 | _NO_POSITION
        return evaluate(_least_key(element, block.shape, fill), keys, None).astype("int32")

    return _by_blocks(image, axes, find)


def _best_taps(kernel: Array, extended: Array, axes: Shape) -> Array:
    frame = public_frame(kernel, extended, "valid", axes)
    return run(describe(kernel, extended, frame, *parse_options("max-plus", "auto", indices=True))).extra


def _where(mask: Array, dtype: Any) -> Array:
    """An operand that has pairs only there, all alike."""
    return namespace(mask).where(mask, dtype.type(0), dtype.type(-np.inf))


def _winning_taps(kernel: Array, extended: Array, axes: Shape) -> Array:
    """The engine takes no NaN, which never wins, and no +inf, which always does."""
    xp, dtype = namespace(extended), extended.dtype
    if (kernel == np.inf).any():
        return _best_taps(_where(kernel == np.inf, dtype), _where(~xp.isnan(extended), dtype), axes)
    if all(extreme < np.inf for extreme in extremes_of([extended])[0]):
        return _best_taps(kernel, extended, axes)
    finite = _best_taps(kernel, xp.where(extended < np.inf, extended, dtype.type(-np.inf)), axes)
    infinite = _best_taps(_where(kernel > -np.inf, dtype), _where(extended == np.inf, dtype), axes)
    return namespace(finite).where(infinite < 0, finite, infinite)


def tap_winners(element: Element, image: Array, axes: Shape) -> Array:
    """Flat positions in the window, counted from its far end, or -1 where no tap has a pair."""
    xp, sign = namespace(image), 1 if element.greatest else -1
    weights = 0.0 if element.weights is None else sign * element.weights.astype(np.float64)
    kernel = np.flip(np.where(element.footprint, weights, -np.inf)).astype(image.dtype)

    def find(block: Array) -> Array:
        margins = replace(element, shape=block.shape).boundary.margins
        extended = padded(Patch(block, margins, image.dtype.type(element.cval), block.shape), element.span)
        if not element.greatest:
            xp.negative(extended, out=extended)
        return _winning_taps(kernel, extended, axes)

    return _by_blocks(image, axes, find)
