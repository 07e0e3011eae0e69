"""Sparse factors on the GPU. One launch takes many of them if one block can hold the state.

See ../tables/shifts.py.
"""

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, instance, struct
from gpumaxconv._backends.tables.shifts import Entries
from gpumaxconv._core.types import Array

THREADS = 256
ONE_BLOCK_ENTRIES = 1 << 13  # A block takes so many outputs about as quickly as a launch. Tests lower it.
_MOST_BLOCKS = 1 << 16
_PART = 1 << 14  # Outputs that a block searches for one entry's best pair.
_MOST_PARTS = 256
_SHIFT_PAIRS = 10  # An output's pair with one entry takes as long as so many of the direct kernel's.


def _chain(launch: Launcher, source: Array, states: Array, entries: Entries) -> tuple[Array, list[Array]]:
    """With the tables that it points to."""
    listed, shape = slice(entries.starts[0], entries.starts[-1]), states.shape[1:]
    tables = launch.upload(
        np.array(source.shape), np.array(shape), entries.starts - listed.start, entries.shifts[listed]
    )
    tables.append(launch.xp.asarray(entries.weights[listed]))
    return struct(source, states, *tables, len(shape), int(np.prod(shape)), len(states)), tables


def fold_sparse(
    launch: Launcher,
    source: Array,
    states: Array,
    entries: Entries,
    plus: bool,
    partners: Array | None = None,
) -> Array | None:
    chain, _tables = _chain(launch, source, states, entries)
    name, size = instance("fold_sparse", source.dtype, plus), states[0].size
    factors, count = len(entries.starts) - 1, int(entries.starts[-1] - entries.starts[0])
    parts = 0 if partners is None else min(-(-size // _PART), _MOST_PARTS)
    found = launch.xp.empty((count, parts), source.dtype)
    pairing = struct(0 if partners is None else partners, found, factors, parts)
    seconds = size * count * _SHIFT_PAIRS * launch.device.pair_seconds(source.dtype)
    if size <= ONE_BLOCK_ENTRIES:
        # The other multiprocessors are idle, so a launch takes as long as if they had as much to do.
        for first, stop in launch.stages(factors, seconds * launch.device.processors, "tree"):
            launch(name, (1,), (THREADS,), chain, pairing, first, stop)
    else:
        grid = (min(-(-size // THREADS), _MOST_BLOCKS),)
        for first, stop in launch.stages(factors, seconds, "tree"):
            for factor in range(first, stop):
                launch(name, grid, (THREADS,), chain, pairing, factor, factor + 1)
    return None if partners is None else found.get().max(axis=1)
