"""A forked child inherits no lock that one of our calls holds in another thread."""

import _imp

# Hooks run last first. This one's and `logging`'s take locks that an import may need while ours waits.
import concurrent.futures.thread  # noqa: F401
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any, Generic, TypeVar

from gpumaxconv._core.advice import is_ours

T = TypeVar("T")

_POLL_SECONDS = 0.005
_PATIENCE_SECONDS = 60  # An import that takes longer may be waiting for the thread that forks.

COMPILING = threading.RLock()  # Taken around Numba and LLVM, which have locks of their own.
PRINTING = threading.RLock()  # The progress bars'.


def _is_importing_for_us(frame: FrameType | None) -> bool:
    is_importing = False
    while frame is not None:
        is_importing |= frame.f_code.co_filename.startswith("<frozen importlib")
        if is_importing and is_ours(frame):
            return True
        frame = frame.f_back
    return False


def _others_are_importing() -> bool:
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    return any(map(_is_importing_for_us, frames.values()))


def _before_fork() -> None:
    """Imports are found on the stacks, since NumPy and SciPy also make some on first use."""
    COMPILING.acquire()
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        PRINTING.acquire()
        _imp.acquire_lock()  # No new import can start now.
        if not _others_are_importing() or time.monotonic() > deadline:
            return
        _imp.release_lock()
        PRINTING.release()
        time.sleep(_POLL_SECONDS)


def _after_fork() -> None:
    for release in _imp.release_lock, PRINTING.release, COMPILING.release:
        with suppress(RuntimeError):  # Ctrl-C may have cut the wait short.
            release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)


class cached_property(Generic[T]):
    """Python 3.11's own holds a lock. Two threads that meet here only repeat the work."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        return instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))
