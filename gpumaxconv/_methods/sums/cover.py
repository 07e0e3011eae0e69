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
_MOST_MASKED = 0.75  # Of a box's runs. With more of them pending, it is evaluated whole.
_CUT_SECONDS, _CUTTING_SHARE = 1.5e-4, 0.1  # On the host: each cut's time, and the most for all of them.


class Part(NamedTuple):
    piece: Piece
    wanted: Array | None  # Which outputs some item needs, if that spares many.
    seconds: float


def _part(piece: Piece, pending: Array, backend: Backend) -> Part:
    wanted = pending[piece.out_box].any(axis=0, keepdims=True)
    share = direct.wanted_share(piece.frame, wanted)
    if share > _MOST_MASKED:
        return Part(piece, None, direct.seconds(piece.frame, backend))
    return Part(piece, wanted, direct.seconds(piece.frame, backend, share))


class Cover(NamedTuple):
    parts: list[Part]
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


def cover(pending: Array, frame: Frame, backend: Backend, worth_seconds: float) -> Cover:
    """Of a host mask, whose first axis is the batch's. The cutting stays cheap beside `worth_seconds`."""
    parts, waiting = [], [whole(frame.shape)]
    cuts_left = _CUTTING_SHARE * worth_seconds / _CUT_SECONDS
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
        else:
            parts.append(_part(piece, pending, backend))
    return Cover(parts, sum(part.seconds for part in parts))
