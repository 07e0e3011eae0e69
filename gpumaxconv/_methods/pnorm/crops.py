"""The part of a convolution that matters at a high exponent.

Raised to it, a peaked operand is far below the FFT's noise outside a small box. Leaving out entries
under d changes a sum by at most d times the two 1-norms, and so by at most 2 d sqrt(n) times the product
of the 2-norms, which are at least 1. The d here makes that a quarter of eps, in an allowance of 16.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

from gpumaxconv._backends.tables.contours import EPS
from gpumaxconv._core.arrays import first_greatest, reduce, to_host
from gpumaxconv._core.frame import Frame, box_shape, whole
from gpumaxconv._core.types import Array, Box


class Crop(NamedTuple):
    operands: tuple[Box, Box]
    outputs: Box
    frame: Frame


@lru_cache(maxsize=16)
def no_crop(item: Frame) -> Crop:
    return Crop((whole(item.a_shape), whole(item.b_shape)), whole(item.shape), item)


def profiles(logs: list[Array], item: Frame) -> list[Array]:
    """For each axis of `a` and then of `b`, the greatest entry at each position, over all batch items."""
    found = []
    for rows, shape in zip(logs, (item.a_shape, item.b_shape), strict=True):
        tensor = (rows[0] if len(rows) == 1 else reduce("max", rows, 0)).reshape(shape)
        for axis in range(len(shape)):
            others = tuple(k for k in range(len(shape)) if k != axis)
            found.append(reduce("max", tensor, others) if others else tensor)
    return found


def crop_at(exponent: float, profiles: list[Array], item: Frame, xp: Any) -> Crop:
    """It also serves every higher exponent. The logarithms of each row peak at 0."""
    longest = max(math.prod(item.a_shape), math.prod(item.b_shape))
    least = math.log(EPS / (8 * math.sqrt(longest))) / exponent
    masks = [profile > least for profile in profiles]
    # Per mask, how many entries come before the first that matters, and after the last.
    firsts = [first_greatest(side[None])[0] for mask in masks for side in (mask, mask[::-1])]
    margins = to_host(xp.stack(firsts)).reshape(-1, 2).tolist()
    parts = [slice(before, len(mask) - after) for mask, (before, after) in zip(masks, margins, strict=True)]
    rank = len(item.shape)
    a_box, b_box = tuple(parts[:rank]), tuple(parts[rank:])
    piece = item.piece(whole(item.shape), a_box, b_box)
    if piece is None:
        return no_crop(item)
    # The piece's own boxes may have lost the peaks, which set the allowance.
    corners = zip(item.start, piece.out_box, a_box, b_box, strict=True)
    start = tuple(first + out.start - a.start - b.start for first, out, a, b in corners)
    frame = piece.frame._replace(a_shape=box_shape(a_box), b_shape=box_shape(b_box), start=start)
    return Crop((a_box, b_box), piece.out_box, frame)
