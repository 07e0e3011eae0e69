"""The GPU takes a small window in one launch. Its sums and winners must equal the general way's."""

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv._backends import selection
from gpumaxconv._backends.cuda import index_maps
from gpumaxconv._backends.plain import index_maps as plain
from gpumaxconv._backends.tables.index_maps import MAP_AXIS, IndexMap
from gpumaxconv._core.budget import users_budget
from gpumaxconv._engine.executor import run_job
from gpumaxconv._morphology.arguments import Arguments, make_element
from gpumaxconv._morphology.winners import FlatWinners, TapWinners
from tests.conftest import EXAMPLES, assert_identical, shrunk

pytestmark = pytest.mark.parametrize("backend", ["emulated", "gpu"], indirect=True)
MODES = "reflect", "constant", "nearest", "mirror", "wrap"


def draw(rng):
    """With ties, both zeros, infinities, and items that are all alike."""
    shape = tuple(rng.permutation([rng.integers(1, most) for most in (200, 9, 4)[: rng.integers(1, 4)]]))
    values = [rng.normal(size=shape), rng.choice([-0.0, 0.0, 1, -1, np.inf, -np.inf, 3e38], shape)][
        rng.integers(2)
    ]
    image = values.astype(rng.choice(["f4", "f8"]))
    image[0] = rng.choice([0, -np.inf, image.flat[-1]])
    axes = tuple(sorted(rng.permutation(len(shape))[: rng.integers(1, len(shape) + 1)].tolist()))
    footprint = rng.random(rng.integers(1, 4, len(axes))) < rng.choice([0.6, 1])
    footprint.flat[0] = True
    structure = rng.choice([0.1, 1, -2, 0], footprint.shape)
    return image, Arguments(
        None, footprint, structure, rng.choice(MODES), rng.choice([0.0, 1.0, -np.inf]), 0, axes
    )


@pytest.fixture
def windows(backend, monkeypatch):
    gpu, seen = selection.require_gpu(), []
    original = gpu.filter_window
    monkeypatch.setattr(
        gpu, "filter_window", lambda window, *rest: seen.append(window.wanted) or original(window, *rest)
    )
    with shrunk():
        yield seen


def test_sums(backend, windows, rng):
    for _ in range(EXAMPLES):
        image, given = draw(rng)
        function = rng.choice([gmc.ndimage.grey_dilation, gmc.ndimage.grey_erosion])
        options = {name: getattr(given, name) for name in ("footprint", "structure", "mode", "cval", "axes")}
        with gmc.config_context(backend="numpy"):
            expected = function(image, **options)
        assert_identical(backend.get(function(backend.put(image), **options)), expected)
    assert len(windows) > EXAMPLES / 2


@pytest.mark.parametrize("kind", [FlatWinners, TapWinners])
def test_winners(backend, windows, kind, rng):
    for _ in range(EXAMPLES):
        image, given = draw(rng)
        image[rng.random(image.shape) < rng.choice([0, 0.5])] = np.nan
        given = given._replace(structure=None) if kind is FlatWinners else given
        element = make_element(given, image.shape, *(rng.random(2) < 0.5))
        with gmc.config_context(backend="numpy"):
            (expected,) = run_job(kind(element, image, given.axes, True), np, users_budget())
        (found,) = run_job(kind(element, backend.put(image), given.axes, True), backend.xp, users_budget())
        assert_identical(backend.get(found), expected)
    assert windows == [kind.wanted] * EXAMPLES


@pytest.mark.parametrize("narrow_below", [0, 1 << 30])
def test_index_maps_in_either_width(backend, narrow_below, monkeypatch, rng):
    monkeypatch.setattr(index_maps, "NARROW_BELOW", narrow_below)
    gpu = selection.require_gpu()
    for _ in range(EXAMPLES):
        rows, size = [], 1
        for count in rng.integers(1, [200, 8, 7])[: rng.integers(1, 4)].tolist():
            span = int(rng.integers(1, 4))
            # Shared, paired, by the winner's digit, and sliding.
            kinds = (
                (1, 1, 0, 0, 0),
                (1, count, 1, 0, 0),
                (span, span, 0, 0, 1),
                (span, count + span - 1, 1, span - 1, -1),
            )
            rows.insert(0, (count, *kinds[rng.integers(4)], size, 0))
            size *= rows[0][2]
        table = IndexMap(np.array(rows, MAP_AXIS), np.empty(0, np.int64))
        winners = rng.integers(-1, table.axes["span"].prod(), table.axes["count"].prod())
        terms, operand = (rng.integers(0, 9, n).astype("f4") for n in (len(winners), size))
        on_device = list(map(backend.put, (winners, terms, operand)))
        assert_identical(
            gpu.scatter_along(table, *on_device[:2], size).get(),
            plain.scatter_along(table, winners, terms, size),
        )
        assert_identical(
            gpu.gather_along(table, *on_device[::2]).get(), plain.gather_along(table, winners, operand)
        )


@pytest.mark.parametrize("semiring", ["max-times", "min-plus"])
def test_a_stencil_finds_the_lowest_index(backend, semiring, rng):
    for dtype, window in ("f4", (3, 3)), ("f8", (2, 3)), ("f4", (3, 2)):
        image, kernels = (rng.integers(0, 3, shape).astype(dtype) for shape in ((3, 90, 130), (3, *window)))
        image[1] = 0
        with gmc.config_context(backend="numpy"):
            expected = gmc.argmaxconvolve(image, kernels, semiring=semiring, axes=(1, 2))
        found = backend.argmaxconvolve(image, kernels, semiring=semiring, axes=(1, 2))
        assert_identical(found.indices, expected.indices)
        assert any(name.startswith("stencil") for name in selection.require_gpu()._launch._kernels)
