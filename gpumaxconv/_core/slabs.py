"""Read a large array in slabs: passes over one share the cache, and Ctrl-C gets in between."""

from collections.abc import Iterator

from gpumaxconv._core.config import current
from gpumaxconv._core.frame import boxes, shrink_to_size
from gpumaxconv._core.types import Array, Box

SLAB = 1 << 17


def slabs(array: Array) -> Iterator[Box]:
    """In C order, and small enough for a few copies of one to fit the budget."""
    budget = current().max_memory
    size = SLAB if budget is None else min(SLAB, max(budget // 48, 1024))
    return boxes(array.shape, shrink_to_size(array.shape, size))
