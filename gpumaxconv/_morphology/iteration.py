"""A binary dilation or erosion, repeated and perhaps masked, on an image that is at hand.

Each step is a flat filter. Once few pixels still change, only those are visited.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from gpumaxconv._backends.protocol import ShiftKernels
from gpumaxconv._backends.tables.shifts import CLOSED, FRONT_WORD, REACHED, Front
from gpumaxconv._core.arrays import count_true, to_host
from gpumaxconv._core.frame import contiguous_strides, whole
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods import chords
from gpumaxconv._morphology.boundary import Patch
from gpumaxconv._morphology.element import Element
from gpumaxconv._morphology.windows import flat

UNTIL_STABLE = 0  # As a count of iterations.
_MORE_THAN_ANY_FRONT = 1 << 62  # Steps.
_ENTRY_BYTES = 13  # Of the states and the queue.
_LARGEST_RIM = 32  # Times the image. Only a high rank of tiny axes has more.
BURST = 8  # Steps between two counts of the changes, each of which costs about a step.
_FRONT_STEPS = 12  # Setting up a front costs about so many steps.
_VISITS_AT_ONCE = 1 << 24  # Ctrl-C is seen in between.


def step(state: Array, element: Element, is_free: Array | None, backend: ShiftKernels) -> Array:
    """A new array."""
    if element.is_empty:
        moved = backend.xp.full(state.shape, not element.greatest, bool)
    else:
        moved = flat(Patch(state, element.boundary.margins, element.cval, state.shape), element, backend)
    if is_free is not None:
        moved ^= state
        moved &= is_free
        moved ^= state
    return moved


def _offsets(element: Element) -> Array:
    """[tap, axis]: from a pixel to the others whose windows hold it."""
    footprint = np.ones(element.span, bool) if element.footprint is None else element.footprint
    offsets = -(np.argwhere(footprint) + element.first)
    return offsets[offsets.any(axis=1) & (abs(offsets) < element.shape).all(axis=1)]


def _moves_along_rows(element: Element) -> bool:
    offsets = _offsets(element)
    return {-1, 1} <= set(offsets[~offsets[:, :-1].any(axis=1), -1].tolist())


def _rimmed(element: Element) -> Shape:
    """One closed rim after each axis serves both its ends, since the cells lie on one line."""
    return tuple((element.shape + abs(_offsets(element)).max(axis=0, initial=0)).tolist())


def entry_bytes(element: Element) -> int:
    """Of the states, the queue and the rimmed cells."""
    rim = math.prod(_rimmed(element)) / math.prod(element.shape)
    return _ENTRY_BYTES + (math.ceil(2 * rim) if rim <= _LARGEST_RIM else 0)


def _spread(
    state: Array, changed: Array, element: Element, is_free: Array | None, steps: int, backend: ShiftKernels
) -> Array:
    """An erosion spreads the zeros. A closed rim spares the kernel any check of bounds."""
    xp, offsets = backend.xp, _offsets(element)
    shape, inner = _rimmed(element), whole(state.shape)
    strides = contiguous_strides(shape)
    lead = int(abs(offsets @ strides).max(initial=0))
    size = 2 * lead + math.prod(shape)
    cells = xp.zeros(size + -size % FRONT_WORD, "uint8")
    grid = cells[lead : lead + math.prod(shape)].reshape(shape)
    grid[inner] = changed
    sources = xp.flatnonzero(cells.view(bool))
    is_closed = state if element.greatest else ~state
    if is_free is not None:
        is_closed = is_closed | ~is_free
    queue = xp.empty(len(sources) + state.size - count_true(is_closed), "int64")
    queue[: len(sources)] = sources
    cells.fill(CLOSED)
    grid[inner] = xp.multiply(is_closed, np.uint8(CLOSED))

    floods = steps == _MORE_THAN_ANY_FRONT and _moves_along_rows(element)
    front = Front(
        cells, queue, xp.asarray(np.array([0, len(sources), 0])), xp.asarray(offsets @ strides), floods
    )
    first, stop, done = 0, len(sources), 0
    while first < stop and done < steps:
        backend.spread(front, steps, max(1, _VISITS_AT_ONCE // max(len(offsets), 1)))
        first, stop, done = to_host(front.state).tolist()
    return state ^ (grid[inner] == REACHED)


def _repays_front(changes: int, steps: int, floods: bool, element: Element, backend: ShiftKernels) -> bool:
    taps = math.prod(element.span) if element.footprint is None else np.count_nonzero(element.footprint)
    filtering = chords.seconds(math.prod(element.shape), element.steps, backend.costs)
    fits = math.prod(_rimmed(element)) <= _LARGEST_RIM * math.prod(element.shape)
    is_sparse = changes * taps * backend.costs.visit < filtering
    return fits and steps > _FRONT_STEPS and (is_sparse or floods)


def _is_equal(first: Array, second: Array) -> bool:
    return count_true(first ^ second) == 0


def iterate(
    state: Array, element: Element, is_free: Array | None, steps: int, backend: ShiftKernels
) -> Array:
    """A new array. Pixels change only where `is_free`, if that is given."""
    if state.shape != element.shape:
        element = replace(element, shape=state.shape)
    floods = (
        backend.costs.floods and steps == UNTIL_STABLE and element.holds_origin and _moves_along_rows(element)
    )
    landmark, landmark_step = None, 0  # An earlier state, to which a cycle would return (Brent, 1980).
    for done in itertools.count(1):
        previous, state = state, step(state, element, is_free, backend)
        if done == steps:
            return state
        if done % BURST and not floods:
            continue
        changed = state ^ previous
        changes = count_true(changed)
        if changes == 0:
            return state
        if element.holds_origin:
            left = min(steps - done, _MORE_THAN_ANY_FRONT) if steps else _MORE_THAN_ANY_FRONT
            if _repays_front(changes, left, floods, element, backend):
                return _spread(state, changed, element, is_free, left, backend)
        elif landmark is not None and _is_equal(state, landmark):
            break
        elif done.bit_count() == 1:
            landmark, landmark_step = state, done
    if steps != UNTIL_STABLE:
        for _ in range((steps - done) % (done - landmark_step)):
            state = step(state, element, is_free, backend)
        return state
    raise ValueError(
        "the image never stops changing, since the structure lacks its origin; "
        "set that entry, or give a positive number of iterations"
    )
