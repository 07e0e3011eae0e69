"""The extremes of device arrays: one launch and one wait for all of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher
from gpumaxconv._core.encoding import INT_MAX, INT_MIN
from gpumaxconv._core.semiring import Extremes
from gpumaxconv._core.types import Array

UNSIGNED, SIGNED, FLOAT = range(3)
_KINDS = {"b": UNSIGNED, "u": UNSIGNED, "i": SIGNED, "f": FLOAT}
_THREADS, _ENTRIES_PER_THREAD = 128, 16
_BLOCKS_PER_PROCESSOR = 16  # Enough to fill it. With more entries, each thread takes more.


def _view(array: Array) -> list[int]:
    """As extremes.cu reads it. Order does not matter, so axes are sorted by stride and merged."""
    axes: list[list[int]] = []
    for stride, length in sorted(zip(array.strides, array.shape, strict=True), key=lambda axis: abs(axis[0])):
        if axes and stride == axes[-1][0] * axes[-1][1]:
            axes[-1][0] *= length
        elif length > 1:
            axes.append([length, stride])
    axes = axes or [[1, 0]]
    head = [INT_MAX, INT_MIN, array.data.ptr, array.size, array.itemsize, _KINDS[array.dtype.kind], len(axes)]
    return head + [number for axis in axes for number in axis]


def _value(key: int, dtype: np.dtype[Any]) -> Any:
    """Undo the mapping to signed integers in the values' order, which the kernel compares."""
    sign = -1 << (8 * dtype.itemsize - 1)
    kind = _KINDS[dtype.kind]
    if kind == UNSIGNED:
        bits = key ^ sign
    elif kind == FLOAT and key < 0:
        bits = key ^ ~sign
    else:
        bits = key ^ ~sign if kind == FLOAT and key < 0 else key
    return np.array(bits, f"i{dtype.itemsize}").view(dtype).item()


def extremes(launch: Launcher, arrays: Sequence[Array]) -> list[Extremes]:
    views = [_view(array) for array in arrays]
    pitch = max(map(len, views))
    table = launch.xp.asarray(np.array([view + [0] * (pitch - len(view)) for view in views], np.int64))
    largest = max(array.size for array in arrays)
    blocks = -(-largest // (_THREADS * _ENTRIES_PER_THREAD))
    blocks = min(blocks, _BLOCKS_PER_PROCESSOR * launch.device.processors)
    launch("extremes", (blocks, len(arrays)), (_THREADS,), table, pitch)
    keys = table[:, :2].get().tolist()
    return [
        Extremes(*(_value(key, array.dtype) for key in both))
        for both, array in zip(keys, arrays, strict=True)
    ]
