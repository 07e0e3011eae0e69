"""Sums by pairs of blocks, each tilted by the slope of the floor across the outputs that it reaches.

A pair whose greatest term cannot matter is dropped. One whose terms are not far above the floor is convolved
by FFT. Any other is halved, down to blocks for the direct kernel. The FFTs' noise is added up beside the
sums, so the guarantee rests on a check at each output, and not on these choices.
"""

import math
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend, Transform
from gpumaxconv._backends.tables.contours import EPS, NOISE_MARGIN
from gpumaxconv._backends.tables.sums import ROW_MULTIPLE, Tilted
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.frame import Frame, contiguous_strides, make_frame, whole
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._methods.sums import direct
from gpumaxconv._methods.sums.items import Items, stacked_frame
from gpumaxconv._methods.sums.tilts import are_harmless, sample_blocks

LEAF_ENTRIES = 192  # The most in a block for the direct kernel. Tests lower it.
NOISE_SHARE, _DROPPED_SHARE = 0.5, 0.2  # Of the tolerance. The rest is for the tilts' rounding.
_PAIR_SHARE = 1 / 8  # Of the tolerance, for one FFT's noise. Few pairs at an output come near it.
_LEAST_SUM = 0.5  # Over the floor. Only rounding, on enormous scores, can leave a sum below it.
_MOST_PAIRS = 1 << 13  # That are halved together.
# Passes over a pair's block, and calls, to judge it; and an FFT's share of the planner's price of one.
_JUDGING_PASSES, _JUDGING_CALLS, _PAIR_PASSES, _FFT_SHARE = 0.3, 60, 60, 0.4


