"""The greatest solution, from convolutions with the reversed kernel, a block of it at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.tables.contours import EPS
from gpumaxconv._core.arrays import namespace, reduce
from gpumaxconv._core.config import config_context, current
from gpumaxconv._core.encoding import INT64, INT_MAX, Encoding, result_dtype
from gpumaxconv._core.frame import Frame, boxes, relative_to
from gpumaxconv._core.options import Method
from gpumaxconv._core.problem import Objective
from gpumaxconv._core.semiring import MAX_PLUS, MAX_TIMES, MIN_PLUS, Semiring
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.blocks import fit_block
from gpumaxconv._engine.destination import Destination
from gpumaxconv._engine.memory import allowance, require_room, too_little
from gpumaxconv._engine.run import run
from gpumaxconv._engine.validation import describe, extremes_of, public_frame

# Temporary arrays, per entry of c and of b. Finding the binding pairs takes more for each axis.
_ENTRY_BYTES, _AXIS_BYTES = 80, 16
_ENGINE_SHARE = 0.4  # Of the budget, for the convolutions.


class _Convolver:
    """Convolutions between the shapes of c, b and the answer, all on c's device."""

    def __init__(self, frame: Frame, place: Any) -> None:
        self._place, self.frame = place, frame
        self._reverse = tuple(slice(None, None, 1 if batch else -1) for batch in frame.batch)

    def _run(self, x: Array, y: Array, mode: str, semiring: Semiring, method: Method, indices: bool) -> Array:
        frame = public_frame(x, y, mode, self.frame.convolved_axes)
        result = run(describe(x, y, frame, semiring, Objective(semiring.plus, indices), method))
        return self._place(result.extra if indices else result.values)

    def correlate(
        self, c: Array, b: Array, semiring: Semiring, method: Method, indices: bool = False
    ) -> Array:
        """The best of c[i + j] with b[j], or its index in c."""
        return self._run(c, b[self._reverse], "valid", semiring, method, indices)

    def convolve(self, a: Array, b: Array, semiring: Semiring, method: Method) -> Array:
        return self._run(a, b, "full", semiring, method, False)

    def touches(self, marked: Array, real: Array) -> Array:
        """Which entries of the answer meet a marked entry of c through a real entry of b."""
        return self.correlate(marked.astype("float32"), real.astype("float32"), MAX_TIMES, "auto") > 0

    def binding_entries(self, c: Array, b: Array, indices: Array) -> tuple[Array, Array]:
        """c[i + j] and b[j], given the flat index of i + j within the convolved axes."""
        xp, frame = namespace(c), self.frame
        in_c, in_b = [], []
        for axis, count in enumerate(frame.shape):
            own = xp.arange(count).reshape(-1, *(1,) * (c.ndim - 1 - axis))
            if frame.batch[axis]:
                in_c.append(own % c.shape[axis])
                in_b.append(own % b.shape[axis])
            else:
                in_c.append(indices // frame.index_strides[axis] % c.shape[axis])
                in_b.append(xp.clip(in_c[-1] - own, 0, b.shape[axis] - 1))
        return c[tuple(in_c)], b[tuple(in_b)]


def _logs(values: Array, plus: bool) -> Array:
    return values if plus else namespace(values).log(values.astype("float64"))


class Solver(NamedTuple):
    semiring: Semiring
    method: Method
    dtype: np.dtype[Any]
    place: Callable[[Array], Array]
    shrinkage: float  # Under max-times, this factor takes an entry below any error of the logarithms.

    def _bounds(self, c: Array, b: Array, convolver: _Convolver) -> Array:
        """The least of c[i + j] - b[j], or of the ratios, where c is real."""
        xp, plus = namespace(c), self.semiring.plus
        c_logs = _logs(c, plus)
        operands = xp.where(c_logs == -math.inf, math.inf, c_logs), -_logs(b, plus)
        del c_logs
        if plus:
            return convolver.correlate(*operands, MIN_PLUS, self.method)
        if not isinstance(self.method, str):
            return xp.exp(convolver.correlate(*operands, MIN_PLUS, self.method)).astype(c.dtype)
        # Logarithms pick the binding pair, and one division then gives its ratio as well as it can be had.
        indices = convolver.correlate(*operands, MIN_PLUS, self.method, indices=True)
        top, bottom = convolver.binding_entries(c, b, xp.maximum(indices, 0))
        return xp.where(indices < 0, math.inf, top / bottom)

    def _solve_floats(self, c: Array, b: Array, convolver: _Convolver) -> Array:
        """On encoded operands, under max-plus or max-times."""
        xp, frame = namespace(c), convolver.frame
        semiring = MAX_PLUS if self.semiring.plus else MAX_TIMES
        is_closed, is_real = c == semiring.no_pair, b != semiring.no_pair
        # An entry is unbounded if b has no real entry. Otherwise an infinity here is an overflow.
        per_item = [length if batch else 1 for length, batch in zip(b.shape, frame.batch, strict=True)]
        is_bounded = reduce("any", is_real, tuple(frame.convolved_axes)).reshape(per_item)
        a = self._bounds(c, b, convolver)
        a = xp.where(is_bounded, xp.minimum(a, float(np.finfo(c.dtype).max)), a)
        if reduce("any", is_closed):
            a = xp.where(convolver.touches(is_closed, is_real), semiring.no_pair, a)
        if not isinstance(self.method, str):
            return a

        # Rounding can leave a pair just above c. Lower the entries that reach such an output.
        is_beaten = (
            convolver.convolve(xp.where(is_bounded, a, semiring.no_pair), b, semiring, self.method) > c
        )
        if not reduce("any", is_beaten):
            return a
        lowered = a if semiring.plus else (a.astype("float64") * self.shrinkage).astype(a.dtype)
        lowered = xp.nextafter(lowered, xp.full_like(a, semiring.no_pair))
        return xp.where(convolver.touches(is_beaten, is_real), lowered, a)

    def solve(self, c: Array, b: Array, frame: Frame) -> Array:
        c, b, convolver = self.place(c), self.place(b), _Convolver(frame, self.place)
        if self.dtype == INT64:
            opposite = MAX_PLUS if self.semiring.negated else MIN_PLUS
            return convolver.correlate(c, -b.astype("int64"), opposite, self.method)
        encoding = Encoding(self.dtype, self.dtype, self.semiring.negated)
        return encoding.decode(self._solve_floats(encoding.encode(c, 0), encoding.encode(b, 1), convolver))


def _largest_log(array: Array) -> float:
    """In size, among the entries above 0."""
    largest = 0.0
    for box in slabs(array):
        block = array[box]
        for extreme in extremes_of([namespace(block).where(block > 0, block, block.dtype.type(1))])[0]:
            largest = max(largest, abs(math.log(extreme)))
    return largest


def _with_halo(box: Box, frame: Frame) -> Box:
    """An entry is lowered for outputs that its neighbours within b's length reach too."""
    axes = zip(box, frame.b_shape, frame.shape, frame.batch, strict=True)
    return tuple(
        part if batch else slice(max(part.start - width + 1, 0), min(part.stop + width - 1, count))
        for part, width, count, batch in axes
    )


def _block_bytes(block: Shape, frame: Frame) -> int:
    c_entries = b_entries = 1
    for own, c_length, width, batch in zip(block, frame.a_shape, frame.b_shape, frame.batch, strict=True):
        c_entries *= own if batch else min(own + 3 * (width - 1), c_length)
        b_entries *= min(own, width) if batch else width
    return (c_entries + b_entries) * (_ENTRY_BYTES + _AXIS_BYTES * len(block))


def greatest_solution(
    c: Array, b: Array, frame: Frame, semiring: Semiring, method: Method, destination: Destination
) -> Array:
    dtype = result_dtype(c.dtype, b.dtype, exact=semiring.plus and isinstance(method, str))
    if dtype == INT64 and max(map(abs, extremes_of([b])[0])) > INT_MAX:
        raise OverflowError("the negative of b does not fit in int64; convert b to float64")
    log_error = 0.0 if semiring.plus else 4 * EPS * (1 + _largest_log(c) + _largest_log(b))
    solver = Solver(semiring, method, dtype, destination.place, shrinkage=1 - log_error)
    is_remote, result_bytes = destination.device is not None, frame.size * dtype.itemsize
    require_room(result_bytes, is_remote)

    def needed(block: Shape) -> int:
        return math.ceil(_block_bytes(block, frame) / (1 - _ENGINE_SHARE))

    allowed = allowance(is_remote, needed(frame.shape), result_bytes)
    block = fit_block(frame.shape, needed, allowed)
    if needed(block) > allowed:
        raise too_little(needed(block), allowed)
    is_limited = current().max_memory is not None
    with config_context(max_memory=math.ceil(_ENGINE_SHARE * allowed) if is_limited else None):
        if block == frame.shape:
            return solver.solve(c, b, frame)
        a = destination.xp.empty(frame.shape, dtype)
        for box in boxes(frame.shape, block):
            piece = frame.piece(_with_halo(box, frame))
            assert piece is not None
            c_part, b_part = c[piece.a_box], b[piece.b_box]
            own_frame = public_frame(c_part, b_part, "valid", frame.convolved_axes)
            a[box] = solver.solve(c_part, b_part, own_frame)[relative_to(box, piece.out_box)]
        return a
