"""A batch of sequences of unequal lengths, read a block of steps at a time wherever it lies."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.frame import boxes, shrink_to_size, whole
from gpumaxconv._core.slabs import slab_entries
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Shape


def within(lengths: Array, steps: slice, xp: Any) -> Array:
    """[item, step]: whether the item has that step."""
    return xp.arange(steps.start, steps.stop) < xp.asarray(lengths)[:, None]


def masked(array: Array, lengths: Array, steps: slice, fill: float) -> Array:
    """[item, step, ...] with a harmless value beyond each item's end."""
    if lengths.min() >= steps.stop:
        return array
    xp = namespace(array)
    inside = within(lengths, steps, xp).reshape(len(lengths), -1, *(1,) * (array.ndim - 2))
    return xp.where(inside, array, array.dtype.type(fill))


class Sequences(NamedTuple):
    source: Array  # [*batch, step, *entry], as the user has it.
    batch: Shape
    lengths: Array  # [item], on the host.
    padding: int  # What is read beyond an item's end.

    @property
    def steps(self) -> int:
        return self.source.shape[len(self.batch)]

    @property
    def entry(self) -> Shape:
        return self.source.shape[len(self.batch) + 1 :]

    def position(self, item: int) -> Shape:
        return tuple(map(int, np.unravel_index(item, self.batch)))

    def _read_stored(self, items: slice, steps: slice) -> Array:
        shape = items.stop - items.start, steps.stop - steps.start, *self.entry
        block = np.full(shape, self.padding, self.source.dtype)
        for rows, item in zip(block, range(items.start, items.stop), strict=True):
            count = min(steps.stop, self.lengths[item]) - steps.start
            if count > 0:
                item_box = (slice(i, i + 1) for i in self.position(item))
                box = *item_box, slice(steps.start, steps.start + count), *whole(self.entry)
                rows[:count] = self.source[box].reshape(count, *self.entry)
        return block

    def read(self, items: slice, steps: slice) -> Array:
        """[item, step, *entry]. It may be a view."""
        if isinstance(self.source, Stored):
            return self._read_stored(items, steps)
        if len(self.batch) <= 1 or self.source.flags.c_contiguous:
            block = self.source.reshape(-1, self.steps, *self.entry)[items, steps]
        else:  # To merge these batch axes would copy the whole array.
            positions = np.unravel_index(np.arange(items.start, items.stop), self.batch)
            block = self.source[(*map(namespace(self.source).asarray, positions), steps)]
        return masked(block, self.lengths[items], steps, self.padding)

    def blocks(self) -> Iterator[tuple[slice, ...]]:
        """The items and the steps of blocks that fit the budget, in C order."""
        shape = len(self.lengths), self.steps
        rows = slab_entries(namespace(self.source)) // math.prod(self.entry)
        return boxes(shape, shrink_to_size(shape, rows))
