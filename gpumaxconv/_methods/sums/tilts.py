"""Planes that flatten logarithms, so that an FFT's few digits reach further."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.contours import EPS
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.types import Array, Shape

_SAMPLES_PER_AXIS = 24
_RIDGE = 1e-6  # It gives a slope of 0 along an axis that the samples do not span.
_HIGHEST = 1e9  # Of any tilt. Rounding then cannot change which pairs of blocks are negligible.
_ROUNDING_MARGIN = 16  # A tilt's height times EPS is at most the tolerance over this.
_ALWAYS_HARMLESS = 512.0  # The direct kernel's scaling rounds as much.


@lru_cache(maxsize=64)
def _sample(shape: Shape) -> Array:
    """[sample, axis]: a Latin hypercube."""
    rng, count = np.random.default_rng(0), _SAMPLES_PER_AXIS * len(shape)
    strata = np.stack([rng.permutation(count) for _ in shape], axis=1)
    return ((strata + rng.random(strata.shape)) / count * shape).astype(np.int64)


class Moments(NamedTuple):
    """Of a least-squares plane through each block's present entries."""

    spread: Array  # [block, axis, axis]
    trend: Array  # [block, axis]

    def joined(self, other: "Moments") -> "Moments":
        """For a slope that both share."""
        return Moments(self.spread + other.spread, self.trend + other.trend)

    def slopes(self, span: Shape) -> Array:
        ridged = self.spread * (1 + _RIDGE * np.eye(len(span))) + np.eye(len(span))
        slopes = np.linalg.solve(ridged, self.trend[..., None])[..., 0]
        return np.where((heights(slopes, span) < _HIGHEST)[:, None], slopes, 0.0)


class Samples(NamedTuple):
    """On the host."""

    logs: Array  # [block, sample]
    positions: Array  # [sample, axis], from a block's centre.

    def moments(self) -> Moments:
        is_present, positions = (self.logs > -np.inf).astype(np.float64), self.positions
        logs = np.where(is_present, self.logs - self.logs.max(axis=1, keepdims=True), 0.0)
        # einsum spares a matrix product, whose threads would go on spinning beside ours.
        sums = np.einsum("bs,sk->bk", is_present, positions)
        means = sums / np.maximum(is_present.sum(axis=1, keepdims=True), 1)
        squares = np.einsum("bs,skl->bkl", is_present, positions[:, :, None] * positions[:, None])
        trend = np.einsum("bs,sk->bk", logs, positions) - means * logs.sum(axis=1, keepdims=True)
        return Moments(squares - sums[:, :, None] * means[:, None], trend)

    def usual_depths(self, slopes: Array) -> Array:
        """How far each block's median lies below its top, once it is tilted. Holes count as level."""
        tilted = self.logs - np.einsum("bk,sk->bs", slopes, self.positions)
        return np.median(np.where(tilted > -np.inf, tilted.max(axis=1, keepdims=True) - tilted, 0.0), axis=1)


def sample_blocks(array: Array, strides: Shape, shape: Shape, corners: Array, backend: Backend) -> Samples:
    """Of a flat array."""
    positions = _sample(shape)
    logs = to_host(array.take(backend.take(corners[:, None] + positions @ np.array(strides))))
    return Samples(logs, positions - np.array(shape) / 2)


def heights(slopes: Array, span: Shape) -> Array:
    return (abs(slopes) * span).sum(axis=1)


def are_harmless(slopes: Array, span: Shape, tolerance: float) -> Array:
    """Whether each tilt's rounding stays well within the tolerance."""
    return heights(slopes, span) <= max(tolerance / (_ROUNDING_MARGIN * EPS), _ALWAYS_HARMLESS)
