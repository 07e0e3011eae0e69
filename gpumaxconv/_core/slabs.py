"""Read a large array in slabs: passes over one share the cache, and Ctrl-C gets in between."""

from collections.abc import Iterator

from gpumaxconv._core.config import current
from gpumaxconv._core.frame import boxes, shrink_to_size
from gpumaxconv._core.types import Array, Box

SLAB = 1 << 17


def slab_entries() -> int:
    """Few enough for several copies of a slab to fit the budget."""
    budget = current().max_memory
    return SLAB if budget is None else min(SLAB, max(budget // 48, 1024))


def slabs(array: Array) -> Iterator[Box]:
    """In C order."""
    return boxes(array.shape, shrink_to_size(array.shape, slab_entries()))
