"""A call as the user made it, the canonical problem that it is encoded to, and the result."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpumaxconv._core.arrays import namespace, on_device
from gpumaxconv._core.encoding import FLOAT64, INT_MAX, Encoding, nothing
from gpumaxconv._core.frame import Frame, Piece
from gpumaxconv._core.options import Method
from gpumaxconv._core.types import Array, Box, Shape


class Objective(NamedTuple):
    """What is wanted of each output."""

    plus: bool  # Maximise sums, or else products.
    indices: bool = False
    bounds: bool = False
    rtol: float = 0.0
    atol: float = 0.0
    may_wait: bool = True  # Whether a method may wait for a device in order to choose its course.


class Result(NamedTuple):
    """`extra` holds the indices, or the upper bounds beside lower ones. A "no pair" index is undefined."""

    values: Array
    extra: Array | None = None

    def view(self, box: Box) -> "Result":
        return Result(self.values[box], None if self.extra is None else self.extra[box])

    def assign(self, other: "Result") -> None:
        self.values[...] = other.values
        if self.extra is not None:
            self.extra[...] = other.extra

    def absorb(self, other: "Result") -> None:
        """Keep the better of two results for the same outputs, in place. Ties go to the lower index."""
        xp = namespace(self.values)
        if self.extra is not None and self.extra.dtype.kind == "i":
            tied = (other.values == self.values) & (other.extra < self.extra)
            xp.copyto(self.extra, other.extra, where=(other.values > self.values) | tied)
        elif self.extra is not None:
            xp.maximum(self.extra, other.extra, out=self.extra)
        xp.maximum(self.values, other.values, out=self.values)


def blank_result(xp: Any, shape: Shape, dtype: Any, objective: Objective) -> Result:
    """A result that any pair improves."""
    values = xp.full(shape, nothing(dtype, objective.plus), dtype)
    if objective.indices:
        return Result(values, xp.full(shape, INT_MAX, "int64"))
    return Result(values, values.copy() if objective.bounds else None)


class Problem(NamedTuple):
    """Valid, encoded, C-contiguous operands of one dtype on one back end, in the frame's shapes."""

    a: Array
    b: Array
    frame: Frame
    objective: Objective

    @property
    def nothing(self) -> Any:
        return nothing(self.a.dtype, self.objective.plus)

    def restricted(self, piece: Piece) -> "Problem":
        xp = namespace(self.a)
        a, b = xp.ascontiguousarray(self.a[piece.a_box]), xp.ascontiguousarray(self.b[piece.b_box])
        return Problem(a, b, piece.frame, self.objective)


def shift_indices(result: Result, objective: Objective, offset: int) -> Result:
    """Turn a piece's indices into those of the whole."""
    if objective.indices and offset:
        indices: Array = result.extra
        indices += offset
    return result


def result_bytes(frame: Frame, objective: Objective, dtype: Any) -> int:
    value_bytes = 2 * dtype.itemsize if objective.bounds else dtype.itemsize
    index_bytes = 8 if objective.indices else 0
    return frame.size * (value_bytes + index_bytes)


class Call(NamedTuple):
    """Valid operands, still where and as the user had them. Encoding them, or a block, gives a `Problem`."""

    a: Array
    b: Array
    frame: Frame
    objective: Objective
    encoding: Encoding
    method: Method
    constant: int | None = None  # An operand whose entries are all equal: 0 for `a`, 1 for `b`.

    @property
    def on_device(self) -> bool:
        return on_device(self.a) or on_device(self.b)

    def restricted(self, piece: Piece) -> "Call":
        return self._replace(a=self.a[piece.a_box], b=self.b[piece.b_box], frame=piece.frame)

    def load(self, take: Callable[..., Array]) -> Problem:
        """`take` is a back end's."""
        encode, dtype = self.encoding.encode, self.encoding.dtype
        return Problem(
            encode(take(self.a, dtype), 0), encode(take(self.b, dtype), 1), self.frame, self.objective
        )


def internal_call(problem: Problem, method: Method = "auto") -> Call:
    """A call on operands that are already encoded."""
    dtype = problem.a.dtype if isinstance(method, str) else FLOAT64
    return Call(*problem, Encoding(dtype, problem.a.dtype, negated=False), method)
