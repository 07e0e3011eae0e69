"""A race against an earlier commit, which shows a slowdown. The manual publishes none of it."""

import numpy as np
import pytest
from skimage import data

from benchmarks.other_inputs import OTHERS
from benchmarks.release import LAST_RELEASE, Release
from benchmarks.structured import PAIRS
from benchmarks.workloads import TYPICAL, make, workload

pytestmark = pytest.mark.full


def _batch(family, shape):
    return [np.stack([make(family, shape, 2 * item + side) for item in range(12)]) for side in (1, 2)]


# Each case's function, shape and way to make its operands.
GROUPS = {
    "large vectors and images": ("maxconvolve", workload, [(1 << 19,), (640, 640)]),
    "6,000 to 13,000 entries": ("maxconvolve", workload, [(6500,), (12_000,), (96, 96)]),
    "batches of 12 such": ("maxconvolve", _batch, [(9000,), (96, 96)]),
    "volumes": ("maxconvolve", workload, [(56, 56, 56)]),
    "`argmaxconvolve`": ("argmaxconvolve", workload, [(1 << 18,), (384, 384)]),
}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    release = Release(tmp_path_factory.mktemp("release"))
    yield release
    release.close()


def _record(bench, group, seconds, on_average=1.05, at_worst=1.25):
    ratio = seconds[0] / seconds[1]
    bench.target(f"Time over {LAST_RELEASE}'s: {group}", ratio, at_most=on_average, over="geomean")
    bench.target(f"Time over {LAST_RELEASE}'s: the worst of any case", ratio, at_most=at_worst)
    bench.row("race", {"group": group, "ours, ms": 1e3 * seconds[0], "over the earlier commit's": ratio})


@pytest.mark.parametrize("family", TYPICAL)
@pytest.mark.parametrize("group", GROUPS)
def test_typical(bench, release, group, family):
    function, operands, shapes = GROUPS[group]

    def race(shape):
        axes = tuple(range(-len(shape), 0))
        return release.race(function, *operands(family, shape), axes=axes)

    for seconds in bench.once(lambda: [race(shape) for shape in shapes]):
        _record(bench, group, seconds)


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind in PAIRS for name in PAIRS[kind]])
def test_structured(bench, release, kind, name):
    a, b, semiring = PAIRS[kind][name](1 << 18)
    rtol = 1e-12 if kind == "same slope" else 0
    _record(
        bench,
        "other inputs",
        bench.once(lambda: release.race("maxconvolve", a, b, semiring=semiring, rtol=rtol)),
    )


@pytest.mark.parametrize("name", OTHERS)
def test_other_inputs(bench, release, name):
    a, b, semiring = OTHERS[name]()
    _record(
        bench,
        "other inputs",
        bench.once(lambda: release.race("maxconvolve", a, b, semiring=semiring, rounds=2)),
    )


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
    _record(
        bench,
        "other inputs",
        bench.once(lambda: release.race("maxconvolve", a, b, semiring="max-plus", rounds=2)),
    )


def test_building_a_chain(bench, release):
    rng = np.random.default_rng(0)
    factors = [np.full(weight + 1, -np.inf) for weight in rng.integers(1, 20_000, 300)]
    for factor in factors:
        factor[[0, -1]] = 0, rng.integers(1, 1001)
    options = {"semiring": "max-plus", "limit": 10**6}
    _record(bench, "a tree", bench.once(lambda: release.race("ConvolutionTree", factors, **options)))


@pytest.mark.parametrize("side", [8, 32, 256, 2048])
def test_other_functions(bench, release, side):
    image = np.random.default_rng(0).random((side, side))
    jobs = [
        ("maxconvolve", (image, image[:3, :3]), {}),
        ("maxconvolve", (image[0], image[1]), {}),
        ("maxdeconvolve", (image, image[:3, :3]), {}),
        ("viterbi", (image[0], image, image[0, :7]), {}),
        ("ndimage.grey_dilation", ((255 * image).astype("uint8"), 3), {}),
        ("ndimage.grey_dilation", ((255 * np.dstack([image] * 3)).astype("uint8"), (5, 5, 1)), {}),
        ("ndimage.white_tophat", (image,), {"structure": image[:5, :5]}),
        ("ndimage.binary_opening", (image < 0.8,), {}),
        ("ndimage.distance_transform_edt", (image < 0.9,), {}),
    ]
    for seconds in bench.once(
        lambda: [release.race(name, *given, **options) for name, given, options in jobs]
    ):
        _record(bench, f"all kinds of call on {side} x {side}", seconds, on_average=1.1)
