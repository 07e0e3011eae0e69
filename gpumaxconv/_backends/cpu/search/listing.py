"""Fit each diagonal's threshold, and scatter the pairs above it. See ../../tables/cells.py."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.pool import run_ranges, run_tasks
from gpumaxconv._backends.cpu.primitives import at, divide, gather, larger, maximum, scatter, smaller, where
from gpumaxconv._backends.tables.cells import (
    FEW_PAIRS,
    FITTING_ROUNDS,
    FLATTEST_POWER,
    LEAST_GAP,
    MISS_AIM,
    MISS_TOLERANCE,
    STEEPEST_POWER,
    STRIDE_SHIFT,
    Cells,
    Listing,
)
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.problem import Result
from gpumaxconv._core.types import Array

_STAIR_SECONDS, _PAIR_SECONDS, _OUTPUT_SECONDS = 2e-9, 2e-9, 2e-8
_GALLOP_START, _GALLOP_GROWTH = 16, 4

_WORTH_BANDS_SECONDS = 1.2e-3  # Bands wake the threads twice, and move the cells between their caches.
_BANDS_PER_WORKER = 8
_BAND_OUTPUTS = 1 << 19  # Ctrl-C is seen between two bands.
_LEAST_BAND_OUTPUTS = 1 << 13  # A smaller band would not repay its start.

# Diagonals of one run are fitted in turn, each from the last one's error. Runs are fixed, so
# that no result depends on the number of workers.
_DIAGONALS_PER_RUN = 32
# A neighbour's error may be a fluke, so the correction that it gives to a guessed gap is bounded.
_MOST_NARROWING = 4  # The gap shrinks by at most this factor.
_MOST_ERROR = 1.0  # It grows by at most this multiple of `_Guess.fall`.
_STEP = 4  # Weights that are scattered together: an AVX2 register of float64.


class _Diagonals(NamedTuple):
    """From a `Cut`."""

    weights: Array
    partners: Array
    weight_origins: Array
    signal_origins: Array


class _Cell(NamedTuple):
    scores: Any
    filled: int


class _Partners(NamedTuple):
    values: Any
    spots: Any
    length: int


class _Guess(NamedTuple):
    top: float  # The score of a diagonal's best pair.
    gap: float  # From there down to the threshold. It is infinite if all pairs should pass.
    fall: float  # The same for a typical pair of cells.


@helper
def _cell(cells: Cells, number: int) -> _Cell:
    return _Cell(at(cells.scores, number * cells.scores.shape[1]), at(cells.filled, number)[0])


@helper
def _list_pairs(weights: Cells, signal: Cells, diagonals: _Diagonals, number: int, pairs: Any) -> int:
    """The two cells of each pair on an item's diagonal, if both have entries. Returns their count."""
    item, diagonal = divide(number, len(diagonals.partners))
    count = 0
    for weight_cell in range(len(diagonals.weights)):
        rest = diagonal - at(diagonals.weights, weight_cell)[0]
        if rest >= 0 and at(diagonals.partners, rest)[0] >= 0:
            first = item * len(diagonals.weights) + weight_cell
            second = item * len(diagonals.signal_origins) + at(diagonals.partners, rest)[0]
            pairs[2 * count], pairs[2 * count + 1] = first, second
            count += at(weights.filled, first)[0] * at(signal.filled, second)[0] > 0
    return count


@helper
def _above(cell: _Cell, least: float) -> Any:
    """How many of the sorted scores exceed `least`. It is usually few, so it gallops."""
    if not cell.scores[0] > least:
        return 0
    low, high = np.int64(0), np.int64(_GALLOP_START)
    while high < cell.filled and cell.scores[high] > least:
        low, high = high, _GALLOP_GROWTH * high
    high = smaller(high, cell.filled)
    while low < high:
        middle = (low + high) >> 1
        is_above = cell.scores[middle] > least
        low = middle + 1 if is_above else low
        high = high if is_above else middle
    return low


@helper
def _count_above(first: _Cell, second: _Cell, threshold: float) -> int:
    """Walk the staircase of pairs above the threshold, in growing strides."""
    found, row, partners = 0, 0, _above(second, threshold - first.scores[0])
    while partners and row < first.filled:
        is_above = second.scores[partners - 1] > threshold - first.scores[row]
        rows = smaller(1 + (row >> STRIDE_SHIFT), first.filled - row) if is_above else 0
        found += rows * partners
        row += rows
        partners -= 0 if is_above else 1 + (partners >> STRIDE_SHIFT)
    return found


