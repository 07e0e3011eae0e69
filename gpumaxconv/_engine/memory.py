"""How much memory a job may use."""

from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import backend_of
from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.budget import Budget
from gpumaxconv._core.machine import format_bytes, free_memory
from gpumaxconv._core.types import Array

# Asking the system what is free costs more than a job of this size takes. Tests lower it.
ALWAYS_FREE = 1 << 26
_USABLE_SHARE = 0.8
SMALLER_RESULT = "ask for fewer outputs, or use Dask arrays or `gpumaxconv convolve`, which writes to disk"


def is_plentiful(size: int) -> bool:
    return size <= ALWAYS_FREE or size <= free_memory()


def require_room(size: int, xp: Any, mend: str = SMALLER_RESULT) -> None:
    """Refuse a result that cannot be allocated as an array of this module."""
    if size > ALWAYS_FREE and size > (free := backend_of(xp).free_memory()):
        raise MemoryError(
            f"the result needs {format_bytes(size)} ({size} bytes), but {format_bytes(free)} is free; {mend}"
        )


def usable(budget: Budget, backend: Backend, wanted: int, reserved: int = 0) -> int:
    """Bytes of working memory, given that a result of `reserved` bytes is still to be allocated there."""
    allowed = budget.limit or wanted
    if allowed + reserved > ALWAYS_FREE:
        allowed = min(allowed, max(0, int(_USABLE_SHARE * (backend.free_memory() - reserved))))
    return allowed


def too_little(needed: int, allowed: int, budget: Budget, other_mend: str = "") -> MemoryError:
    mend = "raise max_memory" if allowed == budget.limit else "free some memory"
    return MemoryError(
        f"this job needs at least {format_bytes(needed)} ({needed} bytes) of working memory, "
        f"but may use {format_bytes(allowed)}; {mend}{other_mend and ', or '}{other_mend}"
    )


def untouched_bytes(result: Array, backend: Backend) -> int:
    """What a new result will yet take of the back end's free memory.

    The host counts a page only once it is written to.
    """
    return result.nbytes if backend.xp is namespace(result) is np else 0
