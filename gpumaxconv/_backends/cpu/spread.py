"""Take a binary dilation's front through many steps. See ../tables/shifts.py."""

from typing import Any

from gpumaxconv._backends.cpu.jit import deferred_kernel, helper
from gpumaxconv._backends.cpu.primitives import LANES, SLOTS, at, load, lowest_bit, to_bits
from gpumaxconv._backends.tables.shifts import OPEN, REACHED, Front

# A flood queues a stretch of a row as its first cell, with the count of further ones in the high bits.
_CELL_BITS = 44
_LONGEST_STRETCH = 1 << (62 - _CELL_BITS)


@helper
def _visit(front: Front, source: int, end: int) -> int:
    """Returns the queue's new end."""
    cells, queue, offsets = at(front.cells, 0), at(front.queue, 0), at(front.offsets, 0)
    for k in range(len(front.offsets)):
        cell = source + offsets[k]
        if cells[cell] == OPEN:
            cells[cell] = REACHED
            queue[end] = cell
            end += 1
    return end


@helper
def _claim_stretch(cells: Any, cell: int) -> int:
    """Reach the open cells on both sides of an open one. Returns the queue's entry for them."""
    left, right = cell, cell + 1
    cells[cell] = REACHED
    while cells[left - 1] == OPEN and right - left < _LONGEST_STRETCH:
        left -= 1
        cells[left] = REACHED
    while cells[right] == OPEN and right - left < _LONGEST_STRETCH:
        cells[right] = REACHED
        right += 1
    return left | (right - left - 1) << _CELL_BITS


@helper
def _flood(front: Front, stretch: int, end: int) -> int:
    """Returns the queue's new end."""
    cells, queue, offsets = at(front.cells, 0), at(front.queue, 0), at(front.offsets, 0)
    left, length = stretch & (1 << _CELL_BITS) - 1, (stretch >> _CELL_BITS) + 1
    for done in range(0, length, SLOTS):
        within = (1 << (length - done)) - 1 if length - done < SLOTS else -1
        for k in range(len(front.offsets)):
            first = left + done + offsets[k]
            is_open = to_bits(load(cells, first, LANES) == OPEN) & within
            starts = is_open & ~(is_open << 1)
            while starts:
                cell = first + lowest_bit(starts)
                starts &= starts - 1
                queue[end] = _claim_stretch(cells, cell)
                end += 1
    return end


@deferred_kernel
def spread(front: Front, most_steps: int, most_cells: int) -> None:
    queue, state = at(front.queue, 0), at(front.state, 0)
    first, stop, steps = state[0], state[1], state[2]
    pause = first + most_cells
    while first < stop and steps < most_steps and first < pause:
        end = stop
        for number in range(first, stop):
            end = _flood(front, queue[number], end) if front.floods else _visit(front, queue[number], end)
        first, stop = stop, end
        steps += 1
    state[0], state[1], state[2] = first, stop, steps
