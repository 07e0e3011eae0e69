"""The exact methods against the double loop, bit for bit."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import ndimage

import gpumaxconv as gmc
from benchmarks import workloads
from gpumaxconv._core.frame import make_frame
from tests import oracle
from tests.conftest import assert_identical, shrunk
from tests.strategies import calls, flushes, random_array

INT_MIN, INT_MAX = -(2**63), 2**63 - 1


def check(backend, a, b, method, **options):
    values, indices = oracle.argmaxconvolve(a, b, **options)
    assert_identical(backend.maxconvolve(a, b, method=method, **options), values)
    found = backend.argmaxconvolve(a, b, method=method, **options)
    assert_identical(found.values, values)
    assert_identical(found.indices, indices)


@given(call=calls())
def test_equals_the_double_loop(backend, exact_method, call):
    assume(not flushes(backend, call))
    check(backend, call.a, call.b, exact_method, **call.options)


@pytest.mark.parametrize("method", ["direct", "pruned"])
@given(call=calls(longest=(100, 12, 5, 3)), fan_out=st.sampled_from([2, 4, 16]))
def test_equals_the_double_loop_with_tiny_tiles(backend, method, call, fan_out):
    assume(not flushes(backend, call))
    with shrunk(fan_out):
        check(backend, call.a, call.b, method, **call.options)


@pytest.mark.parametrize(
    ("a_shape", "b_shape", "mode", "axes"),
    [
        ((2500,), (1300,), "full", None),
        ((3,), (5000,), "full", None),
        ((3000,), (2997,), "valid", None),
        ((70, 130), (68, 129), "valid", None),
        ((40, 70), (70, 300), "same", None),
        ((300, 3), (40, 2), "full", None),
        ((5, 5, 3), (40, 50, 3), "full", (0, 1)),
        ((130, 6), (130, 5), "full", 1),
        ((70, 3, 4), (70, 4, 2), "same", (1, 2)),
        ((130, 6), (5,), "same", -1),
        ((3, 1, 20), (1, 4, 30), "full", 2),
        ((2,) * 7, (2,) * 7, "full", None),
    ],
)
@pytest.mark.parametrize(("dtype", "semiring"), [("float64", "max-plus"), ("float32", "max-times")])
def test_awkward_shapes(backend, a_shape, b_shape, mode, axes, dtype, semiring, rng):
    a, b = (random_array("uniform", shape, dtype, semiring, 0.1, rng) for shape in (a_shape, b_shape))
    for method in "direct", "pruned":
        check(backend, a, b, method, mode=mode, semiring=semiring, axes=axes)


@pytest.mark.parametrize(
    ("a_shape", "b_shape"),
    [((1500,), (1100,)), ((40, 70), (35, 9)), ((200, 1), (40, 9)), ((20, 2, 9), (9, 3, 8))],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_ties_go_to_the_lowest_index_whichever_axes_are_tiled(a_shape, b_shape, dtype, rng, monkeypatch):
    from gpumaxconv._backends.cpu import direct
    from gpumaxconv._backends.selection import compiled

    a, b = (rng.integers(0, 4, shape).astype(dtype) for shape in (a_shape, b_shape))
    values, indices = oracle.argmaxconvolve(a, b)
    compiled()
    monkeypatch.setattr(direct, "choose_layout", direct.choose_layout.__wrapped__)
    for arrangement in list(direct.arrangements(make_frame(a_shape, b_shape, "full", None))):
        monkeypatch.setattr(direct, "arrangements", lambda _, only=arrangement: [only])
        with gmc.config_context(backend="numpy"):
            found = gmc.argmaxconvolve(a, b, method="direct")
        assert_identical(found.values, values)
        assert_identical(found.indices, indices)


@pytest.mark.parametrize("family", workloads.TYPICAL + workloads.HARD)
@pytest.mark.parametrize("semiring", ["max-times", "max-plus"])
def test_search_equals_direct_on_each_family(backend, family, semiring):
    small = backend.is_slow
    for shape in [(1500,), (30, 40)] if small else [(30000,), (150, 190), (26, 30, 35)]:
        a, b = workloads.workload(family, shape, semiring)
        expected = backend.argmaxconvolve(a, b, semiring=semiring, method="direct")
        for method in "auto", "pruned":
            assert_identical(backend.maxconvolve(a, b, semiring=semiring, method=method), expected.values)
            assert_identical(backend.argmaxconvolve(a, b, semiring=semiring, method=method), expected)


@pytest.mark.parametrize("mode", ["full", "same"])
def test_search_hands_over_part_of_the_outputs(mode, monkeypatch):
    from gpumaxconv._backends.selection import cpu

    # Outputs that reach the bump are easy. The others have only pairs that tie up to rounding.
    a = workloads.make(workloads.ramp, (90000,), 1)
    b = a[:30000].copy()
    a[:45000] *= 1 + np.sin(np.linspace(0, np.pi, 45000))
    expected, given_up, direct = gmc.argmaxconvolve(a, b, mode, method="direct"), [], cpu().direct
    monkeypatch.setattr(
        cpu(), "direct", lambda problem: given_up.append(problem.frame.size) or direct(problem)
    )
    with gmc.config_context(backend="numpy"):
        assert_identical(gmc.argmaxconvolve(a, b, mode), expected)
    assert 0 < sum(given_up) < expected.values.size


def test_a_tolerant_result_does_not_depend_on_the_threads():
    a, b = workloads.workload(workloads.terrain, (150, 190))
    found = []
    for workers in 1, 3:
        with gmc.config_context(workers=workers, backend="numpy"):
            found.append(gmc.maxconvolve(a, b, method="pruned", rtol=0.05))
    assert_identical(*found)


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_any_number_of_threads(workers, rng):
    a, b = rng.integers(0, 50, (2, 40000)).astype(float)
    with gmc.config_context(workers=workers, backend="numpy"):
        found = gmc.argmaxconvolve(a, b[100:], "valid")
    pairs = np.lib.stride_tricks.sliding_window_view(a, 39900) * b[100:][::-1]
    assert_identical(found.values, pairs.max(axis=1))
    assert_identical(found.indices, pairs.argmax(axis=1) + np.arange(101))


@pytest.mark.parametrize("kernel", [(5, 7), (4, 6)])
def test_equals_grey_dilation(backend, exact_method, kernel, rng):
    image, structure = rng.normal(size=(30, 41)), rng.normal(size=kernel)
    origin = [n % 2 - 1 for n in kernel]
    expected = ndimage.grey_dilation(image, structure=structure, mode="constant", cval=-np.inf, origin=origin)
    assert_identical(
        backend.maxconvolve(image, structure, "same", semiring="max-plus", method=exact_method), expected
    )


@pytest.mark.parametrize("semiring", oracle.SEMIRINGS)
@pytest.mark.parametrize("mode", oracle.MODES)
@pytest.mark.parametrize("dtype", ["float64", "int64"])
def test_a_constant_operand_is_a_running_maximum(backend, semiring, mode, dtype, rng):
    image = random_array("uniform", (2, 150, 140), dtype, semiring, 0.3, rng)
    box = np.full((1, 100, 91), 3, dtype)
    for a, b in (image, box), (box, image):
        options = {"mode": mode, "semiring": semiring, "axes": (1, 2)}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("gpumaxconv._methods.chords.seconds", lambda *_: 0.0)
            assert backend.explain(a, b, **options).method == "running maximum"
            found = backend.maxconvolve(a, b, **options)
        with gmc.config_context(backend="numpy"):
            assert_identical(found, gmc.maxconvolve(a, b, method="direct", **options))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ([INT_MIN, INT_MAX, INT_MIN, INT_MIN], [0, 0]),
        ([INT_MIN, INT_MAX - 1, INT_MIN, INT_MIN], [0, 1, 0]),
        ([INT_MIN + 1, INT_MAX - 1, 5], [-1, 1, -1]),
        ([-(2**62), 2**62 - 1, -(2**62)], [-(2**62), 2**62, -(2**62)]),
        ([INT_MIN, INT_MIN + 3], [INT_MAX, 0, 7]),
        (np.array([2**64 - 1, 2**63], "uint64"), [INT_MIN, INT_MIN]),
    ],
)
@pytest.mark.parametrize("semiring", ["max-plus", "min-plus"])
def test_integers_at_the_ends_of_int64(backend, exact_method, a, b, semiring):
    for x, y in (np.array(a), np.array(b)), (np.array(b), np.array(a)):
        found = backend.argmaxconvolve(x, y, semiring=semiring, method=exact_method)
        sign = -1 if semiring == "max-plus" else 1
        for m in range(len(x) + len(y) - 1):
            best = min((sign * (int(x[i]) + int(y[m - i])), i) for i in range(len(x)) if 0 <= m - i < len(y))
            assert (int(found.values[m]), int(found.indices[m])) == (sign * best[0], best[1])


def test_batch_items_are_judged_for_overflow_on_their_own(backend, exact_method):
    a, b = np.array([[2**62, 1], [1, 2]]), np.array([[1, 1], [2**61, 3]])
    assert_identical(backend.maxconvolve(a, b, axes=1, method=exact_method), oracle.maxconvolve(a, b, axes=1))
    with pytest.raises(OverflowError):
        backend.maxconvolve(a, b[::-1], axes=1, method=exact_method)


@pytest.mark.parametrize(
    ("rtol", "atol"), [(1e-12, 0), (1e-6, 0), (0.05, 0), (3, 0), (0, 1e-9), (0, 0.7), (0.01, 2.5)]
)
@given(call=calls(longest=(100, 12, 5, 3)))
def test_tolerances_are_never_exceeded(backend, rtol, atol, call):
    assume(not flushes(backend, call))
    exact = oracle.maxconvolve(call.a, call.b, **call.options)
    with shrunk(8):
        found = backend.maxconvolve(call.a, call.b, method="pruned", rtol=rtol, atol=atol, **call.options)
    assert found.dtype == exact.dtype
    no_pair = exact == oracle.NO_PAIR[call.options["semiring"]]
    assert_identical(found[no_pair], exact[no_pair])
    differs = found != exact
    found, exact = found[differs].astype(np.longdouble), exact[differs].astype(np.longdouble)
    assert (abs(found - exact) <= atol + np.where(rtol, rtol, 1e-300) * abs(exact)).all()


@pytest.mark.compiled
def test_a_tolerance_is_used(backend):
    a, b = workloads.workload(workloads.decay, (1500,))
    exact, loose = (backend.maxconvolve(a, b, method="pruned", rtol=rtol) for rtol in (0, 0.01))
    assert 0 < (1 - loose / exact).max() <= 0.01


def test_library_checker(backend, exact_method, data):
    problems = sorted((data / "min_plus").glob("*.in"))
    assert problems
    for problem in problems:
        n, _, *numbers = map(int, problem.read_text().split())
        found = backend.maxconvolve(
            np.array(numbers[:n]), np.array(numbers[n:]), semiring="min-plus", method=exact_method
        )
        assert found.tolist() == list(map(int, problem.with_suffix(".out").read_text().split()))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("mode", ["full", "same"])
@pytest.mark.parametrize("rows", [(8, 8), (9, 40), (33, 16), (47, 41)])
def test_wide_dense_matrices_have_no_gaps_at_their_edges(backend, rows, mode, dtype, rng):
    # Growth toward every edge puts the best pairs there.
    a, b = (rng.random((n, width)) for n, width in zip(rows, (210, 131), strict=True))
    a, b = ((x + np.linspace(-1, 1, len(x))[:, None] ** 2).astype(dtype) for x in (a, b))
    assert_identical(backend.maxconvolve(a, b, mode, method="direct"), oracle.maxconvolve(a, b, mode))
