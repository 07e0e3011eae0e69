"""Define an operator that PyTorch treats as one of its own.

`torch.library.custom_op` has no forward mode, and `torch.func` cannot see through it. So each derivative
here is an autograd kernel, which every transform reaches one level at a time, as it does PyTorch's own.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpumaxconv._core.isolation import isolated, untraced
from gpumaxconv._engine.tensors import has_tangent, needs_gradient

try:
    from torch._C import _AutoDispatchBelowAutograd
    from torch._functorch.utils import enable_single_level_autograd_function
    from torch.autograd.forward_ad import _set_fwd_grad_enabled
    from torch.autograd.function import _SingleLevelFunction
except ImportError as error:
    raise RuntimeError(
        f"gpumaxconv's operators need a private name that PyTorch {torch.__version__} lacks ({error}); "
        "upgrade gpumaxconv, use an earlier PyTorch, or pass tensor.detach() outside any transform"
    ) from error

Function = Callable[..., Any]

_LIBRARY = torch.library.Library("gpumaxconv", "DEF")
_ALIGNMENT = 16  # Inductor assumes it of every result.
# The kernels wait for the device, so a CUDA graph must not capture them.
_TAGS = torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe


def is_differentiated(*tensors: Tensor | None) -> bool:
    return any(x is not None and (needs_gradient(x) or has_tangent(x)) for x in tensors)


def below_autograd(operator: Function, *arguments: Any) -> Any:
    with _AutoDispatchBelowAutograd():
        return operator(*arguments)


def _well_laid(tensor: Tensor) -> Tensor:
    is_fit = tensor.is_contiguous() and tensor.data_ptr() % _ALIGNMENT == 0
    return tensor if is_fit else tensor.clone(memory_format=torch.contiguous_format)


@untraced  # An adapter may first be imported inside a compiled function.
def define(schema: str, compute: Function, fake: Function, batched: Function, autograd: Function) -> Any:
    """`compute` gets detached tensors, and `batched` has the arguments of `torch.library.register_vmap`."""
    name = schema.partition("(")[0]

    @isolated
    def kernel(*arguments: Any) -> Any:
        found = compute(*(x.detach() if isinstance(x, Tensor) else x for x in arguments))
        return _well_laid(found) if isinstance(found, Tensor) else tuple(map(_well_laid, found))

    _LIBRARY.define(schema, tags=_TAGS)
    _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    _LIBRARY.impl(name, autograd, "Autograd")
    torch.library.register_fake(f"gpumaxconv::{name}", fake, lib=_LIBRARY)
    torch.library.register_vmap(f"gpumaxconv::{name}", batched, lib=_LIBRARY)
    return getattr(torch.ops.gpumaxconv, name).default


class Derivative(_SingleLevelFunction):
    """A subclass names its operator, and has `setup_context`, `backward` and `tangent`."""

    name: str

    @classmethod
    def operator(cls) -> Any:
        return getattr(torch.ops.gpumaxconv, cls.name).default

    @classmethod
    def forward(cls, *arguments: Any) -> Any:
        # A function's forward pass turns both modes off, but the transforms below this one need them.
        with torch.enable_grad(), _set_fwd_grad_enabled(True):
            return below_autograd(cls.operator(), *arguments)

    @classmethod
    def jvp(cls, ctx: Any, *tangents: Any) -> Any:
        # Forward mode is off here too, which would silently drop the tangents of an outer `jvp`.
        with _set_fwd_grad_enabled(True):
            return cls.tangent(ctx, *tangents)

    @classmethod
    def autograd(cls, *arguments: Any) -> Any:
        if not is_differentiated(*(x for x in arguments if isinstance(x, Tensor))):
            return below_autograd(cls.operator(), *arguments)
        with enable_single_level_autograd_function():
            return cls.apply(*arguments)


def batch_first(tensor: Tensor, dimension: int | None, size: int = 1) -> Tensor:
    """With `vmap`'s axis in front. A tensor that lacks it is repeated `size` times, as a view."""
    return tensor.expand(size, *tensor.shape) if dimension is None else tensor.movedim(dimension, 0)
