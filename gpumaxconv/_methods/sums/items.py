"""The form in which the methods for sums take a problem."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.tables.sums import RUN
from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Problem, Result
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.pnorm.power_sums import as_rows


def stacked_frame(a_shape: Shape, b_shape: Shape, start: Shape, shape: Shape) -> Frame:
    """Of operands whose first axis is the batch's. `start` and `shape` are an item's."""
    batch = (True,) + (False,) * len(shape)
    return Frame(
        a_shape, b_shape, (0, *start), (max(a_shape[0], b_shape[0]), *shape), batch, (0,) * len(batch)
    )


class Items(NamedTuple):
    a: Array  # [1 or item, *shape]
    b: Array
    item: Frame

    @property
    def frame(self) -> Frame:
        return stacked_frame(self.a.shape, self.b.shape, self.item.start, self.item.shape)


@lru_cache(maxsize=64)
def axis_order(frame: Frame) -> list[int]:
    """The batch axes, and then the others, so that kernels get long rows."""

    def rank(axis: int) -> int:
        return 0 if frame.batch[axis] else min(frame.a_shape[axis], frame.b_shape[axis], RUN)

    return sorted(range(len(frame.shape)), key=rank)


def by_items(problem: Problem, solve: Callable[[Items], Array]) -> Result:
    """`solve` returns [item, *outputs]."""
    xp, order = namespace(problem.a), axis_order(problem.frame)
    frame = problem.frame.along(order)
    a = as_rows(problem.a.transpose(order), frame, xp).reshape(-1, *frame.item.a_shape)
    b = as_rows(problem.b.transpose(order), frame, xp).reshape(-1, *frame.item.b_shape)
    values = solve(Items(a, b, frame.item))
    return Result(xp.ascontiguousarray(values.reshape(frame.shape).transpose(np.argsort(order).tolist())))
