"""Scores, their magnitude, a survey of them, and their slope. See ../../tables/probes.py."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    PART,
    absolute,
    at,
    divide,
    greatest,
    larger,
    load_part,
    logarithm,
    smaller,
    store,
    to_float64,
    where,
)
from gpumaxconv._backends.tables.probes import (
    AXIS_SUMS,
    COMPLETE,
    COUNT,
    COUNTS,
    FAR,
    FINEST_STEP,
    FLANKED,
    HERE,
    HIGH,
    HIGH_NEIGHBOURS,
    HIGH_SHARE,
    NEAR,
    OFF_GRID,
    PLACES,
    PRESENT,
    PROBES,
    RANKED,
    ROUGH,
    ROUGH_SHARE,
    ROUNDING,
    SUM,
    SUM_X,
    SUM_XS,
    SUM_XX,
    SUMS_PER_AXIS,
    TIED,
    Probes,
    findings_length,
)
from gpumaxconv._backends.tables.pyramid import Store, Tables
from gpumaxconv._core.encoding import nothing
from gpumaxconv._core.types import Array

_ENTRY_SECONDS = 2e-9
_RUN = 1 << 14  # The entries of one unit of work.


@kernel
def _score_runs(
    top: Array, height: Array, plus: bool, absent: Any, sizes: Array, first: int, stop: int
) -> None:
    length, runs = top.shape[1], sizes.shape[1]
    for number in range(first, stop):
        item, run = divide(number, runs)
        values, scores, size = at(top, item * length), at(height, item * length), 0.0
        for x in range(run * _RUN, smaller((run + 1) * _RUN, length), PART):
            entries = load_part(values, x, LANES)
            part = (
                where(entries > absent, to_float64(entries), -np.inf)
                if plus
                else logarithm(to_float64(entries))
            )
            store(scores, x, LANES, part)
            size = larger(size, greatest(where(part > -np.inf, absolute(part), 0.0)))
        at(sizes, number)[0] = size


def score_entries(tables: Tables, plus: bool) -> Array:
    items, length = tables.top.shape
    sizes, absent = np.empty((items, -(-length // _RUN))), nothing(tables.top.dtype, plus)

    def task(first: int, stop: int) -> None:
        _score_runs(tables.top, tables.height, plus, absent, sizes, first, stop)

    run_ranges(task, sizes.size, tables.top.size * _ENTRY_SECONDS)
    return sizes.max(axis=1)


@helper
def _bend(scores: Any, places: Any, pair: int) -> float:
    return abs(scores[places[pair * PROBES]] + scores[places[(pair + 1) * PROBES]] - 2 * scores[places[HERE]])


@helper
def _high_score(scores: Any, places: Any) -> float:
    high = -np.inf
    for probe in range(RANKED):
        here, reaching = scores[places[probe]], 0
        for other in range(RANKED):
            reaching += scores[places[other]] >= here
        high = larger(high, here) if reaching > HIGH_SHARE * RANKED else high
    return high


@helper
def _count_probes(scores: Any, places: Any, rounding: float, counts: Any) -> float:
    """Returns the best probe's score."""
    top, high = -np.inf, _high_score(scores, places)
    for probe in range(PROBES):
        if scores[places[probe]] > -np.inf:
            top = larger(top, scores[places[probe]])

            counts[PRESENT] += 1
    for probe in range(PROBES):
        probe_places = at(places, probe)
        here, lowest = scores[probe_places[HERE]], np.inf
        if here == -np.inf:
            continue
        for place in range(PLACES):
            lowest = smaller(lowest, scores[probe_places[place * PROBES]])
        counts[FLANKED] += scores[probe_places[NEAR * PROBES]] > -np.inf
        counts[TIED] += here >= top - rounding
        counts[OFF_GRID] += np.floor(here / FINEST_STEP) != here / FINEST_STEP
        counts[HIGH] += here > high
        for place in range(NEAR, NEAR + 2):
            counts[HIGH_NEIGHBOURS] += smaller(here, scores[probe_places[place * PROBES]]) > high
        if lowest > -np.inf:
            near = _bend(scores, probe_places, np.int64(NEAR))

            counts[COMPLETE] += 1
            counts[ROUGH] += near > ROUGH_SHARE * _bend(scores, probe_places, np.int64(FAR)) + rounding

    return top


