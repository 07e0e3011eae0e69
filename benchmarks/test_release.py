"""The search, and the building of a tree, beside those of the last release."""

import numpy as np
import pytest
from skimage import data

from benchmarks.other_inputs import OTHERS
from benchmarks.release import LAST_RELEASE, Release
from benchmarks.structured import PAIRS
from benchmarks.workloads import TYPICAL, make, workload

pytestmark = pytest.mark.full
LEAST_SPEED_UP = 0.8


def _batch(family, shape):
    return [np.stack([make(family, shape, 2 * item + side) for item in range(12)]) for side in (1, 2)]


# The least speed-up, and each case's function, shape and way to make its operands.
GROUPS = {
    "large vectors and images": (1.6, "maxconvolve", workload, [(1 << 19,), (640, 640)]),
    "6,000 to 13,000 entries": (2, "maxconvolve", workload, [(6500,), (12_000,), (96, 96)]),
    "batches of 12 such": (2, "maxconvolve", _batch, [(9000,), (96, 96)]),
    "volumes": (2, "maxconvolve", workload, [(56, 56, 56)]),
    "`argmaxconvolve`": (1.6, "argmaxconvolve", workload, [(1 << 18,), (384, 384)]),
}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    release = Release(tmp_path_factory.mktemp("release"))
    yield release
    release.close()


def _record(bench, seconds):
    speed_up = seconds[1] / seconds[0]
    bench.target(f"Speed-up over {LAST_RELEASE}: the least of any case", speed_up, at_least=LEAST_SPEED_UP)
    return speed_up


@pytest.mark.parametrize("family", TYPICAL)
@pytest.mark.parametrize("group", GROUPS)
def test_typical(bench, release, group, family):
    least, function, operands, shapes = GROUPS[group]

    def race(shape):
        axes = tuple(range(-len(shape), 0))
        return release.race(function, *operands(family, shape), axes=axes)

    for seconds in bench.once(lambda: [race(shape) for shape in shapes]):
        label = f"Speed-up over {LAST_RELEASE}: {group}"
        bench.target(label, _record(bench, seconds), at_least=least, over="geomean")


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind in PAIRS for name in PAIRS[kind]])
def test_structured(bench, release, kind, name):
    a, b, semiring = PAIRS[kind][name](1 << 18)
    rtol = 1e-12 if kind == "same slope" else 0
    _record(bench, bench.once(lambda: release.race("maxconvolve", a, b, semiring=semiring, rtol=rtol)))


@pytest.mark.parametrize("name", OTHERS)
def test_other_inputs(bench, release, name):
    a, b, semiring = OTHERS[name]()
    _record(bench, bench.once(lambda: release.race("maxconvolve", a, b, semiring=semiring, rounds=2)))


def _photograph_and_cone():
    distances = np.abs(np.indices((201, 201)) - 100).sum(axis=0)
    return data.camera().astype(float), -0.37 * distances


def _waves(*phases):
    return [np.sin(phase(np.arange(1 << 18))) for phase in phases]


# Inputs on which the search is known to be slow, under max-plus.
CLIFFS = {
    "a photograph and a fractional L1 cone": _photograph_and_cone,
    "two unrelated periods": lambda: _waves(lambda t: t / 7.3, lambda t: t / 11.9),
    "a chirp": lambda: _waves(lambda t: t * t / 4e6, lambda t: t * t / 3e6),
}


@pytest.mark.parametrize("name", CLIFFS)
def test_cliffs(bench, release, name):
    a, b = CLIFFS[name]()
    _record(bench, bench.once(lambda: release.race("maxconvolve", a, b, semiring="max-plus", rounds=2)))


def test_building_a_chain(bench, release):
    rng = np.random.default_rng(0)
    factors = [np.full(weight + 1, -np.inf) for weight in rng.integers(1, 20_000, 300)]
    for factor in factors:
        factor[[0, -1]] = 0, rng.integers(1, 1001)
    options = {"semiring": "max-plus", "limit": 10**6}
    ours, theirs = bench.once(lambda: release.race("ConvolutionTree", factors, **options))
    bench.target(f"Speed-up over {LAST_RELEASE}: building a knapsack's tree", theirs / ours, at_least=1)
