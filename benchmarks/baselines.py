"""The simple loops, and the ceiling of the hardware, that gpumaxconv is compared with."""

import heapq

import numpy as np
from numba import njit

from gpumaxconv._backends.cpu.jit import kernel
from gpumaxconv._backends.cpu.pool import run_tasks
from gpumaxconv._backends.cpu.primitives import REGISTER_BYTES, ROWS, load_registers, maximum, store
from gpumaxconv._cli.timing import seconds_of
from gpumaxconv._core.machine import worker_count


@kernel
def _in_registers(values, step, floor, turns):
    tile = load_registers(values, 0, REGISTER_BYTES // 8)
    for _ in range(turns):
        tile = maximum(tile + step, floor)
    store(values, 0, REGISTER_BYTES // 8, tile)


def peak_rate(turns=10**7):
    """Pairs a second on all cores, in float64, for an add and a maximum that never touch memory."""
    lanes, workers = ROWS * REGISTER_BYTES // 8, worker_count()
    seconds = seconds_of(
        lambda: run_tasks(lambda *_: _in_registers(np.ones(lanes), -1.0, 0.5, turns), workers, 0.1)
    )
    return workers * lanes * turns / seconds


def knapsack_loop(profits, weights, capacities):
    """The usual NumPy loop. It finds the best value, and not the items."""
    best = np.zeros(np.add(capacities, 1))
    for profit, weight in zip(profits.tolist(), weights.tolist(), strict=True):
        heavier = best[tuple(slice(w, None) for w in weight)]
        np.maximum(heavier, best[tuple(slice(n) for n in heavier.shape)] + profit, out=heavier)
    return best.flat[-1]


@njit(fastmath={"nnan", "nsz"})
def _plain_loop(a, b, out, adds, least):
    for i in range(a.size):
        row = out[i : i + b.size]
        if least:
            for j in range(b.size):
                row[j] = min(row[j], a[i] + b[j])
        elif adds:
            for j in range(b.size):
                row[j] = max(row[j], a[i] + b[j])
        else:
            for j in range(b.size):
                row[j] = max(row[j], a[i] * b[j])


def plain_loop(a, b, semiring):
    """The double loop as one would write it for Numba, which vectorises the inner one."""
    out = np.full(a.size + b.size - 1, 1e300 if semiring == "min-plus" else -1e300)
    _plain_loop(a, b, out, semiring != "max-times", semiring == "min-plus")
    return out


def naive(a, b):
    out, b = [0.0] * (len(a) + len(b) - 1), b.tolist()
    for i, x in enumerate(a.tolist()):
        for m, y in enumerate(b, i):
            if x * y > out[m]:
                out[m] = x * y
    return np.array(out)


def vectorised_naive(a, b):
    out = np.zeros(len(a) + len(b) - 1)
    for i, x in enumerate(a):
        np.maximum(out[i : i + len(b)], x * b, out=out[i : i + len(b)])
    return out


@njit
def bussieck(a, b):
    """The idea of Bussieck et al. (1994): take pairs from the greatest down until every output has one."""
    a_order, b_order = np.argsort(-a), np.argsort(-b)
    out = np.full(a.size + b.size - 1, -1.0)
    missing, cover = out.size, [(-a[a_order[0]] * b[b_order[0]], 0, 0)]
    while missing:
        product, i, j = heapq.heappop(cover)
        if out[a_order[i] + b_order[j]] < 0:
            out[a_order[i] + b_order[j]] = -product
            missing -= 1
        if j + 1 < b.size:
            heapq.heappush(cover, (-a[a_order[i]] * b[b_order[j + 1]], i, j + 1))
        if j == 0 and i + 1 < a.size:
            heapq.heappush(cover, (-a[a_order[i + 1]] * b[b_order[0]], i + 1, 0))
    return out


@njit
def _textbook_lines(lines, weight, is_cone):
    length = lines.shape[1]
    vertices, bounds, costs = np.empty(length, np.int64), np.empty(length + 1), np.empty(length)
    for line in lines:
        if is_cone:
            for x in range(1, length):
                line[x] = min(line[x], line[x - 1] + weight)
            for x in range(length - 2, -1, -1):
                line[x] = min(line[x], line[x + 1] + weight)
            continue
        top, vertices[0], bounds[0], bounds[1] = 0, 0, -np.inf, np.inf
        costs[0] = line[0]
        for x in range(1, length):
            costs[x] = line[x]
            while True:
                y = vertices[top]
                crossing = ((costs[x] - costs[y]) / weight + x * x - y * y) / (2 * (x - y))
                if crossing > bounds[top]:
                    break
                top -= 1
            top += 1
            vertices[top], bounds[top], bounds[top + 1] = x, crossing, np.inf
        top = 0
        for x in range(length):
            while bounds[top + 1] < x:
                top += 1
            line[x] = costs[vertices[top]] + weight * (x - vertices[top]) ** 2


def textbook_distances(costs, weight, metric, axes):
    """The passes of Felzenszwalb and Huttenlocher (2012), on one thread, for finite costs."""
    for axis in axes:
        lines = np.moveaxis(costs, axis, -1).copy()
        _textbook_lines(lines.reshape(-1, lines.shape[-1]), weight, metric == "cityblock")
        costs = np.moveaxis(lines, -1, axis)
    return costs
