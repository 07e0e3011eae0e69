"""Sums within a tolerance at every output: one FFT, then pairs of blocks, then `direct`."""

import math
from collections.abc import Callable

import numpy as np

from gpumaxconv._backends.protocol import Backend, Pattern
from gpumaxconv._backends.tables.contours import EPS, NOISE_MARGIN
from gpumaxconv._core.arrays import along, reduce, to_host
from gpumaxconv._core.encoding import FLOAT64
from gpumaxconv._core.frame import Frame, contiguous_strides
from gpumaxconv._core.problem import Objective, Problem, Result
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.pnorm.power_sums import PowerSums, least_length
from gpumaxconv._methods.search import pruned
from gpumaxconv._methods.sums import direct
from gpumaxconv._methods.sums.cover import Cover, cover
from gpumaxconv._methods.sums.halving import NOISE_SHARE, Halving, padded_shapes
from gpumaxconv._methods.sums.items import Items, axis_order, by_items
from gpumaxconv._methods.sums.tilts import Samples, are_harmless, heights, sample_blocks

# Of the time of `direct`, the most that an FFT, a floor, and pairs of blocks may each risk. Tests raise it.
RISKED_SHARE = 0.2
_LOOSEST = 0.1  # Up to this, a relative error is about that of the logarithm.
_FLOOR_TOLERANCE = 0.25  # It spares the search its ties.
_SLIGHT_TILT, _SLIGHT_SHIFT = 1.0, 20.0  # They would not repay their passes.
_FFT_CALLS, _FFT_SHARE = 60, 0.4  # An FFT's overhead, and its share of the planner's price of one.
# In FFTs: the least that pairs of blocks take, and the time in which they settle most smooth input.
_LEAST_HALVING, _AMPLE_HALVING = 3, 14
_FFT_ARRAYS, _OUTPUT_ARRAYS, _CHUNK_ARRAYS = 7, 5, 12


def fft_seconds(frame: Frame, backend: Backend) -> float:
    entries, costs = frame.items * least_length(frame.item), backend.costs
    if entries > backend.longest_transform:
        return math.inf
    return _FFT_CALLS * costs.pass_call + _FFT_SHARE * entries * costs.fft_entry


def working_bytes(frame: Frame, backend: Backend) -> int:
    item = frame.along(axis_order(frame)).item
    a, b, outputs = (8 * frame.items * math.prod(shape) for shape in padded_shapes(item))
    chunk = 8 * _CHUNK_ARRAYS * min(backend.cached_entries, frame.pairs)
    stages = (
        8 * _FFT_ARRAYS * frame.items * least_length(item),
        a + b + _OUTPUT_ARRAYS * outputs + chunk,
        pruned.working_bytes(frame, FLOAT64, False, backend),
        direct.working_bytes(frame, backend),
    )
    return a + b + _OUTPUT_ARRAYS * 8 * frame.size + max(stages)


def _add_planes(rows: Array, slopes: Array, start: Shape, heights: Array, backend: Backend) -> Array:
    """In a new array, with a row for each item."""
    xp, rank = backend.xp, rows.ndim - 1
    total = rows + heights.reshape(-1, *(1,) * rank)
    for axis in np.flatnonzero(slopes.any(axis=0)).tolist():
        positions = along(xp.arange(start[axis], start[axis] + rows.shape[axis + 1]), axis, rank)
        plane = backend.take(along(slopes[:, axis], 0, rank + 1)) * positions
        total = xp.add(total, plane, out=total if len(total) >= len(plane) else None)
    return total


def _sample(rows: Array, backend: Backend) -> Samples:
    shape = rows.shape[1:]
    corners = np.arange(len(rows)) * math.prod(shape)
    return sample_blocks(rows.reshape(-1), contiguous_strides(shape), shape, corners, backend)


def _common_slopes(items: Items, tolerance: float, backend: Backend) -> Array | None:
    """[item, axis], on the host. None if even with them, one FFT would resolve few outputs."""
    a, b = _sample(items.a, backend), _sample(items.b, backend)
    span = tuple(np.add(items.item.a_shape, items.item.b_shape).tolist())
    slopes = a.moments().joined(b.moments()).slopes(span)
    is_taken = are_harmless(slopes, span, tolerance) & (heights(slopes, span) > _SLIGHT_TILT * len(span))
    slopes *= is_taken[:, None]
    depth = np.median(a.usual_depths(slopes) + b.usual_depths(slopes))
    return slopes if NOISE_MARGIN * EPS * np.exp(depth / 2) < tolerance else None


