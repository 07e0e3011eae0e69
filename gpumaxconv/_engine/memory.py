"""How much memory a job may use."""

from collections.abc import Callable

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import require_gpu
from gpumaxconv._core.arrays import on_device
from gpumaxconv._core.config import current
from gpumaxconv._core.machine import format_bytes, free_memory
from gpumaxconv._core.types import Array

# Asking the system what is free costs more than a job of this size takes. Tests lower it.
ALWAYS_FREE = 1 << 26
_USABLE_SHARE = 0.8
_SMALLER_RESULT = "ask for fewer outputs, or use Dask arrays or `gpumaxconv convolve`, which writes to disk"


def is_plentiful(size: int) -> bool:
    return size <= ALWAYS_FREE or size <= free_memory()


def require_room(size: int, on_device: bool, mend: str = _SMALLER_RESULT) -> None:
    """Refuse a result that cannot be allocated."""
    if size <= ALWAYS_FREE:
        return
    free = require_gpu().free_memory() if on_device else free_memory()
    if size > free:
        raise MemoryError(
            f"the result needs {format_bytes(size)} ({size} bytes), but {format_bytes(free)} is free; {mend}"
        )


def _usable(free: Callable[[], int], wanted: int, reserved: int) -> int:
    allowed = current().max_memory or wanted
    if allowed + reserved > ALWAYS_FREE:
        allowed = min(allowed, max(0, int(_USABLE_SHARE * (free() - reserved))))
    return allowed


def budget(backend: Backend, wanted: int, reserved: int = 0) -> int:
    """Bytes of working memory, given that a result of `reserved` bytes is still to be allocated there."""
    return _usable(backend.free_memory, wanted, reserved)


def allowance(is_remote: bool, wanted: int, reserved: int) -> int:
    """The budget on the host or on the current device, before any back end is chosen."""
    return _usable(require_gpu().free_memory if is_remote else free_memory, wanted, reserved)


def too_little(needed: int, allowed: int) -> MemoryError:
    mend = "raise max_memory" if allowed == current().max_memory else "free some memory"
    return MemoryError(
        f"this job needs at least {format_bytes(needed)} ({needed} bytes) of working memory, "
        f"but may use {format_bytes(allowed)}; {mend}"
    )


def untouched_bytes(result: Array, backend: Backend) -> int:
    """What a new result will yet take of the back end's free memory.

    The host counts a page only once it is written to.
    """
    return 0 if backend.is_remote or on_device(result) else result.nbytes
