"""The upper envelope of noisy scores: whether it is a plane, and that plane's slope.

Only the best entries can win, and a fit to all of them would follow the low ones. So the fit is to the tops
of some blocks. It is repeated under its own tilt, since the error that is left shrinks with the error before.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.pyramid import Layout, Store, Tables
from gpumaxconv._backends.tables.sums import ROW_MULTIPLE, Tilted
from gpumaxconv._core.arrays import all_to_host
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array, Shape

_BLOCKS, _BLOCK_ENTRIES = 27, 2048
# The tops of two nested blocks of these sizes differ by about the gap within which a listing works.
_NESTED_ENTRIES = 64, 256
_SIZES = *_NESTED_ENTRIES, _BLOCK_ENTRIES
_ROUNDS = 6
_PROGRESS = 0.7  # A further round needs the last to have left less than this of the tops' spread.
_SLOPE_RESIDUAL = 0.4  # A slope is removed if it leaves less than this.
_HIGHEST_SHARE = 0.25  # Of the blocks. The gap is measured there, where the envelope is nearly level.
_RIDGE = 1e-14


class Envelope(NamedTuple):
    slopes: Array  # [item, axis], or 0 where none is worth removing.
    offsets: Array  # [side, item]: of the plane, at the operand's first entry.
    unevenness: Array  # [item]: the spread of what is left of it, over the gap among the best entries.


@lru_cache(maxsize=32)
def _block(shape: Shape, entries: int) -> Shape:
    block = [*[1] * (len(shape) - 1), ROW_MULTIPLE]
    while 2 * math.prod(block) <= min(entries, math.prod(shape) // 16):
        axis = int(np.argmin(np.divide(block, shape)))
        block[axis] *= 2
    return tuple(block)


@lru_cache(maxsize=32)
def _corners(shape: Shape, block: Shape) -> Array:
    """[block, axis]: spread evenly."""
    rooms = np.maximum(np.subtract(shape, block), 0)
    count = math.ceil(_BLOCKS ** (1 / max(int(np.count_nonzero(rooms)), 1)) - 1e-9)
    sides = [np.linspace(0, room, count if room else 1).astype(np.int64) for room in rooms]
    return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, len(shape))


class _Side:
    """It works in the table's own order, in which the weights are reversed."""

    def __init__(self, tables: Tables, store: Store, backend: Backend) -> None:
        self._heights, self._store, self._backend = tables.height, store, backend
        self._sign = -1 if store.is_reversed else 1
        corners = _corners(store.shape, _block(store.shape, _BLOCK_ENTRIES))
        self.positions = np.subtract(store.shape, 1) - corners if store.is_reversed else corners

    def tops(self, slopes: Array, entries: int) -> Array:
        """[item, block] on the back end, less a plane of these slopes that is 0 at each block's corner."""
        store, (items, length), count = self._store, self._heights.shape, len(self.positions)
        corners = np.add.outer(np.arange(items) * length, store.base + self.positions @ store.strides)
        blocks = Tilted(
            self._heights.reshape(-1),
            contiguous_strides(store.entries),
            _block(store.shape, entries),
            corners.reshape(-1),
            np.repeat(self._sign * slopes, count, axis=0),
        )
        return self._backend.tilted_tops(blocks).reshape(items, count)


def _tops(sides: list[_Side], slopes: Array) -> list[Array]:
    """For each side [size, item, block], less the plane that is 0 at its first entry."""
    found = all_to_host([side.tops(slopes, entries) for side in sides for entries in _SIZES])
    halves = found[: len(_SIZES)], found[len(_SIZES) :]
    return [
        half - np.einsum("ik,bk->ib", slopes, side.positions)
        for side, half in zip(sides, halves, strict=True)
    ]


def _centred(values: Array, is_present: Array) -> tuple[Array, Array]:
    """Along the second axis, with the means."""
    means = np.where(is_present, values, 0).sum(axis=1, keepdims=True) / np.maximum(
        is_present.sum(1, keepdims=True), 1
    )
    return np.where(is_present, values - means, 0), means[:, 0]


class _Fit(NamedTuple):
    spread: Array  # [item]: of the tops.
    turn: Array  # The further slopes,
    residual: Array  # and the spread that they would leave.
    offsets: Array
    nested: list[Array]  # As `_tops` gives them.


def _fit(sides: list[_Side], slopes: Array) -> _Fit:
    nested = _tops(sides, slopes)
    tops = [of_side[-1] for of_side in nested]
    centred, offsets = zip(*(_centred(x, x > -np.inf) for x in tops), strict=True)
    places = [
        _centred(side.positions[None], (x > -np.inf)[..., None])[0]
        for side, x in zip(sides, tops, strict=True)
    ]
    y, x = np.concatenate(centred, axis=1), np.concatenate(places, axis=1)
    normal = np.einsum("ibk,ibl->ikl", x, x)
    normal += _RIDGE * (1 + normal) * np.eye(x.shape[2])
    turn = np.linalg.solve(normal, np.einsum("ibk,ib->ik", x, y)[..., None])[..., 0]
    return _Fit(
        y.std(axis=1), turn, (y - np.einsum("ibk,ik->ib", x, turn)).std(axis=1), np.array(offsets), nested
    )


def _gaps(inner: Array, outer: Array, whole: Array) -> Array:
    highest = np.argsort(whole, axis=1)[:, -math.ceil(_HIGHEST_SHARE * inner.shape[1]) :]
    return np.take_along_axis(np.where(inner > -np.inf, outer - inner, 0.0), highest, axis=1).mean(axis=1)


def fit_envelope(tables: tuple[Tables, Tables], layout: Layout, backend: Backend) -> Envelope:
    sides = [_Side(*side, backend) for side in zip(tables, layout.stores, strict=True)]
    slopes = np.zeros((len(tables[0].height), len(layout.axes)))
    level = fit = _fit(sides, slopes)
    for _ in range(_ROUNDS):
        improves = fit.residual < _PROGRESS * fit.spread
        if not improves.any():
            break
        slopes += fit.turn * improves[:, None]
        fit = _fit(sides, slopes)
    is_sloped = fit.spread < _SLOPE_RESIDUAL * level.spread
    slopes *= is_sloped[:, None]
    level_gaps, gaps = (np.mean([_gaps(*tops) for tops in x.nested], axis=0) for x in (level, fit))
    gaps = np.maximum(np.where(is_sloped, gaps, level_gaps), np.finfo(np.float64).tiny)
    return Envelope(slopes, fit.offsets * is_sloped, np.where(is_sloped, fit.spread, level.spread) / gaps)
