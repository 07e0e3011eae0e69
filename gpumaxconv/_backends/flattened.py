"""Tensors of any rank, convolved by one 1-D transform.

A tensor is laid out as a vector whose rows are padded so far that what wraps around, or carries into
the next row, lands outside the window.
"""

import math
from typing import Any, Protocol

from gpumaxconv._core.frame import whole
from gpumaxconv._core.types import Array, Box, Shape


class VectorTransform(Protocol):
    """Real FFTs along the last axis of (rows, length) arrays. Either direction may ruin its input."""

    length: int

    def forward(self, signals: Array) -> Array: ...

    def inverse(self, spectra: Array) -> Array: ...


class Flattened:
    def __init__(self, vectors: VectorTransform, padded: Shape, xp: Any) -> None:
        self._vectors, self._padded, self._xp = vectors, padded, xp

    def _view(self, signals: Array, box: Box) -> Array:
        return signals[:, : math.prod(self._padded)].reshape(len(signals), *self._padded)[(slice(None), *box)]

    def forward(self, tensors: Array) -> Array:
        signals = self._xp.zeros((len(tensors), self._vectors.length), "float64")
        self._view(signals, whole(tensors.shape[1:]))[...] = tensors
        del tensors
        return self._vectors.forward(signals)

    def inverse(self, spectra: Array, window: Box) -> Array:
        return self._view(self._vectors.inverse(spectra), window)
