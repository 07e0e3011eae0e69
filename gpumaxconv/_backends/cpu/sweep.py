"""The threshold sweep on the CPU: share out its diagonals among threads. See ../cells.py."""

import math

import numpy as np

from gpumaxconv._backends.cells import Sweep, footprint_shape
from gpumaxconv._backends.cpu.pool import run_ranges, run_tasks
from gpumaxconv._backends.cpu.sweep_kernel import Diagonals, Footprint, count_diagonals, scatter_diagonals
from gpumaxconv._backends.tiling import as_records
from gpumaxconv._core.encoding import INT_MAX
from gpumaxconv._core.problem import Result
from gpumaxconv._core.types import Array


def _diagonals(sweep: Sweep, thresholds: Array) -> Diagonals:
    partners = np.full(thresholds.size, -1)
    partners[sweep.signal.diagonals] = np.arange(len(sweep.signal.diagonals))
    shapes = sweep.diagonal_grid, sweep.cell, footprint_shape(sweep.cell)
    return Diagonals(thresholds.reshape(-1), partners, *map(np.array, shapes))


def count_pairs(sweep: Sweep, thresholds: Array) -> tuple[Array, Array]:
    diagonals, wanted = _diagonals(sweep, thresholds), np.flatnonzero(thresholds < np.inf)
    counts, tops = np.zeros(thresholds.size, np.int64), np.full(thresholds.size, -np.inf)

    def task(first: int, stop: int) -> None:
        count_diagonals(sweep.weights, sweep.signal, diagonals, wanted[first:stop], counts, tops)

    stairs = len(sweep.weights.filled) * math.sqrt(math.prod(sweep.cell))
    run_ranges(task, len(wanted), len(wanted) * stairs * 1e-9)
    return counts, tops


def scatter_pairs(sweep: Sweep, thresholds: Array, result: Result) -> None:
    diagonals, area = _diagonals(sweep, thresholds), math.prod(footprint_shape(sweep.cell))
    numbers = np.arange(thresholds.size).reshape(sweep.diagonal_grid)
    # Footprints overlap their neighbours', so even bands run together, and then odd ones.
    numbers = np.moveaxis(numbers, int(np.argmax(numbers.shape)), 0)
    count = min(len(numbers), max(8, min(16, result.values.size >> 13), result.values.size >> 19))
    bands = [
        numbers[len(numbers) * k // count : len(numbers) * (k + 1) // count].flatten() for k in range(count)
    ]
    outputs = result.values.reshape(-1), None if result.extra is None else result.extra.reshape(-1)
    tables = sweep.weights, sweep.signal, diagonals, as_records(sweep.axes), sweep.plus

    for parity in 0, 1:

        def task(number: int, _: Array, own: list[Array] = bands[parity::2]) -> None:
            keys = np.full(0 if result.extra is None else area, INT_MAX)
            footprint = Footprint(np.full(area, sweep.nothing), keys, np.empty(len(sweep.cell), np.int64))
            scatter_diagonals(*tables, own[number], *outputs, footprint, sweep.nothing)

        run_tasks(task, len(bands[parity::2]), result.values.size * 1e-8, "sweep")
