"""Exact convolutions as operators. An output's derivative is that of the pair `argmaxconvolve` names."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from gpumaxconv._adapters.pytorch.index_maps import BATCH, Side, forward_axis, sliding_axis
from gpumaxconv._adapters.pytorch.operators import (
    Derivative,
    batch_first,
    below_autograd,
    define,
    is_differentiated,
)
from gpumaxconv._adapters.pytorch.tensors import as_tensor
from gpumaxconv._core.encoding import result_dtype
from gpumaxconv._core.frame import Frame, make_frame, parse_axes
from gpumaxconv._core.options import EXACT_METHODS
from gpumaxconv._engine.eager import convolve, parse_options
from gpumaxconv._engine.validation import check_mode

Axes = Sequence[int] | None


def symbolic_frame(a_shape: Sequence[Any], b_shape: Sequence[Any], mode: str, axes: Axes) -> Frame:
    check_mode(mode)
    # Past the cache, because a compiler's symbolic lengths cannot be hashed.
    return make_frame.__wrapped__(tuple(a_shape), tuple(b_shape), mode, parse_axes(axes))


def _compute_values(a: Tensor, b: Tensor, mode: str, semiring: str, axes: Axes, *options: Any) -> Tensor:
    return convolve(a, b, mode, axes, parse_options(semiring, *options))[0]


def _compute_with_indices(a: Tensor, b: Tensor, mode: str, semiring: str, axes: Axes, method: str) -> Any:
    return convolve(a, b, mode, axes, parse_options(semiring, method, indices=True))


def fake_values(a: Tensor, b: Tensor, mode: str, semiring: str, axes: Axes, *_: Any) -> Tensor:
    kinds = [
        np.dtype(f"f{max(x.itemsize, 4)}" if x.is_floating_point() else f"i{x.itemsize}") for x in (a, b)
    ]
    shape = symbolic_frame(a.shape, b.shape, mode, axes).shape if a.ndim or b.ndim else ()
    device = b.device if a.device.type == "cpu" else a.device
    return torch.empty(shape, dtype=getattr(torch, result_dtype(*kinds).name), device=device)


def _fake_with_indices(*arguments: Any) -> tuple[Tensor, Tensor]:
    values = fake_values(*arguments)
    return values, torch.empty_like(values, dtype=torch.int64)


def _batched(
    has_indices: bool,
    info: Any,
    dimensions: Any,
    a: Tensor,
    b: Tensor,
    mode: str,
    semiring: str,
    axes: Axes,
    *options: Any,
) -> Any:
    a, b = batch_first(a, dimensions[0]), batch_first(b, dimensions[1])
    frame = symbolic_frame(a.shape[1:], b.shape[1:], mode, axes)
    shape = (info.batch_size, *frame.shape) if max(a.ndim, b.ndim) > 1 else (info.batch_size,)
    operands = a.reshape(a.shape[0], *frame.a_shape), b.reshape(b.shape[0], *frame.b_shape)
    arguments = *operands, mode, semiring, [axis + 1 for axis in frame.convolved_axes], *options
    if has_indices:
        return tuple(part.reshape(shape) for part in with_indices(*arguments)), (0, 0)
    return values_only(*arguments).reshape(shape), 0


def _sides(a: Tensor, b: Tensor, frame: Frame) -> tuple[Side, Side]:
    axes = list(zip(frame.a_shape, frame.start, frame.batch, strict=True))
    to_a = [BATCH if is_batch else forward_axis(length) for length, _, is_batch in axes]
    to_b = [BATCH if is_batch else sliding_axis(length, start) for length, start, is_batch in axes]
    return Side.of(a, frame.a_shape, to_a), Side.of(b, frame.b_shape, to_b)


class _WithIndices(Derivative):
    name = "argmaxconvolve"

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        a, b, mode, semiring, axes, _ = inputs
        values, indices = output
        frame = symbolic_frame(a.shape, b.shape, mode, axes)
        ctx.sides, ctx.shape, ctx.dtype = _sides(a, b, frame), frame.shape, values.dtype
        # A sum's derivative needs neither of its terms.
        saved = (indices, a, b) if semiring == "max-times" else (indices,)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
        indices, *factors = ctx.saved_tensors
        winners = indices.reshape(ctx.shape)
        gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        for side, other in (0, 1), (1, 0):
            if upstream is not None and ctx.needs_input_grad[side]:
                terms = upstream.reshape(ctx.shape)
                if factors:
                    terms = terms * ctx.sides[other].gathered(factors[other], winners, ctx.dtype)
                gradients[side] = ctx.sides[side].scattered(terms, winners)
        return tuple(gradients)

    @staticmethod
    def tangent(ctx: Any, *tangents: Any) -> tuple[Tensor, None]:
        indices, *factors = ctx.saved_tensors
        winners, terms = indices.reshape(ctx.shape), []
        for side, other in (0, 1), (1, 0):
            if tangents[side] is not None:
                term = ctx.sides[side].gathered(tangents[side], winners, ctx.dtype)
                if factors:
                    term = term * ctx.sides[other].gathered(
                        unpack_dual(factors[other]).primal, winners, ctx.dtype
                    )
                terms.append(term)
        return sum(terms[1:], terms[0]).reshape(indices.shape), None


def _differentiate_values(a: Tensor, b: Tensor, *options: Any) -> Tensor:
    """The indices are found only if a derivative needs them."""
    if not is_differentiated(a, b):
        return below_autograd(values_only, a, b, *options)
    *exact_options, rtol, atol = options
    if rtol or atol:
        name = "a" if is_differentiated(a) else "b"
        raise ValueError(
            f"{name} requires grad or has a tangent, which a tolerance cannot propagate; "
            f"leave out rtol and atol, pass {name}.detach(), or call under torch.no_grad()"
        )
    return with_indices(a, b, *exact_options)[0]


_ARGUMENTS = "Tensor a, Tensor b, str mode, str semiring, SymInt[]? axes, str method"
with_indices = define(
    f"argmaxconvolve({_ARGUMENTS}) -> (Tensor, Tensor)",
    _compute_with_indices,
    _fake_with_indices,
    partial(_batched, True),
    _WithIndices.autograd,
)
values_only = define(
    f"maxconvolve({_ARGUMENTS}, float rtol, float atol) -> Tensor",
    _compute_values,
    fake_values,
    partial(_batched, False),
    _differentiate_values,
)


def convolve_tensors(
    a: Any, b: Any, mode: str, semiring: str, axes: Any, method: Any, rtol: float, atol: float, indices: bool
) -> tuple[Tensor, ...] | None:
    """None for a call that no operator serves."""
    if not isinstance(method, str) or method not in EXACT_METHODS or (indices and (rtol or atol)):
        return None
    check_mode(mode)
    device = a.device if isinstance(a, Tensor) else b.device
    arguments = as_tensor(a, "a", device), as_tensor(b, "b", device), mode, semiring, parse_axes(axes), method
    return with_indices(*arguments) if indices else (values_only(*arguments, float(rtol), float(atol)),)
