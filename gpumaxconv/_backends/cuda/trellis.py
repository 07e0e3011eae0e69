"""The Viterbi recursion on the GPU. See ../trellis.py."""

import math

from gpumaxconv._backends.cuda.kernels import Launcher
from gpumaxconv._backends.trellis import Moves
from gpumaxconv._types import Array

THREADS = 256  # As in trellis.cu.


def advance(
    launch: Launcher, moves: Moves, scores: Array, carry: Array, keep_messages: bool, prune: bool
) -> None:
    """Ignores `prune`: a thread that skipped moves would only wait for the others."""
    items, steps, _ = scores.shape
    blocks, length = min(items, 8 * launch.processors()), len(moves.states)
    lines = launch.xp.full((blocks, length), -math.inf, "float64")
    arguments = (
        moves.offsets,
        moves.weights,
        moves.positions,
        len(moves.weights),
        scores,
        carry,
        *scores.shape,
    )
    # A few blocks take as long as a device full of them.
    pairs = 8 * max(items, launch.processors()) * scores[0].size * len(moves.weights)
    for first, stop in launch.stages(steps, pairs, "viterbi"):
        launch("advance", (blocks,), (THREADS,), *arguments, first, stop, keep_messages, lines, length)


def backtrack(launch: Launcher, moves: Moves, scores: Array, path: Array, following: Array) -> None:
    arguments = moves.offsets, moves.weights, moves.positions, len(moves.weights), moves.states
    launch("backtrack", (len(scores),), (THREADS,), *arguments, scores, path, following, *scores.shape[1:])
