"""Settings: process-wide defaults, overridden per thread or task."""

import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from typing import Any, NamedTuple

BACKENDS = ("auto", "numpy", "cupy")


class Config(NamedTuple):
    backend: str
    workers: int | None = None
    max_memory: int | None = None
    progress: bool = False


class _Keep(Enum):
    UNCHANGED = "unchanged"

    def __repr__(self) -> str:
        return "<unchanged>"


_KEEP = _Keep.UNCHANGED
_defaults = Config(os.environ.get("GPUMAXCONV_BACKEND", "").strip().lower() or "auto")
_overrides: ContextVar[dict[str, Any] | None] = ContextVar("gpumaxconv_config", default=None)


def current() -> Config:
    overrides = _overrides.get()
    config = _defaults._replace(**overrides) if overrides else _defaults
    # Checked on use, so that a mistyped variable does not break `import`.
    if config.backend not in BACKENDS:
        raise ValueError(f"GPUMAXCONV_BACKEND is {config.backend!r}; set it to one of {BACKENDS}")
    return config


def _positive_count(name: str, value: Any) -> int | None:
    if value is None:
        return None
    try:
        count = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        count = 0
    if count < 1 or isinstance(value, bool):
        raise ValueError(f"{name} must be a positive integer, or None for the default; got {value!r}")
    return count


def _checked(**given: Any) -> dict[str, Any]:
    changes = {name: value for name, value in given.items() if value is not _KEEP}
    if changes.get("backend", "auto") not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}; got {changes['backend']!r}")
    if changes.get("progress", False) not in (True, False):
        raise ValueError(f"progress must be True or False; got {changes['progress']!r}")
    for name in changes.keys() & {"workers", "max_memory"}:
        changes[name] = _positive_count(name, changes[name])
    return changes


def get_config() -> dict[str, Any]:
    """Return the settings in force here, keyed by the arguments of `set_config`."""
    return current()._asdict()


def set_config(
    *,
    backend: str | _Keep = _KEEP,
    workers: int | _Keep | None = _KEEP,
    max_memory: int | _Keep | None = _KEEP,
    progress: bool | _Keep = _KEEP,
) -> None:
    """Change settings for the whole process. An enclosing `config_context` still takes precedence.

    Parameters
    ----------
    backend : {"auto", "numpy", "cupy"}
        Where to compute. ``GPUMAXCONV_BACKEND`` sets the initial value.
    workers : int or None
        CPU threads. None means all that the process may use.
    max_memory : int or None
        Bytes of working memory, beyond inputs and result. None means what is free.
    progress : bool
        Show a bar on long calls.
    """
    global _defaults
    changes = _checked(backend=backend, workers=workers, max_memory=max_memory, progress=progress)
    _defaults = _defaults._replace(**changes)


@contextmanager
def config_context(
    *,
    backend: str | _Keep = _KEEP,
    workers: int | _Keep | None = _KEEP,
    max_memory: int | _Keep | None = _KEEP,
    progress: bool | _Keep = _KEEP,
) -> Iterator[None]:
    """Apply the arguments of `set_config` within a ``with`` block, in this thread or task only.

    Examples
    --------
    >>> with config_context(workers=1):
    ...     get_config()["workers"]
    1
    """
    changes = _checked(backend=backend, workers=workers, max_memory=max_memory, progress=progress)
    token = _overrides.set({**(_overrides.get() or {}), **changes})
    try:
        yield
    finally:
        _overrides.reset(token)
