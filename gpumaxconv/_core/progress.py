"""One progress bar per call: the outermost loop owns it."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from gpumaxconv._core.config import current
from gpumaxconv._core.forks import PRINTING

DELAY_SECONDS = 0.25
_MOST_GROWTH, _STAGES_IN_SIGHT = 2.0, 64


_shown: ContextVar[str | None] = ContextVar("gpumaxconv_bar", default=None)
_NO_BAR = nullcontext(lambda _: None)


def progress(total: float, label: str) -> AbstractContextManager[Callable[[float], object]]:
    """It yields a function that advances the bar by some of `total`."""
    return _bar(total, label) if current().progress and _shown.get() is None else _NO_BAR


def is_bar_shown(label: str) -> bool:
    return _shown.get() == label


@contextmanager
def _bar(total: float, label: str) -> Iterator[Callable[[float], object]]:
    from tqdm.auto import tqdm

    class Bar(tqdm):  # type: ignore[misc]
        monitor_interval = 0  # Its thread would outlive the call.

    Bar.set_lock(PRINTING)
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    bar = Bar(total=total, desc=label, delay=DELAY_SECONDS, bar_format=layout, miniters=0)
    token = _shown.set(label)
    try:
        with bar:
            yield bar.update
    finally:
        _shown.reset(token)


def shares_of_time(count: int, advance: Callable[[float], object]) -> Iterator[int]:
    """Number stages that may each take up to twice as long as the last, and advance a bar by 1 in all.

    The stages to come are taken to grow as the last one did.
    """
    left, last_seconds = 1.0, 0.0
    for stage in range(count):
        start = time.perf_counter()
        yield stage
        seconds = time.perf_counter() - start
        growth = min(max(seconds / last_seconds, 1.0), _MOST_GROWTH) if last_seconds else _MOST_GROWTH
        share = left / sum(growth**later for later in range(min(count - stage, _STAGES_IN_SIGHT)))
        advance(share)
        left, last_seconds = left - share, seconds
