"""The canonical problem that every method solves, and its result."""

from typing import Any, NamedTuple

from gpumaxconv._arrays import namespace
from gpumaxconv._encoding import INT_MAX, nothing
from gpumaxconv._frame import Frame, Piece
from gpumaxconv._types import Array, Box, Shape


class Goal(NamedTuple):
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


def blank_result(xp: Any, shape: Shape, dtype: Any, goal: Goal) -> Result:
    """A result that any pair improves."""
    values = xp.full(shape, nothing(dtype, goal.plus), dtype)
    if goal.indices:
        return Result(values, xp.full(shape, INT_MAX, "int64"))
    return Result(values, values.copy() if goal.bounds else None)


class Problem(NamedTuple):
    """Valid, encoded, C-contiguous operands of one dtype on one back end, in the frame's shapes."""

    a: Array
    b: Array
    frame: Frame
    goal: Goal

    @property
    def nothing(self) -> Any:
        return nothing(self.a.dtype, self.goal.plus)

    def restricted(self, piece: Piece) -> "Problem":
        xp = namespace(self.a)
        a, b = xp.ascontiguousarray(self.a[piece.a_box]), xp.ascontiguousarray(self.b[piece.b_box])
        return Problem(a, b, piece.frame, self.goal)


def shift_indices(result: Result, goal: Goal, offset: int) -> Result:
    """Turn a piece's indices into those of the whole."""
    if goal.indices and offset:
        indices: Array = result.extra
        indices += offset
    return result
