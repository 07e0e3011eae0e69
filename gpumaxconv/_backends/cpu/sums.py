"""Every pair of a sum in logarithms. See ../tables/sums.py."""

import numpy as np

from gpumaxconv._backends.cpu.jit import deferred_kernel
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import LANES, at, divide, load_run, parts, smaller, store, to_bits
from gpumaxconv._backends.cpu.sums_kernel import WINDOW, Scaled, scale_pieces, scale_windows, sum_run
from gpumaxconv._backends.tables.sums import RUN, LineLayout, Pieces, whole_runs
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Array

_PAIR_SECONDS, _OUTPUT_SECONDS = 6e-11, 3e-9  # On one core. They only decide how threads share the work.
# A chunk of runs scales all the windows that it reads, and so should be longer than its halo.
_LEAST_CHUNK, _CACHED_CHUNK, _HALOS_PER_CHUNK = 64, 256, 2
_LONGEST_CHUNK_SECONDS = 0.05


@deferred_kernel
def sum_chunks(
    signal: Array,
    weights: Array,
    out: Array,
    is_output: Array,
    pieces: Pieces,
    scratch: Scaled,
    sizes: tuple[int, int],
    chunks: tuple[int, int],
) -> None:
    """`sizes` are the runs of a chunk and of its halo. `scratch.logs` holds the weights' mantissas."""
    chunk_runs, halo_runs = sizes
    runs, scaled_row = len(is_output) // RUN, -1
    for chunk in range(chunks[0], chunks[1]):
        item, number = divide(chunk, parts(runs, chunk_runs))
        first = number * chunk_runs
        count = smaller(chunk_runs, runs - first)
        signal_row, weights_row = smaller(item, len(signal) - 1), smaller(item, len(weights) - 1)
        logs = at(signal, signal_row * signal.shape[1] + first * RUN)
        line = Scaled(logs, at(scratch.mantissas, 0), at(scratch.tops, len(pieces.offsets)))
        scaled = Scaled(at(weights, weights_row * weights.shape[1]), at(scratch.logs, 0), at(scratch.tops, 0))
        scale_windows(line, count + halo_runs)
        if weights_row != scaled_row:
            scale_pieces(scaled, pieces)
            scaled_row = weights_row
        for run in range(count):
            position = (first + run) * RUN
            wanted = load_run(is_output, position, LANES) > 0
            if to_bits(wanted):
                store(out, item * out.shape[1] + position, LANES, sum_run(line, scaled, pieces, run, wanted))


def sum_lines(signal: Array, weights: Array, layout: LineLayout) -> Array:
    items, pieces = max(len(signal), len(weights)), layout.pieces
    runs, halo = len(layout.is_output) // RUN, int(layout.offsets[-1]) // RUN
    run_seconds = RUN * (_OUTPUT_SECONDS + len(layout.offsets) * _PAIR_SECONDS)
    for_ctrl_c = max(_LEAST_CHUNK, int(_LONGEST_CHUNK_SECONDS / run_seconds))
    for_threads = -(-runs * items // (2 * worker_count()))
    chunk = min(runs, max(_CACHED_CHUNK, _HALOS_PER_CHUNK * halo), for_ctrl_c, for_threads)
    out = np.empty((items, len(layout.is_output)))

    def task(first: int, stop: int) -> None:
        sizes = whole_runs(len(layout.offsets)), (chunk + halo) * WINDOW, len(pieces.offsets) + chunk + halo
        scratch = Scaled(*map(np.empty, sizes))
        sum_chunks(signal, weights, out, layout.is_output, pieces, scratch, (chunk, halo), (first, stop))

    run_ranges(task, items * -(-runs // chunk), items * runs * run_seconds)
    return out
