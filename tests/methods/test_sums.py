"""`logconvolve` keeps its tolerance at every output, on every path."""

import collections

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpumaxconv as gmc
from gpumaxconv._methods.sums import cover, guaranteed, halving
from tests import oracle
from tests.conftest import EXAMPLES

EPS = np.finfo(float).eps


def assert_within(found, a, b, mode="full", atol=1e-9):
    exact = oracle.logconvolve(a, b, mode)
    is_finite = np.isfinite(exact)
    np.testing.assert_array_equal(found[~is_finite], exact[~is_finite])
    # Rounding follows each output's own size, and the range within which the direct kernel scales.
    allowed = atol + 8 * EPS * (abs(exact[is_finite]) + 700)
    assert (abs(found[is_finite] - exact[is_finite]) <= allowed).all()


def draw_logs(shape, rng, slope):
    grid = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij", sparse=True)
    size = rng.choice([1, 30, 300, 1e4, 1e6])

    def bowl():
        return -size * sum((x - rng.random()) ** 2 for x in grid)

    logs = [
        lambda: np.log(rng.random(shape)),
        bowl,
        bowl,
        lambda: np.logaddexp(bowl(), bowl() - 5),
        lambda: size**0.25 * rng.normal(size=shape).cumsum(axis=-1),
        lambda: -size * rng.random(shape),
        lambda: np.zeros(shape),
    ][rng.integers(7)]() - slope * sum(grid)
    holes = [
        np.zeros(shape, bool),
        np.zeros(shape, bool),
        rng.random(shape) < rng.choice([0.1, 0.9]),
        sum(np.indices(shape)) % rng.integers(2, 4) > 0,
        np.broadcast_to(abs(grid[0] - rng.random()) < 0.2, shape),
    ][rng.integers(5)]
    return np.where(holes, -np.inf, logs)


def draw_call(rng, longest):
    rank = rng.integers(1, len(longest) + 1)
    mode, slope = rng.choice(["full", "full", "same", "valid"]), rng.choice([0, 0, 40, 3000, 1e6])
    shapes = rng.integers(1 + longest[rank - 1] // rng.choice([3, 99]), longest[rank - 1], (2, rank))
    shapes = np.sort(shapes, axis=0)[:: rng.choice([1, -1])] if mode == "valid" else shapes
    return *(draw_logs(tuple(shape), rng, slope) for shape in shapes), str(mode)


@given(seed=st.integers(0, 2**32))
def test_direct_is_right_to_rounding(backend, seed):
    a, b, mode = draw_call(np.random.default_rng(seed), (150, 14, 6))
    assert_within(backend.logconvolve(a, b, mode, method="direct"), a, b, mode, atol=0)


@pytest.fixture
def paths(monkeypatch):
    """Counts of the paths taken, where small inputs take them all."""
    counts = collections.Counter()

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: counts.update([name]) or original(*given))

    for name in "_add_transformed", "_add_directly", "_halved":
        count(halving.Halving, name)
    count(guaranteed, "_one_transform")
    count(cover, "_halves")

    def only_when_cheap(pending, frame, backend, _):
        is_cheap = pending.mean() < 0.02
        rest = cover.cover(pending, frame, backend, np.inf if is_cheap else 0)
        for part in rest.parts if is_cheap else ():
            counts.update(["direct for the rest"] + ["some outputs of a box"] * (part.wanted is not None))
        return rest._replace(seconds=0 if is_cheap else np.inf)

    monkeypatch.setattr(guaranteed, "cover", only_when_cheap)
    monkeypatch.setattr(guaranteed, "RISKED_SHARE", 1e9)
    monkeypatch.setattr(halving, "LEAF_ENTRIES", 16)
    monkeypatch.setattr(cover, "_WASTED_PASSES", 0)
    return counts


@pytest.mark.compiled
def test_the_guarantee_on_every_path(backend, paths):
    for seed in range(EXAMPLES if backend.is_slow else 5 * EXAMPLES):
        rng = np.random.default_rng(seed)
        a, b, mode = draw_call(rng, (300, 26, 9) if backend.is_slow else (900, 40, 12))
        atol = float(rng.choice([1e-9, 1e-9, 1e-3, 1e-12, 0, 5]))
        assert_within(backend.logconvolve(a, b, mode, atol=atol), a, b, mode, atol)
    assert len(paths.keys() - {"some outputs of a box"}) == 6, paths  # That has a test of its own.


@pytest.mark.compiled
def test_the_check_at_each_output_catches_a_rash_fft(paths, monkeypatch):
    monkeypatch.setattr(halving, "_PAIR_SHARE", 1e12)
    a = -(np.linspace(-30, 30, 2000) ** 2)
    assert_within(gmc.logconvolve(a, a), a, a)
    assert paths["_add_transformed"]


