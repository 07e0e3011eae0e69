"""A call runs in a context of its own, which ends with it however it ends."""

from collections.abc import Callable
from contextvars import copy_context
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def isolated(function: Callable[P, T]) -> Callable[P, T]:
    """No setting that the call overrides outlives an interrupt, and NumPy reports no floating-point events.

    Infinities are ordinary here. Overflow that matters is looked for, and raised as `OverflowError`.
    """

    def quietly(*args: P.args, **kwargs: P.kwargs) -> T:
        np.seterr(all="ignore")
        return function(*args, **kwargs)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return copy_context().run(quietly, *args, **kwargs)

    return call