@kernel
def _survey_side(
    height: Array, places: Array, positions: Array, magnitudes: Array, side: int, findings: Array
) -> None:
    rank = len(positions)
    for item in range(len(height)):
        scores, item_findings = at(height, item * height.shape[1]), at(findings, item * findings.shape[1])
        magnitude = at(magnitudes, item)[0]
        top = _count_probes(scores, at(places, 0), ROUNDING * magnitude, at(item_findings, side * COUNTS))
        present = larger(item_findings[side * COUNTS + PRESENT], np.float32(1))
        for pair in range((rank + 1) * (rank + 1)):
            row, column = divide(pair, rank + 1)
            sum_x = sum_y = sum_xy = 0.0
            for probe in range(PROBES):
                here = scores[at(places, probe)[0]]
                if here > -np.inf:
                    scaled = (here - top) / magnitude
                    x = at(positions, row * PROBES)[probe] if row < rank else scaled
                    y = at(positions, column * PROBES)[probe] if column < rank else scaled
                    sum_x, sum_y, sum_xy = sum_x + x, sum_y + y, sum_xy + x * y
            item_findings[2 * COUNTS + pair] += sum_xy - sum_x * sum_y / present


def survey(sides: tuple[Tables, Tables], probes: Probes, magnitudes: Array) -> Array:
    findings = np.zeros((len(magnitudes), findings_length(probes.positions.shape[1])), np.float32)
    findings[:, -1] = np.log2(magnitudes)
    for side, tables in enumerate(sides):
        _survey_side(tables.height, probes.places[side], probes.positions[side], magnitudes, side, findings)
    return findings


@helper
def _level_run(scores: Any, step: int, first: int, stop: int, middle: float, line: Any, sums: Any) -> float:
    """Subtract a line (its height at 0, its slope) and add to the last axis's sums. Returns the magnitude."""
    count = total = sum_x = sum_xx = sum_xs = size = 0.0
    for column in range(first, stop):
        score = scores[column * step] - (line[0] + line[1] * column)
        scores[column * step] = score
        if score > -np.inf:
            x = column - middle
            count, total, size = count + 1, total + score, larger(size, abs(score))
            sum_x, sum_xx, sum_xs = sum_x + x, sum_xx + x * x, sum_xs + x * score
    totals, last = sums
    totals[COUNT], totals[SUM] = totals[COUNT] + count, totals[SUM] + total
    last[SUM_X], last[SUM_XX], last[SUM_XS] = (
        last[SUM_X] + sum_x,
        last[SUM_XX] + sum_xx,
        last[SUM_XS] + sum_xs,
    )
    return size


@kernel
def _level_parts(
    height: Array, grid: Array, planes: Array, sums: Array, sizes: Array, first: int, stop: int
) -> None:
    """`grid` holds the operand's lengths and its strides in the table. Its size and base follow them."""
    rank, parts = grid.shape[1] - 1, sizes.shape[1]
    lengths, strides = at(grid, 0), at(grid, rank + 1)
    width = lengths[rank - 1]
    for number in range(first, stop):
        item, part = divide(number, parts)
        plane, part_sums = at(planes, item * (rank + 1)), at(sums, number * sums.shape[2])
        entry, last = divide(part * lengths[rank], parts)[0], divide((part + 1) * lengths[rank], parts)[0]
        while entry < last:
            row, left = divide(entry, width)
            right = smaller(width, left + last - entry)
            start, offset, rest = item * height.shape[1] + strides[rank], plane[rank], row
            for axis in range(rank - 2, -1, -1):
                rest, place = divide(rest, lengths[axis])
                start, offset = start + place * strides[axis], offset + place * plane[axis]
            count, total = part_sums[COUNT], part_sums[SUM]
            targets = part_sums, at(part_sums, AXIS_SUMS + SUMS_PER_AXIS * (rank - 1))
            line = offset, plane[rank - 1]
            size = _level_run(at(height, start), strides[rank - 1], left, right, width / 2, line, targets)
            at(sizes, number)[0] = larger(at(sizes, number)[0], size)
            count, total = part_sums[COUNT] - count, part_sums[SUM] - total
            for axis in range(rank - 2, -1, -1):
                row, place = divide(row, lengths[axis])
                x, axis_sums = place - lengths[axis] / 2, at(part_sums, AXIS_SUMS + SUMS_PER_AXIS * axis)
                axis_sums[SUM_X] += count * x
                axis_sums[SUM_XX] += count * x * x
                axis_sums[SUM_XS] += total * x
            entry += right - left


def subtract_planes(tables: Tables, side: Store, planes: Array) -> tuple[Array, Array]:
    size = math.prod(side.shape)
    sizes = np.zeros((len(planes), -(-size // _RUN)))
    sums = np.zeros((*sizes.shape, AXIS_SUMS + SUMS_PER_AXIS * len(side.shape)))

    def task(first: int, stop: int) -> None:
        _level_parts(tables.height, side.grid, planes, sums, sizes, first, stop)

    run_ranges(task, sizes.size, len(planes) * size * _ENTRY_SECONDS)
    return sums, sizes.max(axis=1)
