"""PyTorch operators for exact convolutions, with their gradients. Imported only once a tensor needs them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaxconv._core.encoding import result_dtype
from gpumaxconv._core.frame import Frame, boxes, contiguous_strides, make_frame, parse_axes, shrink_to_size
from gpumaxconv._core.options import EXACT_METHODS
from gpumaxconv._engine.eager import convolve, parse_options
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.tensors import has_tangent, is_transformed
from gpumaxconv._engine.validation import check_mode

_HOST_BLOCK, _DEVICE_BLOCK = 1 << 16, 1 << 22  # Outputs whose pairs are located at once.


def _frame(a: Tensor, b: Tensor, mode: str, axes: Sequence[int] | None) -> Frame:
    check_mode(mode)
    # Past the cache, because a compiler's symbolic lengths cannot be hashed.
    return make_frame.__wrapped__(tuple(a.shape), tuple(b.shape), mode, parse_axes(axes))


def _blank_values(a: Tensor, b: Tensor, mode: str, axes: Sequence[int] | None) -> Tensor:
    kinds = [
        np.dtype(f"f{max(x.itemsize, 4)}" if x.is_floating_point() else f"i{x.itemsize}") for x in (a, b)
    ]
    shape = _frame(a, b, mode, axes).shape if a.ndim or b.ndim else ()
    device = b.device if a.device.type == "cpu" else a.device
    return torch.empty(shape, dtype=getattr(torch, result_dtype(*kinds).name), device=device)


@torch.library.custom_op("gpumaxconv::maxconvolve", mutates_args=())
def values_only(
    a: Tensor,
    b: Tensor,
    mode: str,
    semiring: str,
    axes: Sequence[int] | None,
    method: str,
    rtol: float,
    atol: float,
) -> Tensor:
    return convolve(a.detach(), b.detach(), mode, axes, parse_options(semiring, method, rtol, atol))[
        0
    ].contiguous()


@values_only.register_fake
def _(a: Tensor, b: Tensor, mode: str, semiring: str, axes: Sequence[int] | None, *_: Any) -> Tensor:
    return _blank_values(a, b, mode, axes)


@torch.library.custom_op("gpumaxconv::argmaxconvolve", mutates_args=())
def with_indices(
    a: Tensor, b: Tensor, mode: str, semiring: str, axes: Sequence[int] | None, method: str
) -> tuple[Tensor, Tensor]:
    values, indices = convolve(
        a.detach(), b.detach(), mode, axes, parse_options(semiring, method, indices=True)
    )
    return values.contiguous(), indices.contiguous()


@with_indices.register_fake
def _(
    a: Tensor, b: Tensor, mode: str, semiring: str, axes: Sequence[int] | None, method: str
) -> tuple[Tensor, Tensor]:
    values = _blank_values(a, b, mode, axes)
    return values, torch.empty_like(values, dtype=torch.int64)


def _best_pairs(frame: Frame, box: tuple[slice, ...], indices: Tensor) -> list[Tensor]:
    """The flat positions in all of `a` and of `b`, for a box of outputs whose indices are not negative."""
    a_strides, b_strides = contiguous_strides(frame.a_shape), contiguous_strides(frame.b_shape)
    a_at = b_at = torch.zeros((), dtype=torch.int64, device=indices.device)
    for axis, part in enumerate(box):
        outputs = torch.arange(part.start, part.stop, device=indices.device).reshape(
            -1, *(1,) * (len(box) - 1 - axis)
        )
        a_at = a_at + outputs * a_strides[axis] * (frame.batch[axis] and frame.a_shape[axis] > 1)
        b_at = b_at + (outputs + frame.start[axis]) * b_strides[axis] * (
            not frame.batch[axis] or frame.b_shape[axis] > 1
        )
    for axis in frame.convolved_axes:
        own = indices
        if axis != frame.convolved_axes[-1]:
            # This is exact for any index that fits in memory, and faster than dividing integers.
            own = indices.double().div_(frame.index_strides[axis]).long()
            indices = torch.sub(indices, own, alpha=frame.index_strides[axis])
        a_at, b_at = torch.add(a_at, own, alpha=a_strides[axis]), torch.sub(b_at, own, alpha=b_strides[axis])
    return [a_at.reshape(-1), b_at.reshape(-1)]


def _gradients(
    upstream: Tensor,
    indices: Tensor,
    a: Tensor,
    b: Tensor,
    mode: str,
    plus: bool,
    axes: Sequence[int] | None,
    wanted: Sequence[bool],
) -> list[Tensor]:
    """Each output's gradient goes to its best pair. One that is not wanted comes back empty."""
    frame, device = _frame(a, b, mode, axes), upstream.device
    upstream, indices = upstream.reshape(frame.shape), indices.reshape(frame.shape)
    # A small operand's entries each sum very many terms.
    sums = [
        torch.zeros(
            x.numel() * own,
            dtype=torch.float64 if 16 * x.numel() < frame.size else upstream.dtype,
            device=device,
        )
        for x, own in zip((a, b), wanted, strict=True)
    ]
    partners = [] if plus else [x.to(device).reshape(-1) for x in (b, a)]
    for box in boxes(
        frame.shape, shrink_to_size(frame.shape, _HOST_BLOCK if device.type == "cpu" else _DEVICE_BLOCK)
    ):
        places, is_paired = _best_pairs(frame, box, indices[box]), None
        if device.type != "cpu" or indices[box].min() < 0:
            is_paired = (indices[box] >= 0).reshape(-1)
            places = [at * is_paired for at in places]
        for side in (side for side in (0, 1) if wanted[side]):
            terms = (
                upstream[box].reshape(-1)
                if plus
                else upstream[box].reshape(-1) * partners[side][places[1 - side]]
            )
            terms = terms if is_paired is None else torch.where(is_paired, terms, 0)
            sums[side].scatter_add_(0, places[side], terms.to(sums[side].dtype))
    return [
        total.to(x.device, x.dtype).reshape(x.shape if own else 0)
        for total, x, own in zip(sums, (a, b), wanted, strict=True)
    ]


