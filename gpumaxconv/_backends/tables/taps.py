"""A weighted filter on a small image, as a list of taps into one flat table of the padded image."""

from typing import NamedTuple

from gpumaxconv._core.types import Array


class Taps(NamedTuple):
    sources: Array  # [table entry]: the image's entry that goes there, or FILL.
    offsets: Array  # [tap]: in the table, from the corner of a window.
    weights: Array  # [tap], in float64.
    corners: Array  # [output]: where its window starts in the table. They rise.
    fill: float
    sign: float  # 1 where the greatest sum is best, and -1 where the least is.
