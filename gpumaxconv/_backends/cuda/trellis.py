"""A hidden Markov model's recursion on the GPU. See ../tables/trellis.py."""

import math
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.cuda.device import MOST_IDLE_SECONDS
from gpumaxconv._backends.cuda.kernels import WARP, Launcher, struct
from gpumaxconv._backends.cuda.sums import lanes_for
from gpumaxconv._backends.tables.trellis import Chunk, Moves, Prepared
from gpumaxconv._core.logarithms import cutoff
from gpumaxconv._core.types import Array

THREADS = 256
SHARED_BYTES = 47 * 1024  # The rest is for reductions. Tests lower it.
_STEP_SECONDS = 2e-6  # However little a block's step does, it waits for memory and at barriers.


class _Tables(NamedTuple):
    """On the device. Positions count from the first source, since the line has no margins here."""

    offsets: Array
    weights: Array
    floors: Array
    positions: Array
    state_at: Array
    reach: Array
    ghosts: Array
    ghost_starts: Array  # [state + 1], or empty.


def prepare_moves(launch: Launcher, moves: Moves, prune: bool, sums: bool) -> Prepared:
    """Ignores `prune`: a thread that skipped moves would only wait for the others."""
    states = np.arange(len(moves.positions) + 1 if len(moves.ghosts) else 0)
    tables = launch.upload(
        moves.offsets,
        moves.weights.view(np.int64),
        moves.floors.view(np.int64),
        moves.positions - moves.begin,
        moves.states[moves.begin : moves.begin + moves.length],
        moves.reach,
        moves.ghosts - moves.begin,
        np.searchsorted(moves.states[moves.ghosts], states),
    )
    return Prepared(moves, _Tables(*tables))


def _trellis(
    launch: Launcher, prepared: Prepared, chunk: Chunk, keep_messages: bool
) -> tuple[Array, list[Array]]:
    """The struct, and the arrays that it points to."""
    moves, (_, steps, states) = prepared.moves, chunk.scores.shape
    uploaded = launch.upload(chunk.spans, np.empty(0) if chunk.kinds is None else chunk.kinds)
    log_sums = 0 if chunk.log_sums is None else chunk.log_sums
    sizes = len(moves.offsets), states, steps, moves.length
    return struct(*prepared.tables, *uploaded, log_sums, *sizes, keep_messages, cutoff(sizes[0])), uploaded


def _step_by_step(
    launch: Launcher, trellis: Array, moves: Moves, chunk: Chunk, carry: Array, move_seconds: float
) -> None:
    scores, (items, steps, states) = chunk.scores, chunk.scores.shape
    lines = launch.xp.full((2, items, moves.length), -math.inf, "float64")
    needs_tops = chunk.log_sums is not None or len(moves.floors)
    tops = launch.xp.empty(items, "float64") if needs_tops else None
    lanes = lanes_for(launch, items * states, len(moves.offsets))
    grid = (-(-items * states * lanes // THREADS),)
    for first, stop in launch.stages(steps + 1, move_seconds * scores.size * len(moves.offsets), "viterbi"):
        for step in range(first, stop):
            line, next_line = lines[step % 2], lines[1 - step % 2]
            arguments = scores, carry, line, next_line, tops, items, step, np.int32(lanes)
            launch("advance_step", grid, (THREADS,), trellis, *arguments)
            if needs_tops:
                launch("step_tops", (items,), (THREADS,), trellis, scores, next_line, tops, step)


def _step_seconds(launch: Launcher, items: int, item_seconds: float) -> float:
    """With a block to an item, given an item's time on the whole device."""
    processors = launch.device.processors
    return -(-items // processors) * (_STEP_SECONDS + item_seconds * processors)


def advance(launch: Launcher, prepared: Prepared, chunk: Chunk, carry: Array, keep_messages: bool) -> None:
    moves, scores, device = prepared.moves, chunk.scores, launch.device
    (items, steps, states), count = scores.shape, len(moves.offsets)
    trellis, _kept = _trellis(launch, prepared, chunk, keep_messages)
    is_sum, shared_bytes = chunk.log_sums is not None, 8 * moves.length
    move_seconds = device.costs.term if is_sum else device.costs.move
    # A block per item leaves other multiprocessors idle. A launch per step fills them, at a cost.
    idle_seconds = device.idle_seconds(items, items * states * count * move_seconds)
    most_idle = MOST_IDLE_SECONDS * move_seconds / device.costs.move
    if shared_bytes > SHARED_BYTES or idle_seconds > most_idle:
        _step_by_step(launch, trellis, moves, chunk, carry, move_seconds)
        return
    block = (min(THREADS, -(-states // WARP) * WARP),)
    for first, stop in launch.stages(
        steps, steps * _step_seconds(launch, items, states * count * move_seconds), "viterbi"
    ):
        launch("advance", (items,), block, trellis, scores, carry, first, stop, shared_bytes=shared_bytes)


def backtrack(launch: Launcher, prepared: Prepared, chunk: Chunk, path: Array, following: Array) -> None:
    trellis, _kept = _trellis(launch, prepared, chunk, False)
    moves, (items, steps, states) = prepared.moves, chunk.scores.shape
    reads = len(moves.offsets) + (states if len(moves.floors) else 0)
    seconds = steps * _step_seconds(launch, items, reads * launch.device.costs.move)
    for first, stop in launch.stages(steps, seconds, "viterbi"):
        launch(
            "backtrack",
            (items,),
            (THREADS,),
            trellis,
            chunk.scores,
            path,
            following,
            steps - stop,
            steps - first,
        )
