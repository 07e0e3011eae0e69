"""Inputs beyond the standard families: the kinds that users bring."""

from collections.abc import Callable

import numpy as np
from skimage import data

from benchmarks.workloads import bimodal, gaussian, lognormal, make, sparse, terrain, uniform

N = 1 << 19


def _rng(seed: int) -> np.random.Generator:
    return np.random.default_rng(seed)


def convex(seed: int, slopes: tuple[int, int] = (-3 * 10**9 // N, 3 * 10**9 // N)) -> np.ndarray:
    """As in Library Checker's large tests: the running sum of sorted random slopes, within [0, 10^9]."""
    values = np.sort(_rng(seed).integers(slopes[0], slopes[1] + 1, N)).cumsum()
    return values - values.min()


def arbitrary(kind: str) -> np.ndarray:
    values = _rng(9).integers(0, 10**9 + 1, N)
    if kind == "one zero":
        return np.r_[0, 10**9 - values[1:] // 1000]
    return np.sort(values) if kind == "sorted" else values


_SLOPES = {"steep": (-3 * 10**9 // N, 3 * 10**9 // N), "rising": (0, 10**9 // N), "shallow": (-10, 10)}
LIBRARY_CHECKER: dict[str, Callable[[], tuple[np.ndarray, np.ndarray]]] = {}
for _name, _slopes in _SLOPES.items():
    LIBRARY_CHECKER[f"convex, convex: {_name}"] = lambda s=_slopes: (convex(1, s), convex(2, s))
    for _kind in "uniform", "sorted", "one zero":
        LIBRARY_CHECKER[f"convex, arbitrary: {_name}, {_kind}"] = lambda s=_slopes, k=_kind: (
            convex(1, s),
            arbitrary(k),
        )
        LIBRARY_CHECKER[f"concave, arbitrary: {_name}, {_kind}"] = lambda s=_slopes, k=_kind: (
            10**9 - convex(1, s),
            arbitrary(k),
        )


def knapsack_profile(seed: int) -> np.ndarray:
    """The best profit within each capacity, from 500 weakly correlated items."""
    rng, best = _rng(seed), np.zeros(1 << 17)
    for weight in rng.integers(1, 1000, 500):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + max(1, weight + rng.integers(-100, 100)))
    return best


def _walks(shape: tuple[int, ...]) -> list[np.ndarray]:
    walks = [_rng(seed).normal(size=shape) for seed in (1, 2)]
    for axis in range(len(shape)):
        walks = [walk.cumsum(axis) for walk in walks]
    return walks


def _levels(family: Callable, shape: tuple[int, ...], levels: int) -> list[np.ndarray]:
    return [(make(family, shape, seed) * levels).astype(np.int64) for seed in (1, 2)]


def _paraboloid(radius: int) -> np.ndarray:
    y, x = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    return -(x**2 + y**2) / 50


_LINE, _SQUARE = (1 << 18,), (512, 512)
# Each gives a, b and the semiring.
OTHERS: dict[str, Callable[[], tuple]] = {
    "two photographs, uint8": lambda: (data.camera(), data.moon(), "max-times"),
    "two textures, uint8": lambda: (data.brick(), data.grass(), "max-plus"),
    "photograph, paraboloid": lambda: (data.camera(), _paraboloid(100), "max-plus"),
    "knapsack profiles": lambda: (knapsack_profile(1), knapsack_profile(2), "max-plus"),
    "random walks": lambda: (*_walks(_LINE), "max-plus"),
    "random surfaces": lambda: (*_walks(_SQUARE), "min-plus"),
    "noise in 4 levels": lambda: (*_levels(uniform, _SQUARE, 4), "max-plus"),
    "noise in 256 levels": lambda: (*_levels(uniform, _LINE, 256), "max-times"),
    "terrain in 16 levels": lambda: (*_levels(terrain, _SQUARE, 16), "max-plus"),
    "uniform, 2^21 with 2^13": lambda: (
        make(uniform, (1 << 21,), 1),
        make(uniform, (1 << 13,), 2),
        "max-times",
    ),
    "terrain, wide with tall": lambda: (
        make(terrain, (128, 1024), 1),
        make(terrain, (1024, 128), 2),
        "max-times",
    ),
    "uniform with gaussian": lambda: (make(uniform, _SQUARE, 1), make(gaussian, _SQUARE, 2), "max-times"),
    "terrain with lognormal": lambda: (make(terrain, _LINE, 1), make(lognormal, _LINE, 2), "max-times"),
    "bimodal with sparse": lambda: (make(bimodal, _SQUARE, 1), make(sparse, _SQUARE, 2), "max-times"),
    "uniform, zero-padded": lambda: (*(np.pad(make(uniform, (99, 99), s), 200) for s in (1, 2)), "max-times"),
    "uniform, 20^4": lambda: (*(make(uniform, (20,) * 4, seed) for seed in (1, 2)), "max-times"),
}
