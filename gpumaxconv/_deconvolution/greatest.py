"""The greatest solution, from convolutions with the reversed kernel, a block of it at a time."""

import math

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import backend_of
from gpumaxconv._backends.tables.contours import EPS
from gpumaxconv._core.arrays import common_namespace, namespace, reduce
from gpumaxconv._core.encoding import INT64, INT_MAX, Encoding, result_dtype
from gpumaxconv._core.frame import Frame, relative_to
from gpumaxconv._core.options import Method
from gpumaxconv._core.problem import Objective
from gpumaxconv._core.semiring import MAX_PLUS, MAX_TIMES, MIN_PLUS, Semiring
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.executor import Job, Output, Resources
from gpumaxconv._engine.run import run
from gpumaxconv._engine.validation import describe, extremes_of, public_frame

# Temporary arrays, per entry of c and of b. Finding the binding pairs takes more for each axis.
_ENTRY_BYTES, _AXIS_BYTES = 80, 16


class _Convolver:
    """Convolutions between the shapes of c, b and the answer, all on c's device."""

    def __init__(self, frame: Frame, resources: Resources) -> None:
        self._resources, self.frame = resources, frame
        self._reverse = tuple(slice(None, None, 1 if batch else -1) for batch in frame.batch)

    def _run(self, x: Array, y: Array, mode: str, semiring: Semiring, method: Method, indices: bool) -> Array:
        frame = public_frame(x, y, mode, self.frame.convolved_axes)
        objective, (backend, budget, _) = Objective(semiring.plus, indices), self._resources
        result = run(describe(x, y, frame, semiring, objective, method, budget=budget))
        return backend.take(result.indices if indices else result.values)

    def correlate(
        self, c: Array, b: Array, semiring: Semiring, method: Method, indices: bool = False
    ) -> Array:
        """The best of c[i + j] with b[j], or its index in c."""
        return self._run(c, b[self._reverse], "valid", semiring, method, indices)

    def convolve(self, a: Array, b: Array, semiring: Semiring, method: Method) -> Array:
        return self._run(a, b, "full", semiring, method, False)

    def touches(self, marked: Array, present: Array) -> Array:
        """Which entries of the answer meet a marked entry of c through a present entry of b."""
        return self.correlate(marked.astype("float32"), present.astype("float32"), MAX_TIMES, "auto") > 0

    def binding_entries(self, c: Array, b: Array, indices: Array) -> tuple[Array, Array]:
        """c[i + j] and b[j], given the flat index of i + j within the convolved axes."""
        xp, frame = namespace(c), self.frame
        in_c, in_b = [], []
        for axis, count in enumerate(frame.shape):
            positions = xp.arange(count).reshape(-1, *(1,) * (c.ndim - 1 - axis))
            if frame.batch[axis]:
                in_c.append(positions % c.shape[axis])
                in_b.append(positions % b.shape[axis])
            else:
                in_c.append(indices // frame.index_strides[axis] % c.shape[axis])
                in_b.append(xp.clip(in_c[-1] - positions, 0, b.shape[axis] - 1))
        return c[tuple(in_c)], b[tuple(in_b)]


def _logs(values: Array, plus: bool) -> Array:
    return values if plus else namespace(values).log(values.astype("float64"))


class GreatestSolution(Job):
    family = "deconvolution"
    inner_share = 0.4

    def __init__(self, c: Array, b: Array, frame: Frame, semiring: Semiring, method: Method) -> None:
        self.dtype = result_dtype(c.dtype, b.dtype, exact=semiring.plus and isinstance(method, str))
        if self.dtype == INT64 and max(map(abs, extremes_of([b])[0])) > INT_MAX:
            raise OverflowError("the negative of b does not fit in int64; convert b to float64")
        super().__init__([c, b], frame.shape, [Output(self.dtype)])
        self.frame, self.semiring, self.method, self._xp = frame, semiring, method, common_namespace(c, b)
        log_error = 0.0 if semiring.plus else 4 * EPS * (1 + _largest_log(c) + _largest_log(b))
        self.shrinkage = (
            1 - log_error
        )  # Under max-times, it takes an entry below any error of the logarithms.

    def halo(self, axis: int) -> tuple[int, int]:
        """An entry is lowered for outputs that its neighbours within b's length reach too."""
        reach = 0 if self.frame.batch[axis] else self.frame.b_shape[axis] - 1
        return reach, reach

    def only_backend(self) -> Backend:
        """Its array code stays with the inputs. Each convolution chooses a place of its own."""
        return backend_of(self._xp)

    def working_bytes(self, block: Shape, backend: Backend) -> int:
        frame, c_entries, b_entries = self.frame, 1, 1
        for side, c_length, width, batch in zip(
            block, frame.a_shape, frame.b_shape, frame.batch, strict=True
        ):
            c_entries *= side if batch else min(side + 3 * (width - 1), c_length)
            b_entries *= min(side, width) if batch else width
        return (c_entries + b_entries) * (_ENTRY_BYTES + _AXIS_BYTES * len(block))

    def _bounds(self, c: Array, b: Array, convolver: _Convolver) -> Array:
        """The least of c[i + j] - b[j], or of the ratios, where c is present."""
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
        is_closed, is_present = c == semiring.no_pair, b != semiring.no_pair
        # An entry is unbounded if b has no present entry. Otherwise an infinity here is an overflow.
        per_item = [length if batch else 1 for length, batch in zip(b.shape, frame.batch, strict=True)]
        is_bounded = reduce("any", is_present, tuple(frame.convolved_axes)).reshape(per_item)
        a = self._bounds(c, b, convolver)
        a = xp.where(is_bounded, xp.minimum(a, float(np.finfo(c.dtype).max)), a)
        if reduce("any", is_closed):
            a = xp.where(convolver.touches(is_closed, is_present), semiring.no_pair, a)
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
        return xp.where(convolver.touches(is_beaten, is_present), lowered, a)

    def _solve(self, c: Array, b: Array, convolver: _Convolver) -> Array:
        if self.dtype == INT64:
            opposite = MAX_PLUS if self.semiring.negated else MIN_PLUS
            return convolver.correlate(c, -b.astype("int64"), opposite, self.method)
        encoding = Encoding(self.dtype, self.dtype, self.semiring.negated)
        return encoding.decode(self._solve_floats(encoding.encode(c, 0), encoding.encode(b, 1), convolver))

    def evaluate(self, box: Box, resources: Resources) -> list[Array]:
        piece = self.frame.piece(self.with_halo(box))
        assert piece is not None
        c, b = map(resources.backend.take, (self.inputs[0][piece.a_box], self.inputs[1][piece.b_box]))
        convolver = _Convolver(public_frame(c, b, "valid", self.frame.convolved_axes), resources)
        return [self._solve(c, b, convolver)[relative_to(box, piece.out_box)]]


def _largest_log(array: Array) -> float:
    """In size, among the entries above 0."""
    largest = 0.0
    for box in slabs(array):
        block = array[box]
        for extreme in extremes_of([namespace(block).where(block > 0, block, block.dtype.type(1))])[0]:
            largest = max(largest, abs(math.log(extreme)))
    return largest