def _one_transform(items: Items, slopes: Array, tolerance: float, backend: Backend) -> tuple[Array, Array]:
    """The values, and which of them are not yet within the tolerance."""
    xp, item, logs, total_top = backend.xp, items.item, [], np.zeros(1)
    for rows in items.a, items.b:
        if slopes.any():
            rows = _add_planes(rows, -slopes, (0,) * len(item.shape), xp.zeros(1), backend)
        rows = rows.reshape(len(rows), -1)
        tops = to_host(reduce("max", rows, 1))
        total_top = total_top + np.where(abs(tops) < _SLIGHT_SHIFT, 0.0, tops)
        shifts = np.where((abs(tops) < _SLIGHT_SHIFT) | np.isinf(tops), 0.0, tops)
        logs.append(rows - backend.take(shifts[:, None]) if shifts.any() else rows)
    sums = xp.empty((items.frame.items, item.size), "float64")
    noise = PowerSums(logs, item, backend, may_wait=False).compute(1.0, sums)
    # An operand with no entries has only the floor of its powers, which must not pass for a sum.
    least = np.where(np.isfinite(total_top), to_host(noise) * (1 + 1 / (NOISE_SHARE * tolerance)), np.inf)
    is_pending = (sums < backend.take(least[:, None])).reshape(-1, *item.shape)
    backend.logarithms(sums, sums_logs := xp.empty(sums.shape, "float64"))
    values = _add_planes(
        sums_logs.reshape(is_pending.shape), slopes, item.start, backend.take(total_top), backend
    )
    return values, is_pending


class _Summation:
    def __init__(self, items: Items, tolerance: float, backend: Backend) -> None:
        self._items, self._frame, self._tolerance, self._backend = items, items.frame, tolerance, backend
        self._direct_seconds = direct.seconds(self._frame, backend)
        if (slopes := _common_slopes(items, tolerance, backend)) is not None:
            self.values, self._is_pending = _one_transform(items, slopes, tolerance, backend)
        else:
            self.values = backend.xp.empty(self._frame.shape, "float64")
            self._is_pending = backend.xp.ones(self._frame.shape, bool)

    def _cover(self, worth_seconds: float) -> Cover:
        return cover(to_host(self._is_pending), self._frame, self._backend, worth_seconds)

    def _finish_directly(self, rest: Cover) -> None:
        problem = Problem(self._items.a, self._items.b, self._frame, Objective(plus=True))
        for piece, wanted, _ in rest.parts:
            sums = direct.sum_directly(problem.restricted(piece), self._backend, wanted).values
            is_summed = True if wanted is None else self._is_pending[piece.out_box]
            self._backend.xp.copyto(self.values[piece.out_box], sums, where=is_summed)

    def _halve(self, floor: Array, most_seconds: float, is_wary: bool) -> float | None:
        """Returns its time, or None if it gave up."""
        xp = self._backend.xp
        halving = Halving(
            self._items, xp.where(self._is_pending, floor, math.inf), self._tolerance, self._backend
        )
        if not halving.run(most_seconds, is_wary):
            return None
        sums, is_settled = halving.sums()
        xp.copyto(self.values, floor + xp.log(sums), where=is_settled)
        self._is_pending &= ~is_settled
        return halving.seconds

    def _floor(self, maximise: Callable[[Problem], Result]) -> Array:
        """It settles the outputs that have no pair."""
        objective, xp = Objective(plus=True, atol=_FLOOR_TOLERANCE), self._backend.xp
        maxima = maximise(Problem(self._items.a, self._items.b, self._frame, objective)).values
        floor = maxima - _FLOOR_TOLERANCE
        is_infinite = xp.isinf(floor)
        xp.copyto(self.values, floor, where=is_infinite)
        self._is_pending &= ~is_infinite
        return floor

    def _narrow_down(self, maximise: Callable[[Problem], Result]) -> Cover:
        """Stage by stage, until `direct` can finish in less time than the next stage would take."""
        backend, frame = self._backend, self._frame
        transform_seconds, risked = fft_seconds(frame, backend), RISKED_SHARE * self._direct_seconds
        floor_seconds = backend.search_seconds(frame, False, Pattern.CLUSTERED) + transform_seconds
        rest = self._cover(min(floor_seconds, self._direct_seconds))
        if floor_seconds >= risked or rest.seconds <= floor_seconds:
            return rest
        floor = self._floor(maximise)
        rest, halving_seconds = self._cover(transform_seconds), _LEAST_HALVING * transform_seconds
        if risked < _AMPLE_HALVING * transform_seconds:
            return rest
        for is_wary in False, True:
            if rest.seconds <= halving_seconds:
                break
            if (spent := self._halve(floor, min(risked, rest.seconds), is_wary)) is None:
                return self._cover(rest.seconds)
            rest, halving_seconds = self._cover(spent), spent
        return rest

    def finish(self, maximise: Callable[[Problem], Result]) -> None:
        rest = self._narrow_down(maximise)
        if rest.seconds < self._direct_seconds:
            self._finish_directly(rest)
        else:
            self.values = direct.sum_items(self._items, self._backend)


def sum_within_tolerance(problem: Problem, backend: Backend, maximise: Callable[[Problem], Result]) -> Result:
    """`maximise` solves a max-plus problem."""

    def solve(items: Items) -> Array:
        summation = _Summation(items, min(problem.objective.atol, _LOOSEST), backend)
        summation.finish(maximise)
        return summation.values

    return by_items(problem, solve)