gradients = torch.library.custom_op("gpumaxconv::gradients", _gradients, mutates_args=())


@gradients.register_fake
def _(upstream: Tensor, indices: Tensor, a: Tensor, b: Tensor, *options: Any) -> list[Tensor]:
    return [x.new_empty(x.shape if own else 0) for x, own in zip((a, b), options[-1], strict=True)]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    a, b, mode, semiring, axes, _ = inputs
    ctx.save_for_backward(output[1], a, b)
    ctx.options = mode, semiring != "max-times", axes
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, upstream: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
    if upstream is None:
        return (None,) * 6
    wanted = list(ctx.needs_input_grad[:2])
    # The operator hides its loop from a compiler. A second derivative has to see it.
    function: Any = _gradients if torch.is_grad_enabled() else gradients
    found = function(upstream, *ctx.saved_tensors, *ctx.options, wanted)
    return (
        *(gradient if own else None for gradient, own in zip(found, wanted, strict=True)),
        None,
        None,
        None,
        None,
    )


with_indices.register_autograd(_backward, setup_context=_remember)


def _as_tensor(value: Any, name: str, beside: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if torch.compiler.is_compiling():
        return torch.as_tensor(np.asarray(value), device=beside.device)
    (array,), _ = take_in({name: value})
    return torch.from_dlpack(array.astype(array.dtype.newbyteorder("="), order="C")).to(beside.device)


def convolve_tensors(
    a: Any, b: Any, mode: str, semiring: str, axes: Any, method: Any, rtol: float, atol: float, indices: bool
) -> tuple[Tensor, ...] | None:
    """None for a call that no operator serves."""
    needs_gradient = torch.is_grad_enabled() and any(
        isinstance(x, Tensor) and x.requires_grad for x in (a, b)
    )
    if not isinstance(method, str) or method not in EXACT_METHODS or (needs_gradient and (rtol or atol)):
        return None
    if not torch.compiler.is_compiling():
        for name, value in ("a", a), ("b", b):
            if isinstance(value, Tensor) and (is_transformed(value) or has_tangent(value)):
                raise ValueError(f"{name} is under torch.func or has a tangent; use backward() instead")
    check_mode(mode)
    beside = a if isinstance(a, Tensor) else b
    arguments = (
        _as_tensor(a, "a", beside),
        _as_tensor(b, "b", beside),
        mode,
        semiring,
        parse_axes(axes),
        method,
    )
    return (
        with_indices(*arguments)
        if indices or needs_gradient
        else (values_only(*arguments, float(rtol), float(atol)),)
    )
