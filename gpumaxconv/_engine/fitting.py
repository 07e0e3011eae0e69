"""How large a block may be, and how many threads may share it, within some bytes of working memory."""

import math
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.config import config_context
from gpumaxconv._core.types import Shape

_ROW_ENTRIES = 32  # Starting a row costs as much as this many entries in it.
_WORTHWHILE_CUT = 0.85  # A block that keeps more of its size when it is halved is nearly all halo.
LAST_RESORT_CUT = 0.99  # For a job that is refused unless it fits.
_THREADS_SHARE = 0.25  # Of the bytes: the most that a job in blocks gives up for more threads.


def _halved(block: Shape, axes: Collection[int]) -> Shape:
    return tuple(-(-side // 2) if axis in axes else side for axis, side in enumerate(block))


def fit_block(
    shape: Shape,
    needed: Callable[[Shape], int],
    allowed: int,
    uncut: Collection[int] = (),
    weakest_cut: float = _WORTHWHILE_CUT,
) -> Shape:
    """Halve where that adds the least work, until a block fits or halving no longer helps."""

    def work(block: Shape, size: int) -> float:
        count = math.prod(-(-length // side) for length, side in zip(shape, block, strict=True))
        return count * size * (1 + _ROW_ENTRIES / block[-1])

    block, size = shape, needed(shape)
    while size > allowed:
        axes = [axis for axis, side in enumerate(block) if side > 1 and axis not in uncut]
        options = [(option, needed(option)) for option in (_halved(block, [axis]) for axis in axes)]
        worthwhile = [option for option in options if option[1] <= _WORTHWHILE_CUT * size]
        # Where no one cut pays, several together still may.
        if not worthwhile and needed(_halved(block, axes)) > weakest_cut * size:
            break
        block, size = min(worthwhile or options, key=lambda option: work(*option))
    return block


def fit_threads(most: int, thread_bytes: int, whole_bytes: float, allowed: int) -> int:
    """A job whose `whole_bytes` fit on one thread stays in one piece, with as many more as fit beside it."""
    if whole_bytes <= allowed:
        return min(most, 1 + int((allowed - whole_bytes) // max(thread_bytes, 1)))
    return max(1, min(most, int(_THREADS_SHARE * allowed // max(thread_bytes, 1))))


def on_threads(count: int, backend: Backend) -> AbstractContextManager[None]:
    return nullcontext() if count == backend.threads() else config_context(workers=count)
