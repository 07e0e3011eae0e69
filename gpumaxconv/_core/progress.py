"""One progress bar per call: the outermost loop owns it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpumaxconv._core.config import config_context, current

DELAY_SECONDS = 0.25


@contextmanager
def progress(total: float, label: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances the bar by some of `total`."""
    if not current().progress:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    bar = tqdm(total=total, desc=label, delay=DELAY_SECONDS, bar_format=layout)
    with bar, config_context(progress=False):
        yield bar.update
