"""An array that lies in a file or a store, such as h5py's, zarr's or xarray's, and is read by the box."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpumaxconv._core.frame import box_shape, intersection, relative_to, whole
from gpumaxconv._core.types import Array, Box, Shape

_LEAST_READ_BYTES = 1 << 18


class Stored:
    def __init__(self, source: Any, shape: Shape | None = None) -> None:
        self.source = source
        self.shape: Shape = tuple(source.shape) if shape is None else shape
        self.dtype: np.dtype[Any] = np.dtype(source.dtype).newbyteorder("=")
        self.ndim, self.size, self.itemsize = len(self.shape), math.prod(self.shape), self.dtype.itemsize
        chunks = getattr(source, "chunks", None) or source.shape
        # A store decodes every chunk that a read touches, several at once, so reads keep to a few chunks.
        self._step = [max(chunk) if isinstance(chunk, tuple) else chunk for chunk in chunks]
        for axis in reversed(range(len(self._step))):
            times = max(1, _LEAST_READ_BYTES // max(1, math.prod(self._step) * self.itemsize))
            self._step[axis] = min(self._step[axis] * times, source.shape[axis])
        self.is_chunked = getattr(source, "chunks", None) is not None

    @property
    def read_bytes(self) -> int:
        """What the store needs during a read: a chunk, packed and unpacked, and a copy of it."""
        return 3 * self.itemsize * math.prod(self._step) if self.is_chunked else 0

    def reshape(self, shape: Shape) -> "Stored":
        """Only leading axes of length 1 may be added."""
        return Stored(self.source, shape)

    def _parts(self, box: Box) -> Iterator[Box]:
        def cut(side: slice, step: int) -> list[slice]:
            firsts = range(side.start // step * step, side.stop, step)
            return [slice(max(first, side.start), min(first + step, side.stop)) for first in firsts]

        return itertools.product(*map(cut, box, self._step))

    def __setitem__(self, box: Box, values: Array) -> None:
        for part in self._parts(box):
            # zarr's own thread may hold on to it for a while, and a view would keep all the values alive.
            self.source[part] = values[relative_to(part, box)].copy()

    def __getitem__(self, box: Box) -> Array:
        shape, box = box_shape(box), box[self.ndim - len(self._step) :]
        if not self.is_chunked:
            return np.asarray(self.source[box], self.dtype).reshape(shape)
        block = np.empty(box_shape(box), self.dtype)
        for part in self._parts(box):
            block[relative_to(part, box)] = np.asarray(self.source[part])
        return block.reshape(shape)

    def read(self) -> Array:
        return self[whole(self.shape)]


class Patchwork(Stored):
    """An array of which only some boxes are at hand, as in one of Dask's tasks. The rest reads as 0."""

    def __init__(self, shape: Shape, places: Sequence[Box], parts: Sequence[Array], xp: Any) -> None:
        super().__init__(np.broadcast_to(np.zeros((), parts[0].dtype), shape))
        self.places, self.parts, self._xp = places, parts, xp

    def __getitem__(self, box: Box) -> Array:
        block = self._xp.zeros(box_shape(box), self.dtype)
        for place, part in zip(self.places, self.parts, strict=True):
            if common := intersection(box, place):
                block[relative_to(common, box)] = part[relative_to(common, place)]
        return block


def parts_of(array: Array) -> list[tuple[Shape, Array]]:
    """All that is at hand of an array, with each part's corner."""
    if not isinstance(array, Patchwork):
        return [((0,) * array.ndim, array)]
    corners = (tuple(side.start for side in place) for place in array.places)
    return list(zip(corners, array.parts, strict=True))
