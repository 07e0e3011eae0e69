"""Take a binary dilation's front through many steps. See ../tables/shifts.py.

A flood packs the cells into words, a bit each, and passes on all that a word has newly reached at once.
"""

from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import deferred_kernel, helper
from gpumaxconv._backends.cpu.primitives import at
from gpumaxconv._backends.tables.shifts import FRONT_WORD, OPEN, REACHED, Front
from gpumaxconv._core.types import Array

_WORD_SHIFT = FRONT_WORD.bit_length() - 1
_ONE, _LAST_BIT = np.uint64(1), np.uint64(FRONT_WORD - 1)
_RIM_WORDS = 1  # Closed ones at each end, since a word's move touches two words.


@deferred_kernel
def _step(front: Front, most_steps: int, most_cells: int) -> None:
    cells, queue, offsets, state = at(front.cells, 0), at(front.queue, 0), at(front.offsets, 0), front.state
    first, stop, steps = state[0], state[1], state[2]
    pause = first + most_cells
    while first < stop and steps < most_steps and first < pause:
        end = stop
        for number in range(first, stop):
            for k in range(len(front.offsets)):
                cell = queue[number] + offsets[k]
                if cells[cell] == OPEN:
                    cells[cell], queue[end] = REACHED, cell
                    end += 1
        first, stop = stop, end
        steps += 1
    state[0], state[1], state[2] = first, stop, steps


class _Flood(NamedTuple):
    open: Array  # [word]
    fresh: Array  # [word]: reached, and not yet passed on. A word that has any is in the queue.
    queue: Array  # A ring of words. Its length is a power of two.
    ends: Array  # How many have left the queue, and how many have entered it.


_NO_WORDS = np.empty(0, np.uint64)
_NO_FLOOD = _Flood(_NO_WORDS, _NO_WORDS, np.empty(0, np.int64), np.zeros(2, np.int64))


@helper
def _whole_runs(seeds: np.uint64, is_open: np.uint64) -> np.uint64:
    """The runs of open bits that hold a seed. A carry fills them upwards, and doubling downwards."""
    filled = seeds | (((is_open + seeds) ^ is_open) & is_open)
    for doubling in range(_WORD_SHIFT):
        distance = np.uint64(1 << doubling)
        filled |= (filled >> distance) & is_open
        is_open &= is_open >> distance
    return filled


@helper
def _freshen(flood: _Flood, word: int, bits: np.uint64, end: int) -> int:
    """Returns the queue's new end."""
    fresh = at(flood.fresh, word)
    at(flood.queue, end & (len(flood.queue) - 1))[0] = word
    end += fresh[0] == 0
    fresh[0] |= bits
    return end


@helper
def _enter(flood: _Flood, word: int, bits: np.uint64, end: int) -> int:
    """Returns the queue's new end."""
    is_open = at(flood.open, word)
    if not bits & is_open[0]:
        return end
    reached = _whole_runs(bits & is_open[0], is_open[0])
    is_open[0] ^= reached
    return _freshen(flood, word, reached, end)


@deferred_kernel
def _pass_on(flood: _Flood, sources: Array, offsets: Array, most_words: int) -> None:
    first, end = flood.ends[0], flood.ends[1]
    for cell in sources:
        end = _freshen(flood, _RIM_WORDS + (cell >> _WORD_SHIFT), _ONE << np.uint64(cell % FRONT_WORD), end)
    pause = first + most_words
    while first < end and first < pause:
        word = at(flood.queue, first & (len(flood.queue) - 1))[0]
        bits, flood.fresh[word] = flood.fresh[word], 0
        first += 1
        for offset in offsets:
            target, shift = word + (offset >> _WORD_SHIFT), np.uint64(offset) & _LAST_BIT
            end = _enter(flood, target, bits << shift, end)
            end = _enter(flood, target + 1, bits >> _ONE >> (_LAST_BIT - shift), end)
    flood.ends[0], flood.ends[1] = first, end


def _flood(front: Front, most_words: int) -> None:
    _pass_on(
        _NO_FLOOD, front.queue[:0], front.offsets, 0
    )  # If it is not compiled, nothing is packed in vain.
    first, stop, _ = front.state.tolist()
    was_open = ~np.packbits(front.cells, bitorder="little").view("<u8")
    is_open = np.pad(was_open.astype(np.uint64, copy=False), _RIM_WORDS)
    queue = np.empty(1 << len(is_open).bit_length(), np.int64)
    flood = _Flood(is_open, np.zeros_like(is_open), queue, np.zeros(2, np.int64))
    sources = front.queue[first:stop]
    while len(sources) or flood.ends[0] < flood.ends[1]:
        _pass_on(flood, sources, front.offsets, most_words)
        sources = sources[:0]
    reached = (was_open ^ is_open[_RIM_WORDS:-_RIM_WORDS]).astype("<u8", copy=False)
    is_reached = np.unpackbits(reached.view(np.uint8), bitorder="little")
    is_reached *= REACHED - OPEN
    np.add(front.cells, is_reached, out=front.cells)
    front.state[0] = stop


def spread(front: Front, most_steps: int, most_cells: int) -> None:
    if front.floods:
        _flood(front, most_cells)
    else:
        _step(front, most_steps, most_cells)
