"""What PyTorch is doing with a tensor, that a plain read of its numbers would lose.

PyTorch is not imported here: a process that has a tensor already has it.
"""

import sys
from typing import Any

_SUPPORTED = "only an exact maxconvolve or argmaxconvolve, or the input and structure of a grey filter,"


def needs_gradient(tensor: Any) -> bool:
    return bool(tensor.requires_grad and sys.modules["torch"].is_grad_enabled())


def has_tangent(tensor: Any) -> bool:
    return sys.modules["torch"].autograd.forward_ad.unpack_dual(tensor).tangent is not None


def is_transformed(tensor: Any) -> bool:
    """By `torch.func` or `torch.vmap`."""
    functorch = sys.modules["torch"]._C._functorch
    return bool(functorch.is_functorch_wrapped_tensor(tensor) or functorch.is_legacy_batchedtensor(tensor))


def is_traced(tensor: Any) -> bool:
    """By `torch.jit.trace`, `make_fx` or `torch.export`, which record operators and would freeze the rest."""
    torch = sys.modules["torch"]
    tracing_modes = torch._C._TorchDispatchModeKey.PROXY, torch._C._TorchDispatchModeKey.FAKE
    if torch.jit.is_tracing() or any(torch._C._get_dispatch_mode(key) is not None for key in tracing_modes):
        return True
    is_before_dispatch = torch._C._dispatch_tls_is_dispatch_key_included(torch._C.DispatchKey.PreDispatch)
    return bool(is_before_dispatch or isinstance(tensor, torch._subclasses.FakeTensor))


def needs_operator(*values: Any) -> bool:
    """Whether PyTorch has to see a call on these values, some of which may be tensors."""
    torch = sys.modules.get("torch")
    if torch is None:
        return False
    tensors = [value for value in values if isinstance(value, torch.Tensor)]
    if not tensors:
        return False
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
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
