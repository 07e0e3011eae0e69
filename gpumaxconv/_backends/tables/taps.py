"""Filters that go tap by tap, where the general way would spend most of its time between its steps.

On a CPU, that is so on small images, and on a GPU with small windows.
"""

from typing import NamedTuple

from gpumaxconv._backends.tables.shifts import FlatFilter
from gpumaxconv._core.types import Array, Shape

SUMS, WINNING_TAPS, WINNING_PLACES = range(3)
MOST_TAPS = 64
LARGEST_WEIGHT = 2.0**40  # With it, integers stay exact and floats cannot overflow.


class Window(NamedTuple):
    """On floats. Taps are numbered from the window's far end, and listed in that order. Among the sums, the
    first wins a tie, and -inf and NaN never win.

    A place is an entry's number in some strides. The lowest wins a tie, and that of the fill value is -1.
    """

    job: FlatFilter  # It has one step, with a shift for each tap.
    wanted: int
    weights: Array  # [tap]: finite, in float64.
    unrounded: int = 0  # How many taps, at the end, are added in float64. The others' weights are rounded.
    place_strides: Shape = ()


class Taps(NamedTuple):
    """As offsets into one flat table of the padded image."""

    sources: Array  # [table entry]: the image's entry that goes there, or FILL.
    offsets: Array  # [tap]: in the table, from the corner of a window.
    weights: Array  # [tap], in float64.
    corners: Array  # [output]: where its window starts in the table. They rise.
    fill: float
    sign: float  # 1 where the greatest sum is best, and -1 where the least is.
