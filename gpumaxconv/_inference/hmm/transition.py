"""A transition on the host: the moves that matter, and what leaving each state is divided by."""

import numpy as np

from gpumaxconv._core.types import Array, Shape


def trimmed(log_transition: Array, grid: Shape) -> Array:
    """Drop the outer moves that are forbidden or longer than the grid, keeping the centre in the middle."""
    for axis, length in enumerate(grid):
        centre = log_transition.shape[axis] // 2
        others = tuple(k for k in range(len(grid)) if k != axis)
        moves = abs(np.flatnonzero((log_transition > -np.inf).any(axis=others)) - centre)
        reach = max(moves[moves < length].tolist(), default=0)
        log_transition = log_transition.take(np.arange(centre - reach, centre + reach + 1), axis)
    return log_transition


def log_totals(log_transition: Array, grid: Shape) -> Array:
    """Per state, the logarithm of the total weight of the moves that stay on the grid, or 0 if it is 0."""
    totals = log_transition
    for axis, length in enumerate(grid):
        moves = np.moveaxis(totals, axis, 0)
        reach, states = len(moves) // 2, np.arange(length)
        # Sums outward from the centre need no subtraction, which would lose the small weights.
        forward = np.logaddexp.accumulate(moves[reach:])
        backward = np.logaddexp.accumulate(
            np.concatenate([np.full_like(moves[:1], -np.inf), moves[:reach][::-1]])
        )
        totals = np.logaddexp(
            forward[np.minimum(length - 1 - states, reach)], backward[np.minimum(states, reach)]
        )
        totals = np.moveaxis(totals, 0, axis)
    return np.where(totals > -np.inf, totals, 0.0).reshape(-1)
