"""Whole processes, from Python's start to its end, beside the script that one would write without us."""

import itertools
import os
import subprocess
import sys

import pytest

_VECTORS = "import numpy as np\na, b = np.random.default_rng(0).random((2, 20_000))\n"
_MASK = "import numpy as np\nmask = np.random.default_rng(0).random((2048, 2048)) < 0.8\n"
_PIPELINE = """
opened = ndimage.binary_opening(mask)
print(ndimage.distance_transform_edt(opened).max(), ndimage.label(opened)[1])
"""
_STATES = """
import numpy as np
reward, cost = np.random.default_rng(0).random(500), -abs(np.arange(-499, 500)) / 99
"""
_SWEEPS = "value = np.zeros(500)\nfor _ in range(400):\n    value = reward + 0.95 * {}\nprint(value.sum())"
_NUMPY_LOOP = """
c = np.zeros(len(a) + len(b) - 1)
for i, x in enumerate(a):
    np.maximum(c[i : i + len(b)], x * b, out=c[i : i + len(b)])
print(c.sum())
"""
_MATRIX = "moves = cost[np.arange(500)[:, None] - np.arange(500) + 499]\n"
# Ours, the alternative and its name, and the most that ours may take of its time: first ever, and later.
SCRIPTS = {
    "one `maxconvolve` of two vectors of 20,000": (
        _VECTORS + "import gpumaxconv as gmc\nprint(gmc.maxconvolve(a, b).sum())",
        _VECTORS + _NUMPY_LOOP,
        "a NumPy loop",
        (2, 1.25),
    ),
    "binary opening, distances and labels, 2048 x 2048": (
        _MASK + "from gpumaxconv import ndimage" + _PIPELINE,
        _MASK + "from scipy import ndimage" + _PIPELINE,
        "SciPy",
        (1.5, 0.9),
    ),
    "400 sweeps of value iteration on 500 states": (
        _STATES
        + "import gpumaxconv as gmc\n"
        + _SWEEPS.format("gmc.maxconvolve(value, cost, 'same', semiring='max-plus')"),
        _STATES + _MATRIX + _SWEEPS.format("(moves + value).max(axis=1)"),
        "NumPy",
        (2, 1.25),
    ),
}


def _python(*arguments, cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    return subprocess.check_output([sys.executable, *arguments], env=environment, text=True)


@pytest.fixture(scope="module")
def full_cache(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernels")
    _python("-m", "gpumaxconv", "precompile", cache=folder)
    return folder


@pytest.mark.parametrize("name", SCRIPTS)
def test_script(bench, name, full_cache, tmp_path):
    ours, theirs, alternative, targets = SCRIPTS[name]
    empty_caches = (tmp_path / str(number) for number in itertools.count())
    assert _python("-c", ours, cache=full_cache) == _python("-c", theirs, cache=full_cache)
    best = bench.race(
        lambda: _python("-c", ours, cache=full_cache),
        rounds=2,
        first=lambda: _python("-c", ours, cache=next(empty_caches)),
        peer=lambda: _python("-c", theirs, cache=full_cache),
    )
    ratios = {"first ever": best["first"] / best["peer"], "with kernels cached": best["ours"] / best["peer"]}
    bench.row("scripts", {"script": name, "alternative": alternative, "its seconds": best["peer"], **ratios})
    for (when, ratio), most in zip(ratios.items(), targets, strict=True):
        bench.target(f"A whole process, {when}: {name}", ratio, at_most=most)


def test_a_second_dilation_is_warm(bench, full_cache):
    code = """
import time, numpy as np
from gpumaxconv import ndimage
image = np.random.default_rng(0).integers(0, 256, (2048, 2048), "uint8")
times = []
for _ in range(200):
    start = time.perf_counter()
    ndimage.grey_dilation(image, 3)
    times.append(time.perf_counter() - start)
print(times[1] / np.median(times[100:]))
"""
    ratios = bench.once(lambda: sorted(float(_python("-c", code, cache=full_cache)) for _ in range(5)))
    bench.target("A process's second 3 x 3 dilation, over the warm time", ratios[2], at_most=2)
