"""Which entry wins each window of a filter on floats. The choice among ties is the same on every back end."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import backend_of, require_gpu
from gpumaxconv._backends.tables.taps import WINNING_PLACES, WINNING_TAPS
from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.budget import Budget
from gpumaxconv._core.config import current
from gpumaxconv._core.encoding import FLOAT32, INT64
from gpumaxconv._core.forks import cached_property
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.eager import parse_options
from gpumaxconv._engine.executor import Job, Output, Resources, run_job
from gpumaxconv._engine.run import run
from gpumaxconv._engine.subnormals import may_be_subnormal
from gpumaxconv._engine.validation import describe, extremes_of, public_frame
from gpumaxconv._morphology.boundary import Patch, padded
from gpumaxconv._morphology.element import Element, folded
from gpumaxconv._morphology.evaluation import Filtering, NaNAdvice
from gpumaxconv._morphology.fused import filter_fused, is_fused
from gpumaxconv._morphology.operations import Operation

MOST_ENTRIES = 1 << 30  # Of an item. Twice a rank has to fit in int32.
_ENTRY_BYTES = 40  # Keys or padded values, their filtered copy, and ranks.
_NO_NAN = NaNAdvice("keys", "they are integers")
_LAST_ORDER = np.iinfo(np.int32).max
_NO_POSITION = (1 << 32) - 1  # As the low half of a key, it reads as -1, and loses every tie.


class _Winners(Job):
    """Each block holds whole items, which lie along `axes`."""

    family = "winners"
    wanted: ClassVar[int]  # Of a fused window.
    inner_share = 0.5
    may_exceed_budget = True  # Released programs train under budgets smaller than an item.

    def __init__(self, element: Element, image: Array, axes: Shape, omits_nan: bool) -> None:
        super().__init__([image], image.shape, [Output(np.dtype(np.int32))])
        self._element, self._axes, self._omits_nan, self._xp = element, axes, omits_nan, namespace(image)
        self._item = tuple(length if axis in axes else 1 for axis, length in enumerate(self.shape))

    def halo(self, axis: int) -> tuple[int, int]:
        reach = self.shape[axis] if axis in self._axes else 0
        return reach, reach

    def _is_fused(self, shape: Shape, backend: Backend) -> bool:
        return is_fused(self._element, shape, self.inputs[0].dtype, backend)

    def only_backend(self) -> Backend:
        """Its array code stays with the image. Each filter chooses a place of its own."""
        if (
            current().backend == "cupy"
            and self._is_fused(self.shape, require_gpu())
            and not self.would_flush()
        ):
            return require_gpu()
        return backend_of(self._xp)

    def would_flush(self) -> bool:
        weights = [] if self._element.weights is None else [self._element.weights]
        is_on_host = self._xp is np and self.inputs[0].dtype == FLOAT32
        return is_on_host and may_be_subnormal([self.inputs[0], *weights], plus=True)

    @abstractmethod
    def _by_arrays(self, block: Array, budget: Budget) -> Array: ...

    def evaluate(self, box: Box, resources: Resources) -> list[Array]:
        block, backend = self.inputs[0][box], resources.backend
        if not self._is_fused(block.shape, backend):
            return [self._by_arrays(block, resources.budget)]
        element = replace(self._element, shape=block.shape)
        patch = Patch(backend.take(block), element.boundary.margins, element.cval, block.shape)
        strides = contiguous_strides(self._item)
        place_strides = tuple(strides[axis] * (axis in self._axes) for axis in range(block.ndim))
        return [filter_fused(patch, element, self.wanted, backend, place_strides)[0]]

    def working_bytes(self, block: Shape, backend: Backend) -> int:
        return _ENTRY_BYTES * math.prod(block)

    def whole_bytes(self, shape: Shape, backend: Backend) -> float:
        return math.inf

    def ample_bytes(self, shape: Shape, backend: Backend) -> int:
        return _ENTRY_BYTES * min(math.prod(shape), backend.cached_entries)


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


class FlatWinners(_Winners):
    """Flat positions over `axes`, or -1 where `cval` wins. The lowest position wins a tie.

    A key is a value's order above its position, so the flat filter finds both at once.
    """

    wanted = WINNING_PLACES

    @cached_property
    def _positions(self) -> Array:
        return self._xp.arange(math.prod(self._item), dtype="int64").reshape(self._item)

    def _by_arrays(self, block: Array, budget: Budget) -> Array:
        xp, element = self._xp, self._element
        orders, boundary = _orders(block, element.cval, element.greatest)
        keys = orders.astype("int64")
        keys <<= 32
        keys |= self._positions
        if self._omits_nan:
            xp.copyto(keys, _LAST_ORDER << 32 | _NO_POSITION, where=xp.isnan(block))
        fill = (_LAST_ORDER if math.isnan(element.cval) else boundary) << 32 | _NO_POSITION
        (least,) = run_job(Filtering(_least_key(element, block.shape, fill), _NO_NAN, keys), xp, budget)
        return least.astype("int32")


def _where(mask: Array, dtype: Any) -> Array:
    """An operand that has pairs only there, all alike."""
    return namespace(mask).where(mask, dtype.type(0), dtype.type(-np.inf))


class TapWinners(_Winners):
    """Flat positions in the window, counted from its far end, or -1 where no tap has a pair."""

    wanted = WINNING_TAPS

    def _best_taps(self, kernel: Array, extended: Array, budget: Budget) -> Array:
        frame = public_frame(kernel, extended, "valid", self._axes)
        call = describe(
            kernel, extended, frame, *parse_options("max-plus", "auto", indices=True), budget=budget
        )
        return backend_of(self._xp).take(run(call).indices).astype("int32")

    def _winning_taps(self, kernel: Array, extended: Array, budget: Budget) -> Array:
        """The engine takes no NaN, which never wins, and no +inf, which always does."""
        xp, dtype = self._xp, extended.dtype
        if (kernel == np.inf).any():
            return self._best_taps(
                _where(kernel == np.inf, dtype), _where(~xp.isnan(extended), dtype), budget
            )
        if all(extreme < np.inf for extreme in extremes_of([extended])[0]):
            return self._best_taps(kernel, extended, budget)
        finite = self._best_taps(kernel, xp.where(extended < np.inf, extended, dtype.type(-np.inf)), budget)
        infinite = self._best_taps(_where(kernel > -np.inf, dtype), _where(extended == np.inf, dtype), budget)
        return xp.where(infinite < 0, finite, infinite)

    def _by_arrays(self, block: Array, budget: Budget) -> Array:
        element = self._element
        sign = 1 if element.greatest else -1
        weights = 0.0 if element.weights is None else sign * element.weights.astype(np.float64)
        kernel = np.flip(np.where(element.footprint, weights, -np.inf)).astype(block.dtype)
        margins = replace(element, shape=block.shape).boundary.margins
        extended = padded(Patch(block, margins, block.dtype.type(element.cval), block.shape), element.span)
        if not element.greatest:
            self._xp.negative(extended, out=extended)
        return self._winning_taps(kernel, extended, budget)
