"""The search and the sweep name a pair by a key, which orders an output's pairs as their indices do."""

from typing import Any

from gpumaxconv._backends.tiling import OUT_KEY, START, WEIGHT_KEY, WEIGHTS
from gpumaxconv._core.arrays import along
from gpumaxconv._core.types import Array


def keys_to_indices(keys: Array, axes: Array, xp: Any) -> None:
    """In place."""
    keys += int(axes[:, WEIGHT_KEY] @ (axes[:, WEIGHTS] - 1) + axes[:, OUT_KEY] @ axes[:, START])
    for axis, stride in enumerate(axes[:, OUT_KEY].tolist()):
        if stride:
            keys += along(xp.arange(keys.shape[axis]) * stride, axis, keys.ndim)