@helper
def _guess(weights: Cells, signal: Cells, pairs: Any, count: int, wanted: float) -> _Guess:
    """Half of the wanted pairs are taken to lie within the same rank of both cells."""
    present, top = 0.0, -np.inf
    for k in range(count):
        first, second = _cell(weights, pairs[2 * k]), _cell(signal, pairs[2 * k + 1])
        present += first.filled * second.filled
        top = larger(top, first.scores[0] + second.scores[0])
    if present <= FEW_PAIRS * wanted:
        return _Guess(top, np.inf, 0.0)
    depth, mean_top, typical = math.sqrt(wanted / present / 2), 0.0, 0.0
    for k in range(count):
        first, second = _cell(weights, pairs[2 * k]), _cell(signal, pairs[2 * k + 1])
        mean_top += first.scores[0] + second.scores[0]
        typical += first.scores[smaller(1 + int(depth * first.filled), first.filled - 1)]
        typical += second.scores[smaller(1 + int(depth * second.filled), second.filled - 1)]
    fall, gap = larger((mean_top - typical) / count, LEAST_GAP), top - typical / count
    # Where the level varies from cell to cell, only the fall from the top is typical.
    return _Guess(top, gap if fall / 2 < gap < 3 * fall else fall, fall)


@helper
def _fit_gap(
    weights: Cells, signal: Cells, pairs: Any, count: int, wanted: float, top: float, gap: float
) -> float:
    """From a first gap, find one that lets about the wanted pairs through, and never many more."""
    low, high, last_gap, last_miss = 0.0, np.inf, 0.0, 0.0
    for _ in range(FITTING_ROUNDS):
        found = 1
        for k in range(count):
            found += _count_above(_cell(weights, pairs[2 * k]), _cell(signal, pairs[2 * k + 1]), top - gap)
        miss = math.log(found / wanted) - MISS_AIM
        if miss >= MISS_TOLERANCE:
            high = gap
        else:
            low = gap
            if miss > -MISS_TOLERANCE:
                break
        # The count grows as some power of the gap: 2 for uniform scores, and less for crowded ones.
        power = (miss - last_miss) / math.log(gap / last_gap) if last_gap else 2 + 2 * abs(miss)
        last_gap, last_miss = gap, miss
        gap *= math.exp(
            -miss / (smaller(larger(power, FLATTEST_POWER), STEEPEST_POWER) if power > 0 else 2.0)
        )
        if not low < gap < high:
            gap = (low + high) / 2 if high < np.inf else 2 * low
    return low


@kernel
def _fit_runs(
    weights: Cells,
    signal: Cells,
    diagonals: _Diagonals,
    wanted: Array,
    thresholds: Array,
    pairs: Array,
    share: Any,
) -> None:
    runs = divide(len(wanted) + _DIAGONALS_PER_RUN - 1, _DIAGONALS_PER_RUN)[0]
    for run in range(share[0], share[1]):
        item, place = divide(run, runs)
        error = 0.0  # Of the last diagonal's guessed gap, as a multiple of its `fall`.
        for diagonal in range(
            place * _DIAGONALS_PER_RUN, smaller((place + 1) * _DIAGONALS_PER_RUN, len(wanted))
        ):
            number = item * len(wanted) + diagonal
            wanted_pairs, threshold = at(wanted, diagonal)[0], np.inf
            if wanted_pairs > 0:
                count = _list_pairs(weights, signal, diagonals, number, at(pairs, 0))
                guess, threshold = _guess(weights, signal, at(pairs, 0), count, wanted_pairs), -np.inf
                if guess.gap < np.inf:
                    gap = larger(guess.gap + error * guess.fall, guess.gap / _MOST_NARROWING)
                    gap = _fit_gap(weights, signal, at(pairs, 0), count, wanted_pairs, guess.top, gap)
                    error = smaller((gap - guess.gap) / guess.fall, _MOST_ERROR)
                    threshold = guess.top - gap
            at(thresholds, number)[0] = threshold


@helper
def _scatter_step(weights: Cells, places: Any, partners: _Partners, plus: bool, out: Any, keys: Any) -> None:
    """Pair the four weights at these places with each partner."""
    weight_values, spots = gather(weights.values, places), at(weights.spots, 0)
    weight_spots = spots[places[0]], spots[places[1]], spots[places[2]], spots[places[3]]
    if keys is not None:
        weight_keys = gather(weights.keys, places)
    for k in range(partners.length):
        pairs = weight_values + partners.values[k] if plus else weight_values * partners.values[k]
        targets = at(out, partners.spots[k])
        old = gather(targets, weight_spots)
        if keys is not None:
            target_keys = at(keys, partners.spots[k])
            old_keys = gather(target_keys, weight_spots)
            wins = (pairs > old) | ((pairs == old) & (weight_keys < old_keys))
            scatter(target_keys, weight_spots, where(wins, weight_keys, old_keys))
        scatter(targets, weight_spots, maximum(old, pairs))


