"""Exact max-convolutions of vectors that gpumaxconv is compared with."""

import heapq

import numpy as np
from numba import njit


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
