"""Slow, obvious answers."""

import itertools

import numpy as np

SEMIRINGS = ["max-times", "max-plus", "min-plus"]
NO_PAIR = {"max-times": 0.0, "max-plus": -np.inf, "min-plus": np.inf}
MODES = ["full", "same", "valid"]


def extreme_floats(dtype, semiring):
    """The values at the ends of what the semiring allows, for tests to plant."""
    info = np.finfo(dtype)
    extremes = [info.max, info.tiny, info.smallest_subnormal, 0, NO_PAIR[semiring]]
    return extremes + ([] if semiring == "max-times" else [info.min, -info.smallest_subnormal])


def _result_dtype(a, b):
    if a.dtype.kind != "f" and b.dtype.kind != "f":
        return np.dtype("int64")
    return np.promote_types(np.promote_types(a.dtype, b.dtype), "float32")


def _full(a, b, semiring):
    """Each entry of `a`, in order, against all of `b`."""
    shape = tuple(m + n - 1 for m, n in zip(a.shape, b.shape, strict=True))
    values, indices = np.zeros(shape, a.dtype), np.full(shape, -1)
    for flat, position in enumerate(np.ndindex(a.shape)):
        box = tuple(slice(i, i + n) for i, n in zip(position, b.shape, strict=True))
        with np.errstate(over="ignore", under="ignore"):
            pairs = a[position] * b if semiring == "max-times" else a[position] + b
        better = (indices[box] < 0) | (pairs < values[box] if semiring == "min-plus" else pairs > values[box])
        values[box][better], indices[box][better] = pairs[better], flat
    indices[values == NO_PAIR[semiring]] = -1
    return values, indices


def _crop(m, n, mode):
    if mode == "same":
        return slice((n - 1) // 2, (n - 1) // 2 + m)
    return slice(min(m, n) - 1, max(m, n)) if mode == "valid" else slice(None)


def argmaxconvolve(a, b, mode="full", semiring="max-times", axes=None):
    a, b = np.asarray(a), np.asarray(b)
    dtype, rank = _result_dtype(a, b), max(a.ndim, b.ndim)
    axes = sorted(np.atleast_1d(range(rank) if axes is None else axes) % rank)
    last = range(rank - len(axes), rank)
    a, b = (np.moveaxis(np.array(x, dtype, ndmin=rank), axes, last) for x in (a, b))
    batch = np.broadcast_shapes(a.shape[: last[0]], b.shape[: last[0]])
    a, b = (np.broadcast_to(x, batch + x.shape[last[0] :]) for x in (a, b))
    box = tuple(_crop(a.shape[k], b.shape[k], mode) for k in last)
    items = [[x[box] for x in _full(a[item], b[item], semiring)] for item in np.ndindex(batch)]
    stacked = (np.reshape(parts, batch + parts[0].shape) for parts in zip(*items, strict=True))
    return tuple(np.moveaxis(x, last, axes) for x in stacked)


def maxconvolve(a, b, mode="full", semiring="max-times", axes=None):
    return argmaxconvolve(a, b, mode, semiring, axes)[0]


def logconvolve(a, b, mode="full"):
    """Of one item, in extended precision where the machine has it."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    tops = _full(a, b, "max-plus")[0]
    shifts, sums = np.where(np.isfinite(tops), tops, 0), np.zeros(tops.shape, np.longdouble)
    with np.errstate(all="ignore"):
        for position in np.ndindex(a.shape):
            box = tuple(slice(i, i + n) for i, n in zip(position, b.shape, strict=True))
            sums[box] += np.exp(a[position] + b - shifts[box])
        full = shifts + np.log(sums).astype(float)
    return full[tuple(_crop(m, n, mode) for m, n in zip(a.shape, b.shape, strict=True))]


def dense_factor(mapping, semiring):
    positions = np.array(list(mapping)).reshape(len(mapping), -1)
    array = np.full(positions.max(axis=0) + 1, NO_PAIR[semiring], float)
    array[tuple(positions.T)] = list(mapping.values())
    return array


def dense_transition(transition, grid, normalize=False):
    """[from, to], over flat states."""
    states, reach = np.array(list(np.ndindex(grid))), np.array(transition.shape) // 2
    matrix = np.zeros((len(states), len(states)))
    for row, source in zip(matrix, states, strict=True):
        moves = states - source
        allowed = (abs(moves) <= reach).all(axis=1)
        row[allowed] = transition[tuple((reach + moves[allowed]).T)]
    totals = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(totals > 0, totals, 1) if normalize else matrix


def log_matrix(log_transition, grid, wraps, normalize):
    """[from, to], over flat states."""
    states = np.array(list(np.ndindex(grid)))
    matrix = np.full((len(states), len(states)), -np.inf)
    for place in np.ndindex(log_transition.shape):
        targets = states + place - np.array(log_transition.shape) // 2
        targets = np.where(wraps, targets % grid, targets)
        stays = ((targets >= 0) & (targets < grid)).all(axis=1)
        pairs = np.flatnonzero(stays), np.ravel_multi_index(targets[stays].T, grid)
        matrix[pairs] = np.logaddexp(matrix[pairs], log_transition[place])
    totals = np.logaddexp.reduce(matrix, axis=1, keepdims=True)
    return matrix - np.where(totals > -np.inf, totals, 0) if normalize else matrix


def forward_backward(log_prior, logs, matrices, add):
    """The forward scores, and those of all the paths through each state. `add` is a ufunc."""
    forward, backward = [log_prior + logs[0]], [np.zeros(len(log_prior))]
    for seen, matrix in zip(logs[1:], matrices, strict=True):
        forward.append(add.reduce(forward[-1][:, None] + matrix, axis=0) + seen)
    for seen, matrix in zip(logs[:0:-1], matrices[::-1], strict=True):
        backward.append(add.reduce(matrix + (seen + backward[-1]), axis=1))
    return np.array(forward), np.add(forward, backward[::-1])


def path_scores(prior, likelihood, transition, normalize=False):
    """The log score of every path, with an axis per step."""
    with np.errstate(divide="ignore"):
        moves = np.log(dense_transition(transition, prior.shape, normalize))
        seen = np.log(likelihood).reshape(len(likelihood), -1)
        scores = np.log(prior).ravel() + seen[0]
    for row in seen[1:]:
        scores = scores[..., None] + moves + row
    return scores


def assignments(factors, semiring):
    """Every (values, sum, score) of a tree's variables."""
    for values in itertools.product(*(np.ndindex(factor.shape) for factor in factors)):
        scores = [factor[value] for factor, value in zip(factors, values, strict=True)]
        yield (
            values,
            tuple(np.sum(values, axis=0)),
            np.prod(scores) if semiring == "max-times" else np.sum(scores),
        )