@helper
def _scatter_cells(
    weights: Cells, signal: Cells, pair: Any, threshold: float, plus: bool, out: Any, keys: Any
) -> None:
    """`out` and `keys` point to the output where the cells' corners meet.

    The staircase is taken four weights to a step, all with the partners of the best. The few pairs too
    many are true ones, and cost less than mispredicting the end of each weight's short loop.
    """
    first, second = _cell(weights, pair[0]), _cell(signal, pair[1])
    weights_at, partners_at = pair[0] * weights.scores.shape[1], pair[1] * signal.scores.shape[1]
    last = weights_at + first.filled - 1
    count = _above(second, threshold - first.scores[0])
    for row in range(0, first.filled, _STEP):
        least = threshold - first.scores[row]
        while count and not second.scores[count - 1] > least:
            count -= 1
        if count == 0:
            return
        best = weights_at + row
        places = best, smaller(best + 1, last), smaller(best + 2, last), smaller(best + 3, last)
        partners = _Partners(at(signal.values, partners_at), at(signal.spots, partners_at), count)
        if plus:  # As a constant, it leaves the inner loop.
            _scatter_step(weights, places, partners, True, out, keys)
        else:
            _scatter_step(weights, places, partners, False, out, keys)


@kernel
def scatter_diagonals(
    weights: Cells,
    signal: Cells,
    diagonals: _Diagonals,
    thresholds: Array,
    plus: bool,
    out: Array,
    keys: Array | None,
    pairs: Array,
    numbers: Array,
) -> None:
    for turn in range(len(numbers)):
        number = at(numbers, turn)[0]
        threshold, item = at(thresholds, number)[0], divide(number, len(diagonals.partners))[0]
        if threshold == np.inf:
            continue
        for k in range(_list_pairs(weights, signal, diagonals, number, at(pairs, 0))):
            pair = at(pairs, 2 * k)
            origin = item * out.shape[1]
            origin += at(diagonals.weight_origins, pair[0] - item * len(diagonals.weight_origins))[0]
            origin += at(diagonals.signal_origins, pair[1] - item * len(diagonals.signal_origins))[0]
            if keys is None:
                _scatter_cells(weights, signal, pair, threshold, plus, at(out, origin), None)
            else:
                _scatter_cells(weights, signal, pair, threshold, plus, at(out, origin), at(keys, origin))


def _tables(listing: Listing) -> tuple[Cells, Cells, _Diagonals]:
    cut = listing.cut
    diagonals = _Diagonals(cut.weights.diagonals, cut.partners, cut.weights.origins, cut.signal.origins)
    return listing.weights, listing.signal, diagonals


def _room_for_pairs(listing: Listing) -> Array:
    return np.empty(2 * len(listing.cut.weights.diagonals) + 2, np.int64)


def fit_thresholds(listing: Listing, wanted: Array) -> Array:
    thresholds, tables = np.empty((listing.items, len(wanted))), _tables(listing)

    def task(first: int, stop: int) -> None:
        _fit_runs(*tables, wanted, thresholds, _room_for_pairs(listing), (first, stop))

    stairs = (
        len(listing.weights.filled)
        * len(listing.cut.signal.diagonals)
        * math.sqrt(math.prod(listing.cut.cell))
    )
    run_ranges(task, listing.items * math.ceil(len(wanted) / _DIAGONALS_PER_RUN), stairs * _STAIR_SECONDS)
    return thresholds


def _turns(listing: Listing, outputs: int, seconds: float) -> list[list[Array]]:
    """Lists of diagonals. Those of one turn reach different outputs, and so can run together."""
    numbers = np.arange(listing.items * listing.cut.partners.size).reshape(-1, *listing.cut.in_window.shape)
    if seconds <= _WORTH_BANDS_SECONDS:
        return [[numbers.reshape(-1)]]
    if listing.items >= worker_count() and outputs <= listing.items * _BAND_OUTPUTS:
        return [list(numbers.reshape(listing.items, -1))]
    # A diagonal's outputs overlap its neighbours', so even bands go first, and then odd ones.
    axis = 1 + int(np.argmax(numbers.shape[1:]))
    for_balance = min(_BANDS_PER_WORKER * worker_count(), outputs // _LEAST_BAND_OUTPUTS)
    wanted = max(for_balance, 2 * worker_count(), outputs // _BAND_OUTPUTS)
    bands = [band.ravel() for band in np.array_split(numbers, min(wanted, numbers.shape[axis]), axis)]
    return [bands[::2], bands[1::2]]


def scatter_pairs(listing: Listing, thresholds: Array, result: Result) -> None:
    values = result.values.reshape(listing.items, -1)
    keys = None if result.indices is None else result.indices.reshape(values.shape)
    arguments = *_tables(listing), thresholds, listing.plus, values, keys
    all_pairs = int(listing.weights.filled.sum()) * int(listing.signal.filled.sum()) / listing.items
    seconds = min(values.size * _OUTPUT_SECONDS, all_pairs * _PAIR_SECONDS)
    for bands in _turns(listing, values.size, seconds):

        def task(number: int, _: Array, bands: list[Array] = bands) -> None:
            scatter_diagonals(*arguments, _room_for_pairs(listing), bands[number])

        run_tasks(task, len(bands), seconds, "listing")
