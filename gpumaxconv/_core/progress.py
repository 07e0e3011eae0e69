"""One progress bar per call: the outermost loop owns it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from gpumaxconv._core.config import config_context, current

DELAY_SECONDS = 0.25


_NO_BAR = nullcontext(lambda _: None)


def progress(total: float, label: str) -> AbstractContextManager[Callable[[float], object]]:
    """It yields a function that advances the bar by some of `total`."""
    return _bar(total, label) if current().progress else _NO_BAR


@contextmanager
def _bar(total: float, label: str) -> Iterator[Callable[[float], object]]:
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    bar = tqdm(total=total, desc=label, delay=DELAY_SECONDS, bar_format=layout)
    with bar, config_context(progress=False):
        yield bar.update
