"""The Viterbi recursion in plain NumPy. See ../tables/trellis.py."""

import numpy as np

from gpumaxconv._backends.tables.trellis import Chunk, Moves, Prepared
from gpumaxconv._core.types import Array


def logarithms(values: Array, out: Array) -> None:
    with np.errstate(divide="ignore"):
        np.log(values, out=out, dtype=np.float64)


def prepare_moves(moves: Moves, prune: bool) -> Prepared:
    return Prepared(moves)


def advance(prepared: Prepared, chunk: Chunk, carry: Array, keep_messages: bool) -> None:
    moves = prepared.moves
    line, sources = np.full(len(moves.states), -np.inf), moves.positions - moves.offsets[:, None]
    for item, (first, stop) in enumerate(chunk.spans.tolist()):
        for row in chunk.scores[item, first:stop]:
            line[moves.positions] = total = carry[item] + row
            row[...] = carry[item] if keep_messages else total
            carry[item] = np.max(line[sources] + moves.weights[:, None], axis=0, initial=-np.inf)


def backtrack(prepared: Prepared, chunk: Chunk, path: Array, following: Array) -> None:
    moves = prepared.moves
    # Falling offsets come from rising states, so that ties go to the lowest.
    offsets, weights = moves.offsets[::-1], moves.weights[::-1]
    for item, state in enumerate(following.tolist()):
        for step in reversed(range(*chunk.spans[item])):
            row = chunk.scores[item, step]
            if state < 0 or not len(offsets):
                state = row.argmax()
            else:
                sources = moves.states[moves.positions[state] - offsets]
                state = max(0, sources[np.where(sources < 0, -np.inf, row[sources] + weights).argmax()])
            path[item, step] = state
