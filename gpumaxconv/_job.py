"""A validated call: the user's arrays, still where and as they were, and all that is known about them."""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._arrays import on_device, to_host
from gpumaxconv._encoding import FLOAT64, INT64, INT_MAX, Encoding, integer_encoding, result_dtype
from gpumaxconv._frame import MODES, Frame, make_frame, parse_axes
from gpumaxconv._options import Method
from gpumaxconv._problem import Goal
from gpumaxconv._scale.memory import require_room
from gpumaxconv._semiring import Extremes, Semiring, checked_extremes
from gpumaxconv._types import Array, Shape


class Job(NamedTuple):
    a: Array
    b: Array
    frame: Frame
    goal: Goal
    encoding: Encoding
    method: Method
    constant: int | None = None  # An operand whose entries are all equal: 0 for `a`, 1 for `b`.

    @property
    def on_device(self) -> bool:
        return on_device(self.a) or on_device(self.b)


def public_frame(a: Any, b: Any, mode: object, axes: object, first: str = "a") -> Frame:
    if not isinstance(mode, str) or mode not in MODES:
        raise ValueError(f"mode must be one of {MODES}; got {mode!r}")
    return make_frame(a.shape, b.shape, mode, parse_axes(axes), first)


def result_bytes(frame: Frame, goal: Goal, dtype: np.dtype[Any]) -> int:
    return frame.size * (dtype.itemsize * (1 + goal.bounds) + 8 * goal.indices)


def _items_fit(a: Array, b: Array, frame: Frame, plus: bool) -> bool:
    """Whether every batch item stays clear of int64's ends, although the whole arrays' extremes do not."""
    axes = tuple(frame.convolved_axes)
    for reduction in "min", "max":
        x, y = (to_host(getattr(array, reduction)(axis=axes)).astype(object) for array in (a, b))
        if any(abs(values).max() > INT_MAX for values in (x, y, x + y if plus else x * y)):
            return False
    return True


def _integer_encoding(job: Job, extremes: list[Extremes], semiring: Semiring) -> Encoding:
    try:
        return integer_encoding(extremes[0], extremes[1], semiring)
    except OverflowError:
        if job.frame.items > 1 and _items_fit(job.a, job.b, job.frame, semiring.plus):
            return job.encoding
        raise


def describe(
    a: Array,
    b: Array,
    frame: Frame,
    semiring: Semiring,
    goal: Goal,
    method: Method,
    *,
    allocates_result: bool = True,
    origins: tuple[Shape | None, Shape | None] = (None, None),
) -> Job:
    """Check the entries of two NumPy or CuPy arrays. `origins` place blocks within larger arrays."""
    exact = isinstance(method, str)
    dtype = result_dtype(a.dtype, b.dtype, exact)
    if allocates_result:
        require_room(result_bytes(frame, goal, dtype), on_device(a) or on_device(b))
    extremes = [
        checked_extremes(a, "a", semiring, origins[0]),
        checked_extremes(b, "b", semiring, origins[1]),
    ]
    encoding = Encoding(dtype if exact else FLOAT64, dtype, semiring.negated)
    constant = 1 if extremes[1][0] == extremes[1][1] else 0 if extremes[0][0] == extremes[0][1] else None
    job = Job(a.reshape(frame.a_shape), b.reshape(frame.b_shape), frame, goal, encoding, method, constant)
    return job._replace(encoding=_integer_encoding(job, extremes, semiring)) if dtype == INT64 else job


def internal_job(a: Array, b: Array, frame: Frame, goal: Goal, method: Method) -> Job:
    """A job on arrays of one dtype that are already as the kernels want them."""
    dtype = a.dtype if isinstance(method, str) else FLOAT64
    return Job(a, b, frame, goal, Encoding(dtype, a.dtype, negated=False), method)
