"""What PyTorch is doing with a tensor, that a plain read of its numbers would lose.

PyTorch is not imported here: a process that has a tensor already has it.
"""

import sys
from collections.abc import Callable
from typing import Any

_SUPPORTED = "only an exact maxconvolve or argmaxconvolve, logconvolve, distance_transform or a grey filter"


def needs_gradient(tensor: Any) -> bool:
    return bool(tensor.requires_grad and sys.modules["torch"].is_grad_enabled())


def has_tangent(tensor: Any) -> bool:
    return sys.modules["torch"].autograd.forward_ad.unpack_dual(tensor).tangent is not None


def _asks_privately(question: Callable[..., Any], *arguments: Any) -> bool:
    """No, if PyTorch has dropped a private name. DLPack still refuses a tensor that has no numbers."""
    try:
        return bool(question(sys.modules["torch"], *arguments))
    except (AttributeError, TypeError):
        return False


_WRAPPERS: list[Callable[..., Any]] = [
    lambda torch, tensor: torch._C._functorch.is_functorch_wrapped_tensor(tensor),
    lambda torch, tensor: torch._C._functorch.is_legacy_batchedtensor(tensor),
]
_TRACERS: list[Callable[..., Any]] = [
    lambda torch, _: torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None,
    lambda torch, _: torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None,
    lambda torch, _: torch._C._dispatch_tls_is_dispatch_key_included(torch._C.DispatchKey.PreDispatch),
    lambda torch, tensor: isinstance(tensor, torch._subclasses.FakeTensor),
]


def _is_compiling(torch: Any) -> bool:
    return torch.compiler.is_compiling()


def _transforms_are_active(torch: Any) -> bool:
    return torch._C._are_functorch_transforms_active()


def is_transformed(tensor: Any) -> bool:
    """By `torch.func` or `torch.vmap`."""
    return any(_asks_privately(question, tensor) for question in _WRAPPERS)


def is_traced(tensor: Any) -> bool:
    """By `torch.jit.trace`, `make_fx` or `torch.export`, which record operators and would freeze the rest."""
    torch = sys.modules["torch"]
    if torch.jit.is_tracing() or (torch.overrides.has_torch_function((tensor,)) and _has_tracing_mode()):
        return True
    return any(_asks_privately(question, tensor) for question in _TRACERS)


def _has_tracing_mode() -> bool:
    """A second witness of `make_fx`, the one tracer that would pass real tensors unnoticed."""
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return proxies is not None and _asks_privately(lambda _: proxies.get_proxy_mode() is not None)


def needs_operator(*values: Any) -> bool:
    """Whether PyTorch has to see a call on these values, some of which may be tensors."""
    torch = sys.modules.get("torch")
    if torch is None:
        return False
    tensors = [value for value in values if isinstance(value, torch.Tensor)]
    if not tensors:
        return False
    if _asks_privately(_is_compiling) or _asks_privately(_transforms_are_active):
        return True
    return any(needs_gradient(x) or is_transformed(x) or has_tangent(x) or is_traced(x) for x in tensors)


def refuse_untracked(tensor: Any, name: str) -> None:
    if is_traced(tensor):
        raise RuntimeError(
            f"{name} is being traced, which would freeze this result as a constant; {_SUPPORTED} can be "
            "traced, so make this call outside the traced function"
        )
    if needs_gradient(tensor):
        raise ValueError(
            f"{name} requires grad, which {_SUPPORTED} can propagate; "
            f"pass {name}.detach(), or call under torch.no_grad()"
        )
    if is_transformed(tensor):
        raise ValueError(
            f"{name} is under torch.func or torch.vmap, which {_SUPPORTED} supports; "
            "make this call outside the transformed function, with any batch axis in front"
        )
    if has_tangent(tensor):
        raise ValueError(f"{name} has a tangent, which {_SUPPORTED} can propagate; pass {name}.detach()")
