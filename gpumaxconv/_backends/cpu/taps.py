"""Weighted filters on small images. See ../tables/taps.py."""

import numpy as np

from gpumaxconv._backends.cpu.jit import as_input, deferred_kernel
from gpumaxconv._backends.cpu.primitives import LANES, PART, at, load_part, maximum, store
from gpumaxconv._backends.tables.shifts import FILL
from gpumaxconv._backends.tables.taps import Taps
from gpumaxconv._core.types import Array


@deferred_kernel
def _filter_taps(taps: Taps, image: Array, scratch: Array, out: Array) -> bool:
    table, offsets, weights = at(scratch, 0), at(taps.offsets, 0), at(taps.weights, 0)
    for entry in range(len(taps.sources)):
        source = at(taps.sources, entry)[0]
        value = taps.fill if source == FILL else at(image, source)[0]
        if value != value:
            return True
        table[entry] = taps.sign * value
    corners = at(taps.corners, 0)
    for x in range(0, corners[len(out) - 1] + 1, PART):
        best = load_part(table, x + offsets[0], LANES) + taps.sign * weights[0]
        for tap in range(1, len(taps.offsets)):
            best = maximum(best, load_part(table, x + offsets[tap], LANES) + taps.sign * weights[tap])
        store(table, x, LANES, best)  # No later window reaches back to here.
    for output in range(len(out)):
        found = table[corners[output]]
        at(out, output)[0] = found if taps.sign > 0 else 0.0 - found  # Negation would turn 0 into -0.
    return False


def filter_taps(taps: Taps, image: Array, out: Array) -> bool:

    return _filter_taps(taps, as_input(image), np.zeros(len(taps.sources) + PART), out)
