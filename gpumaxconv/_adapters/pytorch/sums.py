"""`logconvolve` as an operator. Its derivatives are sums of the same kind, with signed weights."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from gpumaxconv._adapters.pytorch.convolution import Axes, fake_values, symbolic_frame
from gpumaxconv._adapters.pytorch.operators import Derivative, batch_first, define
from gpumaxconv._adapters.pytorch.tensors import as_tensor
from gpumaxconv._core.frame import parse_axes
from gpumaxconv._engine.eager import convolve, parse_sum_options
from gpumaxconv._engine.validation import check_mode

_LOOSEST_DERIVATIVE = 1e-9  # Its positive and negative parts may nearly cancel.


def _compute(a: Tensor, b: Tensor, mode: str, axes: Axes, method: str, atol: float) -> Tensor:
    return convolve(a, b, mode, axes, parse_sum_options(method, atol))[0]


def _fake(a: Tensor, b: Tensor, mode: str, axes: Axes, *_: Any) -> Tensor:
    return fake_values(a, b, mode, "max-plus", axes).double()


def _batched(info: Any, dimensions: Any, a: Tensor, b: Tensor, mode: str, axes: Axes, *options: Any) -> Any:
    a, b = batch_first(a, dimensions[0]), batch_first(b, dimensions[1])
    frame = symbolic_frame(a.shape[1:], b.shape[1:], mode, axes)
    operands = a.reshape(a.shape[0], *frame.a_shape), b.reshape(b.shape[0], *frame.b_shape)
    values = _logconvolve(*operands, mode, [axis + 1 for axis in frame.convolved_axes], *options)
    return values if max(a.ndim, b.ndim) > 1 else values.reshape(-1), 0


def _compute_weighted(
    weights: Tensor,
    a: Tensor,
    b: Tensor,
    scales: Tensor,
    side: int,
    mode: str,
    axes: list[int],
    *options: Any,
) -> Tensor:
    """exp(scales) times the convolution of exp(a) and exp(b), one of which is multiplied by the weights."""
    weighted = b if side else a
    # A weight that is not finite would spoil all the outputs that it reaches, as it does elsewhere.
    is_spoilt = ~weights.isfinite()
    sizes = [weights, -weights] + ([is_spoilt.double()] if is_spoilt.any() else [])
    logs = torch.stack(sizes).nan_to_num(0, 0, 0).clamp(min=0).log() + weighted
    operands = (a[None], logs) if side else (logs, b[None])
    sums = _compute(*operands, mode, [axis + 1 for axis in axes], *options)
    parts = torch.where(sums > -math.inf, (sums + scales).exp(), 0)
    difference = parts[0] - parts[1]
    return difference if len(parts) == 2 else torch.where(parts[2] > 0, math.nan, difference)


def _fake_weighted(weights: Tensor, a: Tensor, b: Tensor, scales: Tensor, side: int, *options: Any) -> Tensor:
    operands = (a, b + weights) if side else (a + weights, b)
    return (_fake(*operands, *options) + scales).contiguous()


def _batched_weighted(info: Any, dimensions: Any, *arguments: Any) -> Any:
    tensors = map(batch_first, arguments[:4], dimensions)
    side, mode, axes, *options = arguments[4:]
    return _weighted(*tensors, side, mode, [axis + 1 for axis in axes], *options), 0


class _Weighted(Derivative):
    name = "weighted_logconvolve"

    @staticmethod
    def setup_context(*_: Any) -> None:
        """There is no derivative to prepare."""

    @staticmethod
    def backward(*_: Any) -> Any:
        raise NotImplementedError(
            "logconvolve has no second derivative; detach its gradient, or use torch.logsumexp on small input"
        )

    tangent = backward


def _reciprocals(logs: Tensor) -> Tensor:
    """An output with no pair passes nothing on."""
    return torch.where(logs > -math.inf, -logs, -math.inf)


class _Logconvolve(Derivative):
    name = "logconvolve"

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        a, b, ctx.mode, axes, method, atol = inputs
        ctx.frame = symbolic_frame(a.shape, b.shape, ctx.mode, axes)
        ctx.options = ctx.frame.convolved_axes, method, min(atol, _LOOSEST_DERIVATIVE)
        ctx.save_for_backward(a, b, output)
        ctx.save_for_forward(a, b, output)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        frame, (*given, values) = ctx.frame, ctx.saved_tensors
        operands = given[0].reshape(frame.a_shape).double(), given[1].reshape(frame.b_shape).double()
        margins = []  # Around the outputs, up to the full convolution's. The last axis comes first.
        for a, b, start, count, is_batch, _ in reversed(list(zip(*frame, strict=True))):
            margins += [0, 0] if is_batch else [start, a + b - 1 - start - count]
        gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        for side, other in (0, 1), (1, 0):
            if upstream is not None and ctx.needs_input_grad[side]:
                weights = torch.nn.functional.pad(upstream.reshape(frame.shape), margins)
                logs = torch.nn.functional.pad(_reciprocals(values).reshape(frame.shape), margins)
                flipped = operands[other].flip(frame.convolved_axes)
                gradient = _weighted(weights, logs, flipped, operands[side], 0, "valid", *ctx.options)
                gradients[side] = gradient.sum_to_size(operands[side].shape).reshape(given[side].shape)
        return tuple(gradients)

    @staticmethod
    def tangent(ctx: Any, *tangents: Any) -> Tensor:
        frame, (a, b, values) = ctx.frame, (unpack_dual(x).primal for x in ctx.saved_tensors)
        operands = a.reshape(frame.a_shape).double(), b.reshape(frame.b_shape).double()
        scales = _reciprocals(values).reshape(frame.shape)
        terms = [
            _weighted(tangent.reshape(operands[side].shape), *operands, scales, side, ctx.mode, *ctx.options)
            for side, tangent in enumerate(tangents[:2])
            if tangent is not None
        ]
        return sum(terms[1:], terms[0]).reshape(values.shape)


_OPTIONS = "str mode, SymInt[]? axes, str method, float atol"
_logconvolve = define(
    f"logconvolve(Tensor a, Tensor b, {_OPTIONS}) -> Tensor", _compute, _fake, _batched, _Logconvolve.autograd
)
_weighted = define(
    "weighted_logconvolve(Tensor weights, Tensor a, Tensor b, Tensor scales, int side, "
    f"{_OPTIONS}) -> Tensor",
    _compute_weighted,
    _fake_weighted,
    _batched_weighted,
    _Weighted.autograd,
)


def logconvolve_tensors(a: Any, b: Any, mode: str, axes: Any, method: str, atol: float) -> Tensor:
    """The operator works in float64, since a derivative needs its values unrounded."""
    check_mode(mode)
    if not torch.compiler.is_compiling():
        parse_sum_options(method, atol)
    device = a.device if isinstance(a, Tensor) else b.device
    given = as_tensor(a, "a", device), as_tensor(b, "b", device)
    are_floats = [x.is_floating_point() for x in given]
    fit_float32 = [x.itemsize <= (4 if x.is_floating_point() else 2) for x in given]
    widened = [x.double() if x.is_floating_point() else x for x in given]
    values = _logconvolve(*widened, mode, parse_axes(axes), method, float(atol))
    return values.float() if any(are_floats) and all(fit_float32) else values
