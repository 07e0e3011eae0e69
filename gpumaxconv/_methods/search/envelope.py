"""The upper envelope of noisy scores: whether it is a plane, and that plane's slope.

Only the best entries can win, and a fit to all of them would follow the low ones. So the fit is to the tops
of some blocks. It is repeated under its own tilt, since the error that is left shrinks with the error before.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.pyramid import Layout, Tables
from gpumaxconv._backends.tables.sums import ROW_MULTIPLE, Tilted
from gpumaxconv._core.arrays import all_to_host
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array, Shape

_BLOCKS, _BLOCK_ENTRIES = 27, 2048
# The tops of two nested blocks of these sizes differ by about the gap within which a listing works.
_NESTED_ENTRIES = 64, 256
_SIZES = *_NESTED_ENTRIES, _BLOCK_ENTRIES
LEVEL_ENOUGH = 0.5  # An unevenness that the best entries hardly feel.
_ROUNDS = 6
_PROGRESS = 0.7  # A further round needs the last to have left less than this of the tops' spread.
_SLOPE_RESIDUAL = 0.4  # A slope is removed if it leaves less than this.
_HIGHEST_SHARE = 0.25  # Of the blocks. The gap is measured there, where the envelope is nearly level.
_RIDGE, _TINY = 1e-14, float(np.finfo(np.float64).tiny)


class Envelope(NamedTuple):
    slopes: Array  # [item, axis], or 0 where none is worth removing.
    offsets: Array  # [side, item]: of the plane, at the operand's first entry.
    unevenness: Array  # [item]: the spread of what is left of it, over the gap among the best entries.
    has_gap: Array  # [item]: or else the best entries tie.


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


class _Sample(NamedTuple):
    """The blocks of both sides. Those of the weights come first, and lie in their reversed table."""

    starts: list[Array]  # For each side: its blocks' corners in an item's table.
    positions: Array  # [block, axis]
    sides: Array  # [block, side]: 1 or 0.


@lru_cache(maxsize=8)
def _sample(layout: Layout) -> _Sample:
    positions, starts = [], []
    for store in layout.stores:
        corners = _corners(store.shape, _block(store.shape, _BLOCK_ENTRIES))
        positions.append(np.subtract(store.shape, 1) - corners if store.is_reversed else corners)
        starts.append(store.base + positions[-1] @ store.strides)
    return _Sample(
        starts, np.vstack(positions).astype(float), np.eye(2).repeat(list(map(len, starts)), axis=0)
    )


def _tops(tables: tuple[Tables, Tables], layout: Layout, slopes: Array, backend: Backend) -> Array:
    """[size, item, block], less the plane that is 0 at each operand's first entry."""
    sample, found = _sample(layout), []
    for side, store, starts in zip(tables, layout.stores, sample.starts, strict=True):
        (items, length), strides = side.height.shape, contiguous_strides(store.entries)
        corners = np.add.outer(np.arange(0, items * length, length), starts).reshape(-1)
        tilts = (-slopes if store.is_reversed else slopes).repeat(len(starts), axis=0)
        for entries in _SIZES:
            blocks = Tilted(side.height.reshape(-1), strides, _block(store.shape, entries), corners, tilts)
            found.append(backend.tilted_tops(blocks))
    found = all_to_host(found)
    halves = (
        np.reshape(found[first : first + len(_SIZES)], (len(_SIZES), items, -1)) for first in (0, len(_SIZES))
    )
    return np.concatenate(list(halves), axis=2) - slopes @ sample.positions.T


class _Fit(NamedTuple):
    spread: Array  # [item]: of the tops.
    turn: Array  # The further slopes,
    residual: Array  # and the spread that they would leave.
    offsets: Array


def _fit(sample: _Sample, tops: Array) -> _Fit:
    """By least squares, with a level for each side."""
    is_present = (tops > -np.inf)[..., None]
    members = is_present * sample.sides  # [item, block, side]
    points = np.empty((*tops.shape, 1 + sample.positions.shape[1]))
    points[..., :1], points[..., 1:] = np.where(is_present, tops[..., None], 0), sample.positions
    means = members.swapaxes(1, 2) @ points / np.maximum(members.sum(axis=1), 1)[..., None]
    centred = (points - members @ means) * is_present
    moments = centred.swapaxes(1, 2) @ centred
    normal = moments[:, 1:, 1:]
    turn = np.linalg.solve(normal + _RIDGE * (1 + normal) * np.eye(normal.shape[1]), moments[:, 1:, :1])
    left = centred[..., :1] - centred[..., 1:] @ turn
    spread, residual = np.sqrt(np.array([moments[:, 0, 0], (left * left).sum(axis=(1, 2))]) / tops.shape[1])
    return _Fit(spread, turn[..., 0], residual, means[..., 0].T)


def _gap(sample: _Sample, nested: Array) -> Array:
    """The mean rise from the inner block's top to the outer's, among each side's highest blocks."""
    inner, outer, whole = nested
    rises, items, total = np.where(inner > -np.inf, outer - inner, 0.0), np.arange(len(whole))[:, None], 0.0
    for blocks in slice(len(sample.starts[0])), slice(len(sample.starts[0]), None):
        order = whole[:, blocks].argsort(axis=1)
        count = math.ceil(_HIGHEST_SHARE * order.shape[1])
        total = total + rises[:, blocks][items, order[:, -count:]].sum(axis=1) / (2 * count)
    return np.maximum(total, _TINY)


def fit_envelope(tables: tuple[Tables, Tables], layout: Layout, guess: Array, backend: Backend) -> Envelope:
    """From a guess at the slopes."""
    sample, slopes = _sample(layout), guess.copy()
    nested = _tops(tables, layout, slopes, backend)
    fit = _fit(sample, nested[-1])
    level_spread = (
        _fit(sample, nested[-1] + slopes @ sample.positions.T).spread if guess.any() else fit.spread
    )
    gap = first_gap = _gap(sample, nested)
    for _ in range(_ROUNDS):
        improves = (fit.residual < _PROGRESS * fit.spread) & (fit.spread > LEVEL_ENOUGH * gap)
        if not improves.any():
            break
        slopes += fit.turn * improves[:, None]
        nested = _tops(tables, layout, slopes, backend)
        fit, gap = _fit(sample, nested[-1]), _gap(sample, nested)
    is_sloped = fit.spread < _SLOPE_RESIDUAL * level_spread
    unevenness = np.where(is_sloped, fit.spread / gap, level_spread / first_gap)
    return Envelope(slopes * is_sloped[:, None], fit.offsets * is_sloped, unevenness, gap > _TINY)
