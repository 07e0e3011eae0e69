"""The two linear operators that all our derivatives are made of. Each is the other's transpose.

`gather` gives each output the entry of an operand that won it, and `scatter` adds each output's term to
that entry. An index map has five numbers for each axis. See ../../_backends/tables/index_maps.py.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpumaxconv._adapters.pytorch.operators import Derivative, batch_first, define
from gpumaxconv._backends import selection
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.index_maps import MAP_AXIS, IndexMap
from gpumaxconv._backends.tables.shifts import NO_MARGIN
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.placement import Placement, place, run_on
from gpumaxconv._morphology.boundary import MODES, make_margin

_INSIDE = -1  # In place of a mode: the axis never leads outside the operand.
_MODE_NAMES = list(MODES)


class Axis(NamedTuple):
    span: Any
    step: int
    start: Any
    sign: int
    mode: int = _INSIDE


BATCH = Axis(span=1, step=1, start=0, sign=0)  # An operand of length 1 is shared along it.


def forward_axis(span: Any) -> Axis:
    """The winner's digit is the position."""
    return Axis(span, step=0, start=0, sign=1)


def backward_axis(span: Any) -> Axis:
    return Axis(span, step=0, start=span - 1, sign=-1)


def sliding_axis(span: Any, start: Any, mode: str | None = None) -> Axis:
    """The position is the output's, plus `start`, less the winner's digit."""
    return Axis(span, step=1, start=start, sign=-1, mode=_INSIDE if mode is None else _MODE_NAMES.index(mode))


def as_index_map(axes: Sequence[Axis]) -> list[Any]:
    return [number for axis in axes for number in axis]


def make_table(index_map: Sequence[int], outputs: Sequence[int], operand: Sequence[int]) -> IndexMap:
    rows, edges, edges_at = [], [], 0
    axes = map(Axis._make, np.reshape(index_map, (-1, len(BATCH))).tolist())
    for axis, count, length, stride in zip(
        axes, outputs, operand, contiguous_strides(tuple(operand)), strict=True
    ):
        margin = NO_MARGIN
        if axis.mode != _INSIDE:
            margin = make_margin(length, axis.start - axis.span + 1, axis.span, MODES[_MODE_NAMES[axis.mode]])
        step = 0 if axis == BATCH and length == 1 else axis.step
        rows.append(
            (count, axis.span, length, step, axis.start, axis.sign, stride, edges_at + len(margin.before))
        )
        edges += [margin.before, margin.after]
        edges_at += len(margin.before) + len(margin.after)
    return IndexMap(np.array(rows, MAP_AXIS), np.concatenate(edges))


def _along(
    scatters: bool, values: Tensor, winners: Tensor, index_map: list[int], shape: Sequence[int]
) -> Tensor:
    """`shape` is the operand's."""
    out_shape = tuple(shape if scatters else winners.shape)
    if values.numel() == 0 or winners.numel() == 0:
        return values.new_zeros(out_shape)
    table = make_table(index_map, winners.shape, shape)
    arrays, destination = take_in({"values": values.contiguous(), "winners": winners.contiguous()})

    def work(backend: Backend) -> Array:
        flat_values, flat_winners = (backend.take(array).reshape(-1) for array in arrays)
        if scatters:
            return backend.scatter_along(table, flat_winners, flat_values, math.prod(shape))
        return backend.gather_along(table, flat_winners, flat_values)

    with destination.activate():
        if scatters and torch.are_deterministic_algorithms_enabled():
            placement = Placement(selection.cpu(), "a GPU's atomic additions have no fixed order")
        else:
            outputs = winners.numel()
            transfer = values.nbytes + winners.nbytes + math.prod(out_shape) * values.itemsize
            placement = place("index_maps", destination.xp, lambda on: outputs * on.costs.index_map, transfer)
        return destination.give(run_on(placement, work).reshape(out_shape))


class _Gather(Derivative):
    name = "gather"

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], _: Any) -> None:
        operand, winners, ctx.index_map = inputs
        ctx.shape = operand.shape
        ctx.save_for_backward(winners)
        ctx.save_for_forward(winners)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return scatter(upstream, *ctx.saved_tensors, ctx.index_map, ctx.shape), None, None

    @staticmethod
    def tangent(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return gather(tangent, *ctx.saved_tensors, ctx.index_map)


class _Scatter(Derivative):
    name = "scatter"

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], _: Any) -> None:
        _, winners, ctx.index_map, ctx.shape = inputs
        ctx.save_for_backward(winners)
        ctx.save_for_forward(winners)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return gather(upstream, *ctx.saved_tensors, ctx.index_map), None, None, None

    @staticmethod
    def tangent(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return scatter(tangent, *ctx.saved_tensors, ctx.index_map, ctx.shape)


def _batched_gather(
    info: Any, dimensions: Any, operand: Tensor, winners: Tensor, index_map: list[int]
) -> Any:
    winners = batch_first(winners, dimensions[1], info.batch_size)
    return gather(batch_first(operand, dimensions[0]), winners, [*BATCH, *index_map]), 0


def _batched_scatter(
    info: Any, dimensions: Any, terms: Tensor, winners: Tensor, index_map: list[int], shape: list[int]
) -> Any:
    terms = batch_first(terms, dimensions[0], info.batch_size)
    winners = batch_first(winners, dimensions[1], info.batch_size)
    return scatter(terms, winners, [*BATCH, *index_map], [info.batch_size, *shape]), 0


# Saved programs pass arguments by name, so the index map keeps its released one.
gather = define(
    "gather(Tensor operand, Tensor winners, SymInt[] route) -> Tensor",
    compute=lambda operand, winners, index_map: _along(False, operand, winners, index_map, operand.shape),
    fake=lambda operand, winners, index_map: operand.new_empty(winners.shape),
    batched=_batched_gather,
    autograd=_Gather.autograd,
)
scatter = define(
    "scatter(Tensor terms, Tensor winners, SymInt[] route, SymInt[] shape) -> Tensor",
    compute=lambda terms, winners, index_map, shape: _along(True, terms, winners, index_map, shape),
    fake=lambda terms, winners, index_map, shape: terms.new_empty(shape),
    batched=_batched_scatter,
    autograd=_Scatter.autograd,
)


class Side(NamedTuple):
    """An operand of a differentiated call, and the index map to it."""

    index_map: list[Any]
    shape: tuple[Any, ...]  # As the index map sees it.
    given_shape: tuple[Any, ...]
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, operand: Tensor, shape: Sequence[Any], axes: Sequence[Axis]) -> "Side":
        return cls(as_index_map(axes), tuple(shape), tuple(operand.shape), operand.dtype, operand.device)

    def gathered(self, like_operand: Tensor, winners: Tensor, dtype: torch.dtype) -> Tensor:
        return gather(like_operand.to(winners.device, dtype).reshape(self.shape), winners, self.index_map)

    def scattered(self, terms: Tensor, winners: Tensor) -> Tensor:
        sums = scatter(terms, winners, self.index_map, self.shape)
        return sums.reshape(self.given_shape).to(self.device, self.dtype)
