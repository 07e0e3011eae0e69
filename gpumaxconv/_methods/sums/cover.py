"""Boxes around the outputs that are still pending, for the direct kernel."""

from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.frame import Frame, Piece, box_shape, whole
from gpumaxconv._core.types import Array, Box
from gpumaxconv._methods.sums import direct

_WASTED_SHARE = 0.5  # Of a box's time. With less than this to gain, it stays whole.
_WASTED_PASSES = 60  # Likewise, in the overhead of the further boxes.
_SHORTEST_SIDE = 16
_CUT_SECONDS, _CUTTING_SHARE = 1.5e-4, 0.1  # On the host: each cut's time, and the most for all of them.


class Cover(NamedTuple):
    pieces: list[Piece]
    seconds: float


def _tightened(pending: Array, box: Box) -> tuple[Box, int] | None:
    """With the number of its items that have pending outputs."""
    sides, counts = list(box), []
    for axis, side in enumerate(box):
        others = tuple(k for k in range(len(box)) if k != axis)
        occupied = pending[tuple(sides)].any(axis=others)
        counts.append(np.count_nonzero(occupied))
        if not counts[-1]:
            return None
        sides[axis] = slice(side.start + int(occupied.argmax()), side.stop - int(occupied[::-1].argmax()))
    return tuple(sides), int(counts[0])


def _halves(box: Box, items: int) -> list[Box]:
    """No halves, if cutting could not help."""
    shape = box_shape(box)
    axis = 0 if 2 * items <= shape[0] else 1 + int(np.argmax(shape[1:]))
    if axis and shape[axis] < _SHORTEST_SIDE:
        return []
    middle = box[axis].start + shape[axis] // 2
    sides = slice(box[axis].start, middle), slice(middle, box[axis].stop)
    return [(*box[:axis], side, *box[axis + 1 :]) for side in sides]


def cover(pending: Array, frame: Frame, backend: Backend, most_seconds: float) -> Cover | None:
    """Of a host mask, whose first axis is the batch's. None if it would take longer than the most."""
    pieces, total, waiting = [], 0.0, [whole(frame.shape)]
    cuts_left = _CUTTING_SHARE * most_seconds / _CUT_SECONDS
    while waiting:
        if (tight := _tightened(pending, waiting.pop())) is None:
            continue
        box, items = tight
        piece = frame.piece(box)
        assert piece is not None
        seconds = direct.seconds(piece.frame, backend)
        wasted = seconds * (1 - np.count_nonzero(pending[box]) / piece.frame.size)
        is_wasteful = wasted > max(_WASTED_SHARE * seconds, _WASTED_PASSES * backend.costs.pass_call)
        if is_wasteful and cuts_left > -1 and (halves := _halves(box, items)):
            waiting += halves
            cuts_left -= 1
            continue
        pieces.append(piece)
        total += seconds
        if total > most_seconds:
            return None
    return Cover(pieces, total)
