"""Sparse factors on the GPU. One launch takes many of them if one block can hold the state.

See ../tables/shifts.py.
"""

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, instance, struct
from gpumaxconv._backends.tables.shifts import Entries
from gpumaxconv._core.types import Array

THREADS = 256  # As in sparse.cu.
ONE_BLOCK_ENTRIES = 1 << 13  # A block takes so many outputs about as quickly as a launch. Tests lower it.
_MOST_BLOCKS = 1 << 16
_PART = 1 << 14  # Outputs that a block searches for one entry's best pair.
_MOST_PARTS = 256


def _chain(launch: Launcher, source: Array, states: Array, entries: Entries) -> tuple[Array, list[Array]]:
    """With the tables that it points to."""
    own, shape = slice(entries.starts[0], entries.starts[-1]), states.shape[1:]
    tables = launch.upload(
        np.array(source.shape), np.array(shape), entries.starts - own.start, entries.shifts[own]
    )
    tables.append(launch.xp.asarray(entries.weights[own]))
    return struct(source, states, *tables, len(shape), int(np.prod(shape)), len(states)), tables


def fold_sparse(launch: Launcher, source: Array, states: Array, entries: Entries, plus: bool) -> None:
    chain, _tables = _chain(launch, source, states, entries)
    name, size = instance("fold_sparse", source.dtype, plus), states[0].size
    factors, pairs = len(entries.starts) - 1, size * int(entries.starts[-1] - entries.starts[0])
    if size <= ONE_BLOCK_ENTRIES:
        # The other multiprocessors are idle, so a launch takes as long as if they had as much to do.
        for first, stop in launch.stages(factors, pairs * launch.device.processors, "tree"):
            launch(name, (1,), (THREADS,), chain, first, stop)
        return
    grid = (min(-(-size // THREADS), _MOST_BLOCKS),)
    for first, stop in launch.stages(factors, pairs, "tree"):
        for factor in range(first, stop):
            launch(name, grid, (THREADS,), chain, factor, factor + 1)


def best_pairs(
    launch: Launcher, totals: tuple[Array, Array], messages: tuple[Array, Array], entries: Entries, plus: bool
) -> Array:
    chain, _tables = _chain(launch, *totals, entries)
    counts = np.diff(entries.starts)
    owners = launch.xp.asarray(np.repeat(np.arange(len(counts)), counts))
    parts = min(-(-messages[0].size // _PART), _MOST_PARTS)
    found = launch.xp.empty((len(owners), parts), totals[0].dtype)
    name = instance("best_pairs", found.dtype, plus)
    launch(name, found.shape, (THREADS,), chain, owners, *messages, len(counts), found)
    return found.get().max(axis=1)
