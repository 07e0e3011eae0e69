"""A call runs in a context of its own, which ends with it however it ends."""

import sys
from collections.abc import Callable
from contextvars import copy_context
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def untraced(function: Callable[P, T]) -> Callable[P, T]:
    """`torch.compile` breaks its graph here, where it would otherwise try to compile our Python."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(sys.modules["torch"].compiler.disable(function))
        return disabled[0](*args, **kwargs)

    disabled: list[Callable[P, T]] = []
    return call


def isolated(function: Callable[P, T]) -> Callable[P, T]:
    """No setting that the call overrides outlives an interrupt, and NumPy reports no floating-point events.

    Infinities are ordinary here. Overflow that matters is looked for, and raised as `OverflowError`.
    """

    def quietly(*args: P.args, **kwargs: P.kwargs) -> T:
        np.seterr(all="ignore")
        return function(*args, **kwargs)

    @untraced
    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return copy_context().run(quietly, *args, **kwargs)

    return call
