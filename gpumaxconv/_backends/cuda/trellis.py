"""The Viterbi recursion on the GPU. See ../tables/trellis.py."""

import math

import numpy as np

from gpumaxconv._backends.cuda.device import LAUNCH_SECONDS
from gpumaxconv._backends.cuda.kernels import WARP, Launcher, struct
from gpumaxconv._backends.tables.trellis import Chunk, Moves
from gpumaxconv._core.types import Array

THREADS = 256
SHARED_BYTES = 48 * 1024  # Tests lower it.
_MOST_IDLE_LAUNCHES = 20  # One block keeps a sequence unless its step would take as long as so many launches.
_PAIR_COST = 4  # Of a move in float64, in the direct kernel's pairs.
# A block's step of the way back waits for memory as long as so many pairs take.
_BACKTRACK_STEP_PAIRS = 1 << 22


def _step_by_step(launch: Launcher, trellis: Array, moves: Moves, scores: Array, carry: Array) -> None:
    items, steps, states = scores.shape
    lines = launch.xp.full((2, items, moves.length), -math.inf, "float64")
    lanes = WARP if len(moves.weights) >= 2 * WARP else 1
    grid = (-(-items * states * lanes // THREADS),)
    for first, stop in launch.stages(steps + 1, _PAIR_COST * scores.size * len(moves.weights), "viterbi"):
        for step in range(first, stop):
            both = lines[step % 2], lines[1 - step % 2]
            launch(
                "advance_step", grid, (THREADS,), trellis, scores, carry, *both, items, step, np.int32(lanes)
            )


def prepare_moves(launch: Launcher, moves: Moves, prune: bool) -> Moves:
    """Ignores `prune`: a thread that skipped moves would only wait for the others."""
    return moves.on(launch.xp)


def advance(launch: Launcher, moves: Moves, chunk: Chunk, carry: Array, keep_messages: bool) -> None:
    scores = chunk.scores
    (items, steps, states), count, device = scores.shape, len(moves.weights), launch.device
    positions = moves.positions - moves.positions[:1]
    trellis = struct(
        moves.offsets,
        moves.weights,
        positions,
        moves.reach,
        chunk.spans,
        count,
        states,
        steps,
        moves.length,
        keep_messages,
    )
    shared_bytes = 8 * moves.length
    # A block per item leaves other multiprocessors idle. A launch per step fills them, at a cost.
    idle_seconds = states * count * device.costs.move * max(0, device.processors - items)
    if shared_bytes > SHARED_BYTES or idle_seconds > _MOST_IDLE_LAUNCHES * LAUNCH_SECONDS:
        _step_by_step(launch, trellis, moves, scores, carry)
        return
    block = (min(THREADS, -(-states // WARP) * WARP),)
    for first, stop in launch.stages(
        steps, _PAIR_COST * max(items, device.processors) * steps * states * count, "viterbi"
    ):
        launch("advance", (items,), block, trellis, scores, carry, first, stop, shared_bytes=shared_bytes)


def backtrack(launch: Launcher, moves: Moves, chunk: Chunk, path: Array, following: Array) -> None:
    arguments = moves.offsets, moves.weights, moves.positions, len(moves.weights), moves.states
    items, steps, states = chunk.scores.shape
    waves = -(-items // launch.device.processors)
    step_pairs = _BACKTRACK_STEP_PAIRS + _PAIR_COST * len(moves.weights) * launch.device.processors
    for first, stop in launch.stages(steps, steps * waves * step_pairs, "viterbi"):
        span = steps - stop, steps - first
        launch("backtrack", (items,), (THREADS,), *arguments, *chunk, path, following, steps, states, *span)