def block_shapes(item: Frame) -> list[Shape]:
    """From the largest to the leaves. Each halves one side of the one before."""
    sides, halved = list(map(min, item.a_shape, item.b_shape)), []
    while math.prod(sides) > LEAF_ENTRIES:
        # The last side stays long enough for a kernel's row.
        axes = range(len(sides) if sides[-1] > ROW_MULTIPLE else len(sides) - 1)
        halved.append(max(axes, key=sides.__getitem__))
        sides[halved[-1]] = -(-sides[halved[-1]] // 2)
    sides[-1] = -(-sides[-1] // ROW_MULTIPLE) * ROW_MULTIPLE
    shapes = [tuple(sides)]
    for axis in reversed(halved[len(sides) :]):  # One whole FFT has been tried already.
        sides[axis] *= 2
        shapes.append(tuple(sides))
    return shapes[::-1]


def _span(block: Shape) -> Shape:
    """Of the outputs of two such blocks."""
    return (*(2 * side - 1 for side in block[:-1]), 2 * block[-1])


def padded_shapes(item: Frame) -> tuple[Shape, Shape, Shape]:
    """Of `a`, `b` and all their outputs, in whole blocks."""
    block = block_shapes(item)[0]
    a, b = (
        tuple(-(-length // side) * side for length, side in zip(shape, block, strict=True))
        for shape in (item.a_shape, item.b_shape)
    )
    return (
        a,
        b,
        tuple(x + y - 2 * side + span for x, y, side, span in zip(a, b, block, _span(block), strict=True)),
    )


class _Padded(NamedTuple):
    array: Array  # Flat.
    strides: Shape
    item_stride: int  # 0 if all items share it.

    def blocks(self, shape: Shape, corners: Array, slopes: Array) -> Tilted:
        return Tilted(self.array, self.strides, shape, corners, slopes)


def _padded(rows: Array, shape: Shape, box: Box, backend: Backend) -> _Padded:
    array = backend.xp.full((len(rows), *shape), -math.inf, "float64")
    array[(slice(None), *box)] = rows
    return _Padded(array.reshape(-1), contiguous_strides(shape), math.prod(shape) if len(rows) > 1 else 0)


class _Judged(NamedTuple):
    """Pairs of blocks."""

    a: Tilted
    b: Tilted
    outputs: Tilted  # Of the negated floor.
    tops: Array  # [pair, side]

    def some(self, pairs: Array | slice) -> "_Judged":
        return _Judged(self.a.some(pairs), self.b.some(pairs), self.outputs.some(pairs), self.tops[pairs])

    def untilted_unless(self, keeps_tilt: Array) -> "_Judged":
        sides = (side._replace(slopes=side.slopes * keeps_tilt[:, None]) for side in self[:3])
        return _Judged._make([*sides, self.tops])


class Halving:
    """`floor` lies at or below the sum at each pending output, and is inf at the others."""

    def __init__(self, items: Items, floor: Array, tolerance: float, backend: Backend) -> None:
        item, self._backend, self._tolerance = items.item, backend, tolerance
        self._shapes, self._padded_shapes = block_shapes(item), padded_shapes(item)
        self._window = tuple(slice(x, x + n) for x, n in zip(item.start, item.shape, strict=True))
        operands = (items.a, whole(item.a_shape)), (items.b, whole(item.b_shape)), (-floor, self._window)
        self._sides = [
            _padded(rows, shape, box, backend)
            for (rows, box), shape in zip(operands, self._padded_shapes, strict=True)
        ]
        self._count = len(floor)
        self._sums = backend.xp.zeros((2, len(self._sides[2].array)), "float64")
        terms = math.prod(map(min, item.a_shape, item.b_shape))
        self._negligible = math.log(max(_DROPPED_SHARE * tolerance, EPS / 4) / terms)
        self._transforms: dict[Shape, Transform] = {}
        self.seconds = 0.0  # As predicted, so that a result does not depend on the machine's load.

    def _first_pairs(self) -> Array:
        """[pair, 3]: the corners of its two blocks, and of its outputs."""
        block, (a, b, outputs) = np.array(self._shapes[0]), self._sides
        in_a, in_b = (
            np.indices(shape // block).reshape(len(block), -1).T * block for shape in self._padded_shapes[:2]
        )
        positions = in_a[:, None], in_b[None], in_a[:, None] + in_b[None]
        corners = [
            np.add.outer(np.arange(self._count) * side.item_stride, position @ np.array(side.strides))
            for side, position in zip((a, b, outputs), positions, strict=True)
        ]
        return np.stack(np.broadcast_arrays(*corners), axis=-1).reshape(-1, 3)

    def _halved(self, pairs: Array, level: int) -> Array:
        step = np.subtract(self._shapes[level - 1], self._shapes[level])
        moves = np.array([step @ side.strides for side in self._sides])
        return (pairs[:, None] + moves * np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 2]])).reshape(
            -1, 3
        )

    def _judge(self, pairs: Array, block: Shape) -> tuple[_Judged, Array]:
        """With the most by which each pair's terms exceed the floor."""
        backend, (a, b, floor), span = self._backend, self._sides, _span(block)
        cells, cell_of = np.unique(pairs[:, 2], return_inverse=True)
        falls = sample_blocks(floor.array, floor.strides, span, cells, backend).moments().slopes(span)
        outputs = floor.blocks(span, cells, falls)
        depths = to_host(backend.tilted_tops(outputs))[cell_of]
        slopes = -falls[cell_of]
        operands = a.blocks(block, pairs[:, 0], slopes), b.blocks(block, pairs[:, 1], slopes)
        tops = np.stack([to_host(backend.tilted_tops(side)) for side in operands], axis=1)
        passes = len(pairs) * (_PAIR_PASSES + _JUDGING_PASSES * math.prod(block))
        self.seconds += _JUDGING_CALLS * backend.costs.pass_call + passes * backend.costs.pass_entry
        return _Judged(*operands, outputs.some(cell_of), tops), tops.sum(axis=1) + depths

    def _add_transformed(self, pairs: _Judged) -> None:
        backend, span = self._backend, pairs.outputs.shape
        if span not in self._transforms:
            self._transforms[span] = backend.transform(span, math.prod(span))
        transform = self._transforms[span]

        def spectra(side: int) -> tuple[Array, Array]:
            logs = backend.tilted_blocks(pairs.b if side else pairs.a, -pairs.tops[:, side])
            powers, norms = backend.powers(logs.reshape(len(logs), -1), 1.0)
            return transform.forward(powers.reshape(logs.shape)), norms

        seconds = len(pairs.tops) * math.prod(span) * backend.costs.fft_entry * _FFT_SHARE
        (a, a_norms), (b, b_norms) = backend.concurrently([lambda: spectra(0), lambda: spectra(1)], seconds)
        a *= b
        noise = a_norms * b_norms * (NOISE_MARGIN * EPS)
        parts = transform.inverse(a, whole(span))
        backend.add_tilted(pairs.outputs, pairs.tops.sum(axis=1), parts, noise, self._sums)
        self.seconds += seconds

    def _add_directly(self, pairs: _Judged) -> None:
        backend, no_shifts = self._backend, np.zeros(len(pairs.tops))
        a, b = backend.tilted_blocks(pairs.a, no_shifts), backend.tilted_blocks(pairs.b, no_shifts)
        item = make_frame(pairs.a.shape, pairs.b.shape, "full", None)._replace(shape=pairs.outputs.shape)
        backend.add_tilted(
            pairs.outputs, no_shifts, direct.sum_items(Items(a, b, item), backend), None, self._sums
        )
        self.seconds += direct.seconds(stacked_frame(a.shape, b.shape, item.start, item.shape), backend)

    def _settle(self, pairs: Array, level: int, most_seconds: float, is_wary: bool) -> Array:
        """Returns which of the pairs are left: those that must be halved, or all if the time has run out."""
        block = self._shapes[level]
        judged, excess = self._judge(pairs, block)
        # An overflow leaves NaN where a block is empty, or where no output is pending.
        matters = excess > self._negligible
        is_harmless = are_harmless(judged.a.slopes, judged.outputs.shape, self._tolerance)
        if block == self._shapes[-1]:
            add, judged, is_added = self._add_directly, judged.untilted_unless(is_harmless), matters
        else:
            # Noise grows with the number of a block's large terms, but usually so does each sum.
            noise = NOISE_MARGIN * EPS * (math.prod(block) if is_wary else 1)
            is_quiet = np.exp(excess) * noise <= _PAIR_SHARE * self._tolerance
            add, is_added = self._add_transformed, matters & is_harmless & is_quiet
        added = np.flatnonzero(is_added)
        step = max(1, self._backend.cached_entries // math.prod(judged.outputs.shape))
        for first in range(0, len(added), step):
            if self.seconds >= most_seconds:
                return matters
            add(judged.some(added[first : first + step]))
        return matters & ~is_added

    def run(self, most_seconds: float, is_wary: bool) -> bool:
        """Returns whether it has finished within that time."""
        waiting = [(0, self._first_pairs())]
        while waiting and self.seconds < most_seconds:
            level, pairs = waiting.pop()
            if len(pairs) > _MOST_PAIRS:
                waiting.append((level, pairs[_MOST_PAIRS:]))
            pairs = self._halved(pairs[:_MOST_PAIRS], level) if level else pairs[:_MOST_PAIRS]
            unsettled = pairs[self._settle(pairs, level, most_seconds, is_wary)]
            if len(unsettled):
                waiting.append((level + 1, unsettled))
        return not waiting

    def sums(self) -> tuple[Array, Array]:
        """Each output's sum over its floor, and whether that is within the tolerance."""
        shape = 2, self._count, *self._padded_shapes[2]
        sums, noise = self._sums.reshape(shape)[(slice(None), slice(None), *self._window)]
        return sums, (sums > _LEAST_SUM) & (sums < math.inf) & (noise <= NOISE_SHARE * self._tolerance * sums)
