"""A call as the user made it, the canonical problem that it is encoded to, and the result."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from gpumaxconv._core.arrays import common_namespace, namespace
from gpumaxconv._core.budget import Budget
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
    sums: bool = False  # Add up the pairs, which are logarithms, where the others maximise.


class Result(NamedTuple):
    values: Array  # Beside upper bounds, the lower ones.
    indices: Array = None  # That of a "no pair" is undefined.
    upper: Array = None

    @property
    def arrays(self) -> list[Array]:
        return [array for array in self if array is not None]

    def map(self, function: Callable[[Array], Array]) -> "Result":
        return Result._make(None if array is None else function(array) for array in self)

    def view(self, box: Box) -> "Result":
        return self.map(operator.itemgetter(box))

    def assign(self, other: "Result") -> None:
        for target, source in zip(self.arrays, other.arrays, strict=True):
            target[...] = source

    def absorb(self, other: "Result") -> None:
        """Keep the better of two results for the same outputs, in place. Ties go to the lower index."""
        xp = namespace(self.values)
        if self.indices is not None:
            wins_tie = (other.values == self.values) & (other.indices < self.indices)
            xp.copyto(self.indices, other.indices, where=(other.values > self.values) | wins_tie)
        if self.upper is not None:
            xp.maximum(self.upper, other.upper, out=self.upper)
        xp.maximum(self.values, other.values, out=self.values)


def blank_result(xp: Any, shape: Shape, dtype: Any, objective: Objective) -> Result:
    """A result that any pair improves."""
    values = xp.full(shape, nothing(dtype, objective.plus), dtype)
    if objective.indices:
        return Result(values, xp.full(shape, INT_MAX, "int64"))
    return Result(values, upper=values.copy() if objective.bounds else None)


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
        indices: Array = result.indices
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
    budget: Budget
    constant: int | None = None  # An operand whose entries are all equal: 0 for `a`, 1 for `b`.
    kept: Any = None  # What a run of calls with the same `b` keeps of it, such as its spectra.
    is_dense: bool = False  # Whether it is known that no output is "no pair".

    @property
    def xp(self) -> Any:
        """The module of the result's array."""
        return common_namespace(self.a, self.b)

    def restricted(self, piece: Piece) -> "Call":
        return self._replace(a=self.a[piece.a_box], b=self.b[piece.b_box], frame=piece.frame, kept=None)

    def load(self, take: Callable[..., Array]) -> Problem:
        """`take` is a back end's."""
        encode, dtype = self.encoding.encode, self.encoding.dtype
        return Problem(
            encode(take(self.a, dtype), 0), encode(take(self.b, dtype), 1), self.frame, self.objective
        )


def internal_call(problem: Problem, budget: Budget, method: Method = "auto") -> Call:
    """A call on operands that are already encoded."""
    dtype = problem.a.dtype if isinstance(method, str) else FLOAT64
    return Call(*problem, Encoding(dtype, problem.a.dtype, negated=False), method, budget)
