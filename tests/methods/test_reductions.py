"""Each reduction against the double loop, on input that it suits and on the same spoiled in one entry."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpumaxconv as gmc
from benchmarks import counts, structured
from benchmarks.cases import spot_check
from gpumaxconv._backends import selection
from gpumaxconv._methods import choose
from gpumaxconv._methods.reductions import flat, phases, present_pairs, separable, sparse
from gpumaxconv._methods.search import listing as search_listing
from gpumaxconv._methods.search import pruned
from tests import oracle
from tests.conftest import assert_identical, configured_backend, shrunk
from tests.edges.test_extreme_convolutions import force
from tests.methods.test_exact import check

SEEDS = st.integers(0, 2**32)


@pytest.fixture
def only(backend, monkeypatch):
    """Makes `auto` take one reduction wherever it applies. Returns the list of those taken."""

    def install(reduction):
        taken = []

        class Forced:
            @staticmethod
            def propose(call, context):
                context.rival = context.rival._replace(seconds=math.inf)
                proposal = reduction.propose(call, context)
                taken.extend([proposal.name] if proposal else [])
                return proposal

        monkeypatch.setattr(choose, "REDUCTIONS", [Forced])
        monkeypatch.setattr(choose, "_FEW_WEIGHTS", 0)
        monkeypatch.setattr(choose, "_SAMPLES_WORTH", 0)
        monkeypatch.setattr(choose, "_BRIEF", 0)
        monkeypatch.setattr(phases, "LEAST_ADVANTAGE", 0)
        monkeypatch.setattr("gpumaxconv._engine.run.TINY_PAIRS", 0)
        return taken

    return install


def draw_shapes(rng, lengths, shared=False):
    """Shapes, the rank that is convolved, and options. A batch axis may lead."""
    rank = int(rng.integers(1, len(lengths) + 1))
    shapes, options = rng.integers(*lengths[rank - 1], (2, rank)), {"mode": str(rng.choice(oracle.MODES))}
    shapes = (
        np.sort(shapes, axis=0)[:: rng.choice([-1, 1])] if options["mode"] == "valid" else shapes
    ).tolist()
    if rng.random() < 0.3:
        shapes, options["axes"] = (
            [[2, *shapes[0]], [1 if shared else 2, *shapes[1]]],
            tuple(range(1, rank + 1)),
        )
    return shapes, rank, {**options, "semiring": str(rng.choice(oracle.SEMIRINGS))}


def finish(rng, operands):
    """Perhaps spoil one entry, swap the operands, or shorten the floats."""
    if rng.random() < 0.4:
        victim = operands[rng.integers(2)]
        victim.flat[rng.integers(victim.size)] = rng.random() * 3
    dtype = rng.choice(["float64", "float32"])
    return [x.astype(dtype) for x in operands[:: rng.choice([-1, 1])]]


def periodic(rng, shape, periods, kind, no_pair):
    positions = np.indices(shape, sparse=True)[-len(periods) :]
    shifted = [x + rng.integers(period) for x, period in zip(positions, periods, strict=True)]
    if kind == "lattice":
        on_lattice = sum(x % period for x, period in zip(shifted, periods, strict=True)) == 0
        return np.where(on_lattice, rng.integers(1, 9, shape), no_pair)
    if kind == "stairs":
        return 12.0 * sum(x // period for x, period in zip(shifted, periods, strict=True)) + np.zeros(shape)
    season = sum(np.sin(2 * np.pi * x / period + 1) for x, period in zip(shifted, periods, strict=True))
    return 4 + season + 0.05 * rng.random(shape)


def test_phases(backend, only):
    taken = only(phases)

    @given(seed=SEEDS)
    def example(seed):
        rng = np.random.default_rng(seed)
        shapes, rank, options = draw_shapes(rng, [(40, 200), (32, 37)][: 1 + (rng.random() < 0.25)])
        periods, kind = rng.integers(2, 6, rank), rng.choice(["lattice", "stairs", "season"])
        operands = [
            periodic(rng, shape, periods, kind, oracle.NO_PAIR[options["semiring"]]) for shape in shapes
        ]
        with shrunk(int(rng.choice([8, 64]))):
            check(backend, *finish(rng, operands), "auto", **options)

    example()
    assert len(taken) > 40


@pytest.mark.parametrize(
    "reduction",
    [flat, sparse, pytest.param(present_pairs, marks=pytest.mark.compiled)],
    ids=lambda module: module.__name__.split(".")[-1],
)
def test_flat_and_sparse_operands(backend, only, reduction):
    taken = only(reduction)

    @given(seed=SEEDS)
    def example(seed):
        rng = np.random.default_rng(seed)
        shapes, _, options = draw_shapes(rng, [(1, 400), (1, 30), (1, 9)], shared=True)
        densities = {flat: (0.9, rng.random()), sparse: (0.9, 0.05), present_pairs: (0.04, 0.04)}[reduction]
        values = [
            rng.integers(1, 4, shapes[0]) / 3,
            0.3 if reduction is flat else rng.integers(1, 4, shapes[1]) / 7,
        ]
        operands = [
            np.where(rng.random(shape) < density, own, oracle.NO_PAIR[options["semiring"]])
            for shape, density, own in zip(shapes, densities, values, strict=True)
        ]
        with shrunk():
            check(backend, *finish(rng, operands), "auto", **options)

    example()
    assert len(taken) > 15


@pytest.mark.parametrize(
    "shapes", [((3, 90, 2), (3, 70, 2)), ((1, 90, 2), (3, 70, 1)), ((4, 90, 1), (1, 70, 1))]
)
@pytest.mark.parametrize("mode", oracle.MODES)
@pytest.mark.compiled
def test_batches_of_sparse_items(backend, only, shapes, mode, rng):
    taken = only(present_pairs)
    a, b = (np.where(rng.random(shape) < 0.06, rng.integers(1, 4, shape), -np.inf) for shape in shapes)
    a[0], b[-1, 5], a[-1, 7] = -np.inf, np.finfo(float).min, 5e-324
    with shrunk():
        check(backend, a, b, "auto", mode=mode, semiring="max-plus", axes=1)
    assert taken


def test_one_dense_item_keeps_a_batch_from_listing_its_pairs(rng):
    a, b = rng.random((2, 20, 20_000)) * (rng.random((2, 20, 20_000)) < 0.01)
    with gmc.config_context(backend="numpy"):
        assert gmc.explain(a, b, axes=1).method == "real pairs"
        a[3], b[3] = rng.random((2, 20_000))
        assert gmc.explain(a, b, axes=1).method != "real pairs"


def test_an_outer_sum(backend, only):
    taken = only(separable)

    @given(seed=SEEDS)
    def example(seed):
        rng = np.random.default_rng(seed)
        shapes, _, options = draw_shapes(rng, [(2, 9), (2, 30), (2, 9)], shared=True)
        options["semiring"], sign = [("max-plus", -1), ("min-plus", 1)][rng.integers(2)]
        kernel = (
            sum((x - rng.integers(9)) ** 2 * rng.integers(3) for x in np.indices(shapes[1], sparse=True))
            + 5.0
        )
        signal = np.where(
            rng.random(shapes[0]) < rng.choice([0.05, 1]), rng.integers(0, 9, shapes[0]), np.inf
        )
        check(backend, *finish(rng, [sign * signal, sign * kernel]), "auto", **options)

    example()
    assert len(taken) > 20


@given(seed=SEEDS)
def test_steps_and_kinks(backend, seed):
    rng = np.random.default_rng(seed)
    shapes, _, options = draw_shapes(rng, [(20, 300), (5, 16)])
    step, slope = rng.choice([12, 0.25, 5, 0.1, 1]), rng.choice([0.1, 1 / 7, 1])
    distances = [sum(abs(x - rng.integers(30)) for x in np.indices(shape, sparse=True)) for shape in shapes]
    operands = [
        step * (np.ceil(slope * own) if rng.random() < 0.7 else own) + rng.integers(3) for own in distances
    ]
    a, b = finish(rng, [own.astype(float) for own in operands])
    with shrunk(8):
        check(backend, a, b, "pruned", **options)
        close = backend.maxconvolve(a, b, method="pruned", rtol=1e-12, **options)
    np.testing.assert_allclose(close, oracle.maxconvolve(a, b, **options), rtol=1e-12)


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind, named in structured.PAIRS.items() for name in named]
)
def test_everyday_input_is_far_from_quadratic(kind, name):
    a, b, semiring = structured.PAIRS[kind][name](1 << 18)
    rtol, results = 1e-12 * (kind == "same slope"), []
    with gmc.config_context(backend="numpy", workers=2):
        work = counts.work(
            selection.cpu(), lambda: results.append(gmc.maxconvolve(a, b, semiring=semiring, rtol=rtol))
        )
    spot_check(results[0], a, b, semiring=semiring, rtol=rtol)
    assert work < a.size * b.size / 5


def test_explain_names_each_reduction(rng):
    image, line = rng.integers(0, 99, (600, 600)), np.arange(-300, 301) ** 2
    few = np.where(rng.random(50_000) < 1e-3, rng.random(50_000), 0)
    calls = {
        "chords": (image, np.where(line[280:-280, None] + line[280:-280] < 400, 0, -np.inf), "max-plus"),
        "axis by axis": (image, line[:, None] + line, "min-plus"),
        "shifted passes": (rng.random(50_000), few, "max-times"),
        "real pairs": (*(rng.random(1 << 18) * (rng.random(1 << 18) < 0.005) for _ in "ab"), "max-times"),
        "pruned by phase": structured.PAIRS["periodic"]["hourly data"](1 << 17),
    }
    with gmc.config_context(backend="numpy", workers=2):
        assert [gmc.explain(a, b, "same", semiring=ring).method for a, b, ring in calls.values()] == list(
            calls
        )


@pytest.mark.compiled
def test_a_long_quadratic_job_warns_once_and_names_a_tolerance(backend, monkeypatch):
    monkeypatch.setattr(pruned, "SLOW_SECONDS", 0)
    monkeypatch.setattr(configured_backend(), "search_seconds", lambda *_: 0.0)
    monkeypatch.setattr(choose, "CLEAR_ADVANTAGE", 0)
    monkeypatch.setattr(choose, "_PATTERN_SAMPLES", 0)
    rows = np.tile(0.999 ** np.arange(9000), (2, 1))
    with pytest.warns(RuntimeWarning, match="rtol=1e-12") as caught:
        exact = backend.maxconvolve(rows, rows, axes=1)
    assert len(caught) == 1
    np.testing.assert_allclose(backend.maxconvolve(rows, rows, axes=1, rtol=1e-12), exact, rtol=1e-12)


def test_sparse_int64(backend, only):
    taken = only(sparse)
    a, b = np.arange(300) + 2**40, np.eye(1, 200, 7, int)[0] * 2**20 + np.eye(1, 200, 90, int)[0]
    assert_identical(backend.maxconvolve(a, b), oracle.maxconvolve(a, b))
    assert taken


@pytest.mark.parametrize(("period", "is_listed"), [(12, True), (365.25, False)])
def test_only_long_phases_are_swept(period, is_listed, monkeypatch, rng):
    """With a long period the cells are tiny, and their pairs alone would take longer than `direct`."""
    swept, listing = [], search_listing.listing
    monkeypatch.setattr(search_listing, "listing", lambda *given: swept.append(1) or listing(*given))
    a, b = np.sin(np.arange(1 << 16) * 2 * np.pi / period) + 0.05 * rng.normal(size=(2, 1 << 16))
    with gmc.config_context(backend="numpy"):
        assert gmc.explain(a, b, semiring="max-plus").method == "pruned by phase"
        found = gmc.maxconvolve(a, b, semiring="max-plus")
        assert_identical(found, gmc.maxconvolve(a, b, semiring="max-plus", method="direct"))
    assert bool(swept) == is_listed


@given(
    seed=st.integers(0, 2**32),
    semiring=st.sampled_from(oracle.SEMIRINGS),
    name=st.sampled_from(["rtol", "atol"]),
)
def test_a_nearly_separable_kernel_keeps_the_tolerance(backend, seed, semiring, name):
    rng = np.random.default_rng(seed)
    dtype, tolerance = rng.choice(["float32", "float64"]), rng.choice([1e-3, 1e-6, 1e-12])
    y, x = np.indices((13, 17))
    kernel = rng.random() * (y - 4.5) ** 2 + rng.random() * abs(x - 9) + rng.choice([0, 0, -3])
    kernel *= 1 + rng.choice([0, 0, tolerance / 9, 3 * tolerance]) * rng.random(kernel.shape)
    costs = np.where(rng.random((2, 30, 20)) < 0.1, np.inf, rng.choice([1, 500]) * rng.random((2, 30, 20)))
    encode = {"min-plus": np.positive, "max-plus": np.negative, "max-times": lambda x: np.exp(-x)}[semiring]
    a, b = encode(costs - rng.choice([0, 0, 9])).astype(dtype), encode(kernel).astype(dtype)
    with pytest.MonkeyPatch.context() as patch:
        force(separable, [], patch)
        found = gmc.maxconvolve(a, b, semiring=semiring, axes=(1, 2), **{name: tolerance})
    exact = oracle.maxconvolve(a, b, semiring=semiring, axes=(1, 2))
    np.testing.assert_allclose(found.astype(float), exact, **{"rtol": 0, name: tolerance})


def test_a_tolerance_lets_fractions_go_axis_by_axis(rng):
    costs, bowl = rng.random((400, 400)), 0.37 * ((np.indices((99, 99)) - 49) ** 2).sum(axis=0) / 99
    for a, b, options in [
        (costs, bowl, {"semiring": "min-plus", "rtol": 1e-12}),
        (costs, -bowl, {"semiring": "max-plus", "atol": 1e-10}),
        (costs, np.exp(-bowl), {"rtol": 1e-12}),
    ]:
        assert gmc.explain(a, b, **options).method == "axis by axis"
        assert gmc.explain(a, b, semiring=options.get("semiring", "max-times")).method != "axis by axis"
