"""The search and the listing name a pair by a key, which orders an output's pairs as their indices do."""

from typing import Any

from gpumaxconv._backends.tables.tiling import OUT_KEY, START, WEIGHT_KEY, WEIGHTS
from gpumaxconv._core.arrays import along
from gpumaxconv._core.types import Array


def keys_to_indices(keys: Array, axes: Array, offset: int, xp: Any) -> None:
    """In place, on [item, *outputs]. `offset` is the index of the first entry of `a`."""
    keys += offset + int(axes[:, WEIGHT_KEY] @ (axes[:, WEIGHTS] - 1) + axes[:, OUT_KEY] @ axes[:, START])
    for axis, stride in enumerate(axes[:, OUT_KEY].tolist(), 1):
        if stride:
            keys += along(xp.arange(0, keys.shape[axis] * stride, stride), axis, keys.ndim)
