"""A way to solve a call, and what a reduction needs in order to propose one."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend, Pattern
from gpumaxconv._backends.selection import backend_of
from gpumaxconv._core.arrays import count_true, namespace, reduce, to_host
from gpumaxconv._core.encoding import nothing
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Call, Problem, Result
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Shape

_SAMPLES, _GLANCED = 512, 12
_DISTINCT_SHARE = 0.6  # Of the entries glanced at. Sparse and flat operands repeat one value.


class Solver(NamedTuple):
    name: str
    reason: str
    seconds: float
    working_bytes: Callable[[Frame], int]  # Also for a block of the call.
    run: Callable[[Problem], Result]
    kernels: str = "direct"  # The family that it needs compiled.
    replaces_search: bool = False  # It has found something on which the search would stall.


@lru_cache(maxsize=16)
def _sample_positions(shape: Shape) -> tuple[Array, ...]:
    return tuple(np.random.default_rng(0).integers(0, length, _SAMPLES) for length in shape)


class Context:
    def __init__(self, call: Call, backend: Backend, rival: Solver) -> None:
        self._call, self.backend = call, backend
        # The fastest solver so far. No solver may refer back to this context: the cycle would keep every
        # block's operands, beyond any budget.
        self.rival = rival
        self.nothing = nothing(call.encoding.dtype, call.objective.plus)
        self.is_negated = call.encoding.negated
        self._samples: dict[int, Array] = {}
        self._present_samples: dict[int, Array] = {}
        self._counts: dict[int, int] = {}

    @property
    def can_list(self) -> bool:
        return self.backend.search_seconds(self._call.frame, False, Pattern.SPARSE) < math.inf

    def is_readable(self, side: int) -> bool:
        return not isinstance(self._call[side], Stored)

    def encoded(self, side: int, part: Array) -> Array:
        """Part of an operand, on the host."""
        return self._call.encoding.encode(to_host(part), side)

    def sample(self, side: int) -> Array:
        """Some of an operand's entries, encoded and on the host; all of a small one's."""
        if side not in self._samples:
            operand = self._call.b if side else self._call.a
            if operand.size > 4 * _SAMPLES:
                positions = _sample_positions(operand.shape)
                operand = operand[tuple(map(namespace(operand).asarray, positions))]
            self._samples[side] = self.encoded(side, operand).reshape(-1)
        return self._samples[side]

    def present_sample(self, side: int) -> Array:
        if side not in self._present_samples:
            sample = self.sample(side)
            self._present_samples[side] = sample[sample != self.nothing]
        return self._present_samples[side]

    def density(self, side: int) -> float:
        """The share of a sample that is present."""
        return len(self.present_sample(side)) / len(self.sample(side))

    def is_plain(self) -> bool:
        """Whether a few entries of both operands are mostly distinct, and not all whole numbers.

        Then neither is sparse or flat, and no outer sum can be regrouped.
        """
        whole = True
        for side in 0, 1:
            operand = self._call.b if side else self._call.a
            if not self.is_readable(side) or backend_of(namespace(operand)).costs.wait > 0:
                return False
            few = operand.flat[:: operand.size // _GLANCED | 1].tolist()
            if len(set(few)) < _DISTINCT_SHARE * len(few) or len(few) < 2:
                return False
            whole = whole and all(x % 1 == 0 or math.isinf(x) for x in few)
        return not whole

    def is_present(self, side: int, part: Array) -> Array:
        """Of an operand's entries as the user has them. Only the encoded "no pair" is not present."""
        return self._call.encoding.encode(part, side) != self.nothing

    def present_entries(self, side: int) -> int:
        if side not in self._counts:
            operand = self._call.b if side else self._call.a
            self._counts[side] = sum(
                count_true(self.is_present(side, operand[box])) for box in slabs(operand)
            )
        return self._counts[side]

    def present_entries_by_item(self, side: int) -> Array:
        """On the host, as floats, with a length of 1 on each convolved axis."""
        operand, frame = self._call.b if side else self._call.a, self._call.frame
        if frame.items == 1:
            return np.array(float(self.present_entries(side)))
        counts = np.zeros([n if batch else 1 for n, batch in zip(operand.shape, frame.batch, strict=True)])
        for box in slabs(operand):
            items = tuple(part if batch else slice(1) for part, batch in zip(box, frame.batch, strict=True))
            found = reduce("sum", self.is_present(side, operand[box]), tuple(frame.convolved_axes))
            counts[items] += to_host(found).reshape(counts[items].shape)
        return counts


def is_shared(frame: Frame, side: int) -> bool:
    """Whether every batch item has the same operand on this side."""
    shape = frame.b_shape if side else frame.a_shape
    return all(length == 1 for length, batch in zip(shape, frame.batch, strict=True) if batch)
