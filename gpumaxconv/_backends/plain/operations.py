"""Each operation that plain NumPy has, with a prediction of its time from its arguments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gpumaxconv._backends.plain import direct, distances, index_maps, shifts, sums, trellis
from gpumaxconv._backends.protocol import Costs
from gpumaxconv._backends.tables.shifts import Entries, FlatFilter, Front
from gpumaxconv._backends.tables.sums import LineLayout
from gpumaxconv._backends.tables.survivors import Arrivals, Steps
from gpumaxconv._backends.tables.trellis import Chunk, Moves, Prepared
from gpumaxconv._core.types import Array

COSTS = Costs(
    pass_call=6e-6,
    pass_entry=1.4e-9,
    fft_entry=math.inf,
    term=1e-8,
    shifted_byte=1.5e-10,
    wait=0.0,
    sample=1e-4,
    move=4e-9,
    visit=5e-8,
    floods=False,
    index_map=6e-8,
    envelope_entry=distances.ENVELOPE_SECONDS,
    envelope_lines=1,
    uneven_listing=0,
    sequences=1,
    trellis_pairs=1 << 15,
)
_MOST_STEP_PAIRS = 1 << 20  # A step of the trellis holds all its pairs at once.
_STEP_PASSES, _SUMMING_PASSES = 2, 10  # Its overhead, for maxima and for sums.


def _filter_seconds(job: FlatFilter, image: Array, *_: Any) -> float:
    return image.nbytes * sum(len(step.shifts) + 1 for step in job.steps) * COSTS.shifted_byte


def _fold_seconds(source: Array, states: Array, entries: Entries, *_: Any, **__: Any) -> float:
    count = int(entries.starts[-1] - entries.starts[0])
    return count * (COSTS.pass_call + states[0].size * COSTS.pass_entry)


def _sum_seconds(signal: Array, weights: Array, layout: LineLayout) -> float:
    return max(len(signal), len(weights)) * len(layout.is_output) * len(layout.offsets) * COSTS.term


def _spread_seconds(front: Front, _: int, most_cells: int) -> float:
    return min(len(front.queue), most_cells) * len(front.offsets) * COSTS.move


def _advance_seconds(prepared: Prepared, chunk: Chunk, *_: Any) -> float:
    items, steps, states = chunk.scores.shape
    pairs = states * len(prepared.moves.offsets)
    if pairs > _MOST_STEP_PAIRS:
        return math.inf
    if chunk.log_sums is not None:
        return items * steps * (_SUMMING_PASSES * COSTS.pass_call + pairs * COSTS.term)
    return items * steps * (_STEP_PASSES * COSTS.pass_call + pairs * COSTS.move)


def _trace_seconds(moves: Moves, _: Steps, arrivals: Arrivals) -> float:
    pairs = len(moves.positions) * len(moves.offsets)
    return len(arrivals.likelihoods) * _SUMMING_PASSES * COSTS.pass_call + pairs * COSTS.term


class Operation(NamedTuple):
    run: Callable[..., Any]
    seconds: Callable[..., float]


OPERATIONS = {
    "direct": Operation(
        direct.direct, lambda problem: direct.seconds(problem.frame, problem.objective.indices)
    ),
    "filter_flat": Operation(shifts.filter_flat, _filter_seconds),
    "filter_taps": Operation(shifts.filter_taps, lambda *_: COSTS.pass_call),
    "spread": Operation(shifts.spread, _spread_seconds),
    "fold_sparse": Operation(shifts.fold_sparse, _fold_seconds),
    "measure_distances": Operation(distances.measure_distances, distances.seconds),
    "envelope_lines": Operation(distances.envelope_lines, distances.envelope_seconds),
    "gather_along": Operation(
        index_maps.gather_along, lambda _, winners, *__: winners.size * COSTS.index_map
    ),
    "scatter_along": Operation(
        index_maps.scatter_along, lambda _, winners, *__: winners.size * COSTS.index_map
    ),
    "powers": Operation(sums.powers, lambda logs, _: logs.size * COSTS.term),
    "trace_survivors": Operation(trellis.trace_survivors, _trace_seconds),
    "sum_lines": Operation(sums.sum_lines, _sum_seconds),
    "logarithms": Operation(trellis.logarithms, lambda values, _: values.size * COSTS.move),
    "advance": Operation(trellis.advance, _advance_seconds),
    "backtrack": Operation(
        trellis.backtrack, lambda _, __, path, ___: path.size * _STEP_PASSES * COSTS.pass_call
    ),
}
