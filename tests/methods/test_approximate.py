"""The p-norm methods and the bounds."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from scipy import signal

import gpumaxconv as gmc
from benchmarks import workloads
from benchmarks.cases import traced
from gpumaxconv._backends.tables import contours
from gpumaxconv._cli.check import APPROXIMATION_TOLERANCE
from gpumaxconv._core.frame import make_frame
from gpumaxconv._methods.pnorm import descent, ladder, power_sums
from gpumaxconv._methods.pnorm.power_sums import PowerSums
from tests import oracle
from tests.conftest import assert_identical, configured_backend
from tests.strategies import ORDINARY, calls, flushes


def on_cpu(*args, **kwargs):
    with gmc.config_context(backend="numpy"):
        return gmc.maxconvolve(*args, **kwargs)


@pytest.fixture
def no_exact_finish(monkeypatch):
    """Or small inputs would be settled exactly after the first exponent."""
    monkeypatch.setattr(descent, "THIN_PAIRS", 0)


@given(call=calls(kinds=ORDINARY, longest=(60, 10, 5, 3)))
def test_never_nan_and_no_pair_is_exact(backend, approximation, call):
    exact = oracle.maxconvolve(call.a, call.b, **call.options)
    found = backend.maxconvolve(call.a, call.b, method=approximation, **call.options)
    assert (found.shape, found.dtype.kind) == (exact.shape, "f")
    a, b = (np.where(x == oracle.NO_PAIR[call.options["semiring"]], 0, 1) for x in (call.a, call.b))
    paired = oracle.maxconvolve(a, b, **{**call.options, "semiring": "max-times"}) > 0
    assert (found[~paired] == exact[~paired]).all()
    assert np.isfinite(found[paired]).all()


@pytest.mark.parametrize("least_cropped", [0, math.inf])
@pytest.mark.parametrize("thin_pairs", [0, 16])
@given(call=calls(longest=(60, 10, 5, 3)))
def test_bounds_enclose_the_exact_result(backend, thin_pairs, least_cropped, call, monkeypatch):
    monkeypatch.setattr(power_sums, "LEAST_CROPPED", least_cropped)
    assume(not flushes(backend, call))
    monkeypatch.setattr(descent, "THIN_PAIRS", thin_pairs)
    exact = oracle.maxconvolve(call.a, call.b, **call.options)
    lower, upper = (
        x.astype(np.longdouble) for x in backend.maxconvolve_bounds(call.a, call.b, **call.options)
    )
    assert ((lower <= exact) & (exact <= upper)).all()


@pytest.mark.parametrize("family", workloads.TYPICAL + workloads.HARD)
@pytest.mark.parametrize("semiring", ["max-times", "min-plus"])
def test_bounds_hold_on_each_family(backend, family, semiring):
    for shape in [(3000,)] if backend.is_slow else [(1 << 15,), (100, 130)]:
        a, b = workloads.workload(family, shape, semiring)
        exact, (lower, upper) = (
            on_cpu(a, b, semiring=semiring),
            backend.maxconvolve_bounds(a, b, semiring=semiring),
        )
        assert ((lower <= exact) & (exact <= upper)).all()
        assert_identical(lower == upper, exact == oracle.NO_PAIR[semiring])


def test_bounds_are_tight_on_uniform_input(backend):
    lower, upper = backend.maxconvolve_bounds(*workloads.workload(workloads.uniform, (64, 64)))
    assert np.median(upper / lower) < 1.002


@pytest.mark.parametrize("p", [0.5, 1, 2.5, 4])
@pytest.mark.parametrize("mode", oracle.MODES)
@pytest.mark.parametrize(
    "shapes", [((50,), (21,)), ((4, 6), (9, 13)), ((7, 6, 9), (2, 5, 4)), ((210, 190), (9, 8))]
)
def test_pnorm_is_the_formula(backend, p, mode, shapes, rng):
    a, b = (3 + 4 * rng.random(shape) for shape in shapes)
    expected = signal.convolve(a**p, b**p, mode, method="direct") ** (1 / p)
    np.testing.assert_allclose(backend.maxconvolve(a, b, mode, method=gmc.PNorm(p)), expected, rtol=1e-9)
    logs = backend.maxconvolve(-np.log(a), -np.log(b), mode, semiring="min-plus", method=gmc.PNorm(p))
    np.testing.assert_allclose(np.exp(-logs), expected, rtol=1e-9)


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("family", workloads.TYPICAL + workloads.HARD)
def test_piecewise_keeps_the_papers_error_bound(backend, family, affine, no_exact_finish):
    k, tau = 1024, ladder.PAPER_THRESHOLD
    a, b = workloads.workload(family, (k,))
    p_mode = math.log(k) / math.log(1 - 2 * math.log(k) / math.log(tau))
    bound = a.max() * b.max() * tau ** (1 / (2 * p_mode)) * (1 - k ** (-1 / p_mode))
    assert abs(backend.maxconvolve(a, b, method=gmc.Piecewise(affine=affine)) - on_cpu(a, b)).max() <= bound


def test_the_heuristic_is_the_papers():
    assert ladder.heuristic_p_max(512) == 8192


@pytest.mark.parametrize("order", [1, 2, 3])
def test_projection_is_exact_for_that_many_distinct_values(backend, order, rng):
    a, b = rng.choice([1.0, 0.8, 0.5][:order], 200), np.ones(40)
    exact = on_cpu(a, b, "valid")
    np.testing.assert_allclose(
        backend.maxconvolve(a, b, "valid", method=gmc.Projection(8, order, False)), exact, rtol=1e-6
    )
    if order > 1:
        assert (
            abs(backend.maxconvolve(a, b, "valid", method=gmc.Projection(8, order - 1, False)) - exact).min()
            > 1e-4
        )


@pytest.mark.parametrize("order", [2, 3, 8])
def test_projection_steps_down_where_there_are_too_few_values(backend, order):
    found = backend.maxconvolve(np.full(300, 2.0), np.full(200, 3.0), method=gmc.Projection(64, order, False))
    np.testing.assert_allclose(found, 6, rtol=1e-9)


def test_each_refinement_lowers_the_error(backend, no_exact_finish):
    a, b = workloads.workload(workloads.bimodal, (2000,))
    exact = on_cpu(a, b)

    def error(method):
        return abs(backend.maxconvolve(a, b, method=method) - exact).mean()

    assert error(gmc.PNorm(8)) > error(gmc.Piecewise(affine=False)) > error(gmc.Piecewise())
    assert (
        error(gmc.Projection(64, 1, False))
        > error(gmc.Projection(64, 2, False))
        > error(gmc.Projection(64, 4, False))
    )


@pytest.mark.parametrize(
    ("method", "limits"),
    [
        ("piecewise", (0.0173 * 1.15, 0.0511 * 1.15)),
        ("projection", (0.0141, 0.0227)),
        (gmc.Projection(64), (0.0667, 0.067)),
    ],
)
def test_the_papers_matrix_experiment(method, limits):
    errors = []
    for seed in range(5):
        a, b = np.random.default_rng(seed).random((2, 256, 256))
        exact = gmc.maxconvolve(a, b)
        error = abs(gmc.maxconvolve(a, b, method=method) - exact)
        errors.append((error.max(), (error / exact).max()))
    assert (np.median(errors, axis=0) <= limits).all()


@pytest.mark.parametrize("method", ["piecewise", "projection"])
def test_ones_then_zeros(backend, method):
    half = 1 << (11 if backend.is_slow else 17)
    a = np.repeat([1.0, 0.0], half)
    found = backend.maxconvolve(a, a, method=method)
    assert not found[2 * half - 1 :].any()
    np.testing.assert_allclose(found[: 2 * half - 1], 1, rtol=1e-9)


@pytest.mark.parametrize("method", ["piecewise", "projection"])
def test_exponents_extend_downward_to_reach_deep_outputs(backend, method, no_exact_finish):
    a = -np.abs(np.arange(-300.0, 300.0)) * 1e4
    found = backend.maxconvolve(a, a, semiring="max-plus", method=method)
    np.testing.assert_allclose(found, on_cpu(a, a, semiring="max-plus"), rtol=0.4, atol=1)


def test_batch_items_are_scaled_on_their_own(backend, approximation, rng):
    a, b = rng.random((3, 200)) ** [[1], [9], [1]] * [[1e-100], [1e100], [0]], rng.random(150)
    found = backend.maxconvolve(a, b, axes=-1, method=approximation)
    for row, item in zip(found, a, strict=True):
        np.testing.assert_allclose(row, backend.maxconvolve(item, b, method=approximation), rtol=1e-3)


@pytest.mark.parametrize("family", [workloads.uniform, workloads.bimodal, workloads.sparse])
def test_back_ends_agree(backend, approximation, family):
    a, b = workloads.workload(family, (30, 45))
    expected = on_cpu(a, b, method=approximation)
    error = abs(backend.maxconvolve(a, b, method=approximation) - expected) / expected.max()
    assert error.max() <= APPROXIMATION_TOLERANCE
    assert np.median(error) <= 1e-5


@pytest.mark.parametrize("shape", [(100,), (3000,), (70001,), (90, 131), (9, 20, 14)])
@pytest.mark.parametrize("fill", [0.0, 1e-3, 0.5, 1.0])
def test_fft_noise_stays_well_within_its_allowance(backend, shape, fill, rng):
    """Sums of zeros and ones are whole numbers, so the error is known."""
    frame, masks = make_frame(shape, shape, "full", None), rng.random((2, 1, math.prod(shape))) < fill
    masks[:, 0, math.prod(shape) // 3] = True
    chosen = configured_backend()
    logs = [backend.put(np.where(mask, 0.0, -np.inf)) for mask in masks]
    sums = backend.xp.empty((1, frame.size), "float64")
    allowance = PowerSums(logs, frame, chosen).compute(1.0, sums)
    sums = backend.get(sums)
    assert abs(sums - sums.round()).max() <= backend.get(allowance)[0] * 5 / contours.NOISE_MARGIN


@pytest.mark.parametrize("mode", oracle.MODES)
@pytest.mark.parametrize("shapes", [((9000,), (2500,)), ((90, 120), (70, 50))])
def test_cropped_sums_are_within_the_allowance_of_the_true_ones(backend, shapes, mode, monkeypatch):
    chosen, lengths = configured_backend(), []
    transform = chosen.transform
    monkeypatch.setattr(chosen, "transform", lambda shape, n: lengths.append(n) or transform(shape, n))
    a, b = (workloads.make(workloads.bimodal, shape, seed) for seed, shape in enumerate(shapes))
    a, b, frame = a / a.max(), b / b.max(), make_frame(*shapes, mode, None)
    sums = PowerSums([backend.put(np.log(x).reshape(1, -1)) for x in (a, b)], frame, chosen)
    for exponent in 4096.0, 300.0, 100.0, 33.0, 2.0:
        found = backend.xp.full((1, frame.size), np.nan)
        allowance = backend.get(sums.compute(exponent, found))[0]
        expected = signal.fftconvolve(*(x.astype(np.longdouble) ** exponent for x in (a, b)), mode).ravel()
        assert (abs(backend.get(found)[0] - expected) <= allowance + contours.POWER_ERROR * expected).all()
    assert min(lengths) < lengths[-1] / 2


@pytest.mark.parametrize("depth", [30, 1e7])
def test_an_approximate_viterbi_step_is_near_the_exact_one(backend, depth, rng):
    """At the greater depth, a ladder that may not wait ends before most outputs are stable."""
    prior, transition = -depth * rng.random((2, 201)) - depth * np.linspace(0, 1, 201)
    found = backend.max_marginals(prior, np.zeros((3, 2, 201)), transition, log=True, method="projection")
    exact = on_cpu(prior, transition, "same", semiring="max-plus")
    assert abs(found[:, 1] - exact).max() <= 0.1 * depth


@pytest.mark.parametrize("method", [gmc.Projection(2**16), gmc.Piecewise(2**16)])
@pytest.mark.parametrize("shape", [(1 << 16,), (256, 256)])
def test_peak_memory_is_twelve_padded_arrays_at_most(method, shape):
    a, b = workloads.workload(workloads.bimodal, shape)
    on_cpu(a, b, method=method)
    _, peak = traced(lambda: on_cpu(a, b, method=method))
    assert peak <= 12 * a.nbytes * 2**a.ndim