@pytest.mark.compiled
@pytest.mark.parametrize("is_forced", [False, True])
def test_extreme_values(backend, is_forced, request):
    if is_forced:
        request.getfixturevalue("paths")
    planted = [*oracle.extreme_floats("float64", "max-plus"), 1e15, -1e15, 1e300, -1e300]
    for seed in range(EXAMPLES):
        rng = np.random.default_rng(seed)
        a, b, mode = draw_call(rng, (200, 20))
        a.flat[rng.integers(a.size, size=2)] = rng.choice(planted, 2)
        b.flat[rng.integers(b.size)] = rng.choice(planted[2:5] if seed % 2 else np.abs(planted[:3]))
        if seed % 10 == 0:
            b[...] = -np.inf
        assert_within(backend.logconvolve(a, b, mode), a, b, mode)


@pytest.mark.compiled
@pytest.mark.parametrize("shapes", [((4, 200), (4, 90)), ((1, 200), (3, 150)), ((3, 120), (1, 200))])
def test_each_item_of_a_batch_is_judged_alone(backend, paths, shapes, rng):
    for _ in range(6):
        a, b = (np.stack([draw_logs((n,), rng, 40) + 1e4 * k for k in range(items)]) for items, n in shapes)
        a[-1] = -np.inf if len(a) > 1 else a[-1]
        found = backend.logconvolve(a.T, b.T, "same", axes=0)
        for item, column in enumerate(found.T):
            assert_within(column, a[item % len(a)], b[item % len(b)], "same")


@pytest.mark.compiled
@pytest.mark.parametrize("shape", [(2, 700), (2, 6, 90), (2, 90, 6)])
def test_scattered_outputs_are_summed_without_the_rest(backend, paths, shape, rng, monkeypatch):
    one_transform = guaranteed._one_transform

    def with_some_spoilt(*given):
        values, is_pending = one_transform(*given)
        is_spoilt = given[-1].take(rng.random(values.shape) < 0.002)
        return given[-1].xp.where(is_spoilt, 77.0, values), is_pending | is_spoilt

    monkeypatch.setattr(guaranteed, "_one_transform", with_some_spoilt)
    monkeypatch.setattr(cover, "_WASTED_PASSES", np.inf)
    a, b = rng.random((2, *shape))
    found = backend.logconvolve(a, b, axes=tuple(range(1, len(shape))))
    for item in range(2):
        assert_within(found[item], a[item], b[item])
    assert paths["some outputs of a box"]


def test_long_binomials_as_planned():
    n, k = 100_000, np.arange(100_001)
    found = gmc.logconvolve(stats.binom.logpmf(k, n, 0.3), stats.binom.logpmf(k, n, 0.3))
    # SciPy's own logarithms are off by some 1e-10 at this size.
    np.testing.assert_allclose(found, stats.binom.logpmf(np.arange(2 * n + 1), 2 * n, 0.3), rtol=0, atol=3e-9)


@pytest.mark.parametrize("shapes", [((9000,), (3000,)), ((70, 90), (30, 20))])
def test_blocks_and_dask(shapes, rng):
    a, b = (draw_logs(shape, rng, 3000) for shape in shapes)
    with gmc.config_context(max_memory=400_000):
        assert_within(gmc.logconvolve(a, b), a, b)
    lazy = gmc.logconvolve(*(da.from_array(x, chunks=x.shape[0] // 3) for x in (a, b)), "same")
    assert_within(lazy.compute(), a, b, "same")


@pytest.mark.parametrize(
    ("dtypes", "expected"), [("ff", "f"), ("ee", "f"), ("fd", "d"), ("ll", "d"), ("bf", "f"), ("??", "d")]
)
def test_dtypes(backend, dtypes, expected):
    found = backend.logconvolve(*(np.zeros(2, dtype) for dtype in dtypes))
    np.testing.assert_allclose(found, np.log([1, 2, 1]).astype(expected), atol=1e-15, strict=True)


@pytest.mark.parametrize(
    ("b", "options", "error", "words"),
    [
        ([0, np.nan], {}, ValueError, r"b\[1\].*NaN"),
        ([np.inf], {}, ValueError, r"b\[0\].*-inf"),
        ([], {}, ValueError, "empty"),
        ([1j], {}, TypeError, "dtype"),
        ([0], {"method": "pruned"}, ValueError, "'auto', 'direct'"),
        ([0], {"atol": -1}, ValueError, "atol"),
        ([0], {"mode": "wrap"}, ValueError, "mode"),
    ],
)
def test_bad_input(b, options, error, words):
    with pytest.raises(error, match=words):
        gmc.logconvolve([0.0], b, **options)
