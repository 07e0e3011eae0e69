"""The tables of the threshold sweep. Both back ends read these. The sweep is in _methods/search/sweep.py."""

from typing import Any, NamedTuple

from gpumaxconv._core.types import Array


class Cells(NamedTuple):
    """An operand cut into cells. The first three are [cell, rank within it], best first."""

    scores: Array
    values: Array
    spots: Array  # int32: the offset within a footprint, the outputs that one diagonal reaches.
    filled: Array  # [cell]: how many entries are real.
    diagonals: Array  # [cell]: two cells' numbers add up to that of their diagonal.


class Sweep(NamedTuple):
    weights: Cells
    signal: Cells
    axes: Array  # On the host, as in tiling.py.
    cell: tuple[int, ...]  # Powers of two.
    diagonal_grid: tuple[int, ...]
    plus: bool
    nothing: Any


def footprint_shape(cell: tuple[int, ...]) -> tuple[int, ...]:
    """Rounded up to powers of two, so that a spot's position is its bits."""
    return tuple(2 * side if side > 1 else 1 for side in cell)
