"""The experiments of Pfeuffer and Serang, rerun."""

from functools import partial

import numpy as np
import pytest
from scipy import optimize, signal

import gpumaxconv as gmc
from benchmarks import baselines
from benchmarks.cases import sampled, spot_check
from benchmarks.workloads import bimodal, uniform, workload
from gpumaxconv._backends.tables.contours import EPS, NOISE_MARGIN, STABLE_MARGIN
from gpumaxconv._cli.demo import PAPER
from gpumaxconv._methods.pnorm import descent


@pytest.fixture
def no_exact_finish(monkeypatch):
    """The paper's figures are about the estimates themselves."""
    monkeypatch.setattr(descent, "THIN_PAIRS", 0)


@pytest.mark.parametrize("power", sampled(range(6, 13), 4))
def test_runtimes(bench, power):
    a, b = workload(uniform, (1 << power,))
    calls = {
        "naive, Python": partial(baselines.naive, a, b),
        "naive, NumPy": partial(baselines.vectorised_naive, a, b),
        "Bussieck, Numba": partial(baselines.bussieck, a, b),
        "piecewise": partial(gmc.maxconvolve, a, b, method="piecewise"),
        "projection, p_max 64": partial(gmc.maxconvolve, a, b, method=gmc.Projection(64)),
        "`auto`, exact": partial(gmc.maxconvolve, a, b),
    }
    for name, call in calls.items():
        spot_check(call(), a, b, atol=0.07 if name.startswith("p") else 0)
    best = bench.race(calls["`auto`, exact"], **calls)
    for name in calls:
        bench.row("paper runtimes", {"method": name, f"2^{power}": 1e3 * best[name]})


@pytest.mark.parametrize(("label", "method", "paper"), PAPER[2:])
def test_matrix_errors(bench, label, method, paper):
    def errors(seed):
        a, b = np.random.default_rng(seed).random((2, 256, 256))
        exact = gmc.maxconvolve(a, b)
        error = abs(gmc.maxconvolve(a, b, method=method) - exact)
        return error.max(), (error / exact).max()

    found = np.median(bench.once(lambda: [errors(seed) for seed in range(5)]), axis=0)
    columns = {"absolute": found[0], "the paper's": paper[1], "relative": found[1], "the paper's ": paper[2]}
    bench.row("paper errors", {"method": label, **columns})
    most = 1.15 if label == "piecewise" else 1
    bench.target(f"256 x 256 errors over the paper's, {label}", (found / paper[1:]).max(), at_most=most)


def t_of(values):
    """The order-2 estimate of the maximum of a 1 and these values, along the last axis."""
    s1, s2, s3, s4 = (1 + (values**p).sum(axis=-1) for p in (1, 2, 3, 4))
    gamma2, gamma1, gamma0 = s1 * s3 - s2**2, s2 * s3 - s1 * s4, s2 * s4 - s3**2
    safe = gamma2 > 1e-7 * s1 * s3
    return np.where(
        safe, (np.sqrt(abs(gamma1**2 - 4 * gamma2 * gamma0)) - gamma1) / (2 * np.where(safe, gamma2, 1)), 1
    )


def test_least_t(bench):
    def least(length):
        options = {"seed": 0, "tol": 1e-8, "popsize": 40, "vectorized": True, "updating": "deferred"}
        return optimize.differential_evolution(lambda x: t_of(x.T), [(0, 1)] * (length - 1), **options).fun

    published = {3: 0.935537, 4: 0.902161, 5: 0.895671, 6: 0.880487, 7: 0.85343}
    for length, found in zip(published, bench.once(lambda: list(map(least, published))), strict=True):
        bench.row(
            "least t",
            {"length": length, "least t found": f"{found:.6f}", "the paper's": str(published[length])},
        )


def test_sampled_t(bench, quick):
    rng, samples = np.random.default_rng(0), 1000 if quick else 100_000
    published = {
        4: ("0.9022 to 1.0000", "0.9022"),
        64: ("0.7494 to 0.9248", "0.7546"),
        1024: ("0.8186 to 0.8680", "0.7170"),
    }

    def measure():
        for length, paper in published.items():
            free = np.concatenate([t_of(rng.random((1000, length - 1))) for _ in range(samples // 1000)])
            shaped = min(
                t_of(rng.random((1000, 2)).repeat([1, length - 2], axis=1)).min()
                for _ in range(samples // 1000)
            )
            columns = {"uniform": f"{free.min():.4f} to {free.max():.4f}", "the paper's": paper[0]}
            bench.row(
                "sampled t",
                {
                    "length": length,
                    **columns,
                    "least for (1, a, b, ..., b)": f"{shaped:.4f}",
                    "the paper's ": paper[1],
                },
            )
        for many in 1, 100:
            values = np.repeat([0.4, 0.1], [100 * many, 900 * many])
            bench.row(
                "small t",
                {"vector": f"one 1, {100 * many} of 0.4, {900 * many} of 0.1", "t": float(t_of(values))},
            )

    bench.once(measure)


def test_stability_threshold(bench):
    def points(length):
        a, b = (x / x.max() for x in workload(uniform, (length,)))
        exact, sums, errors = gmc.maxconvolve(a, b), [], []
        keep = np.r_[:200, -200:0, np.linspace(200, 2 * length - 202, 100).astype(int)]
        for p in 2.0 ** np.arange(10):
            found = abs(signal.fftconvolve(a**p, b**p))[keep]
            sums.append([found, found / (EPS * np.linalg.norm(a**p) * np.linalg.norm(b**p))])
            errors.append(abs(found ** (1 / p) / exact[keep] - 1))
        return [length, *np.hstack(sums).tolist(), np.hstack(errors).tolist()]

    bench.record["series"]["stability"] = bench.once(
        lambda: [points(length) for length in (1 << 10, 1 << 18)]
    )


def test_contours(bench, no_exact_finish):
    a, b = (x / x.max() for x in workload(bimodal, (1024,)))
    exact, exponents = gmc.maxconvolve(a, b), np.zeros(2047)
    for p in 2.0 ** np.arange(-2, 14):
        threshold = STABLE_MARGIN * NOISE_MARGIN * EPS * np.linalg.norm(a**p) * np.linalg.norm(b**p)
        exponents[signal.fftconvolve(a**p, b**p) >= threshold] = p
    found = bench.once(
        lambda: [gmc.maxconvolve(a, b, method=gmc.Piecewise(affine=flag)) for flag in (False, True)]
    )
    bench.record["series"]["contours"] = np.array([exact, exponents, *found]).tolist()


def test_beta_vectors(bench, quick, no_exact_finish):
    def errors(parameters, length):
        vectors = np.random.default_rng(0).beta(*parameters, (256 if quick else 4096, length))
        # The first output's pairs are the vector. The 1 beside it keeps it from being rescaled.
        padded = np.c_[vectors, np.ones(len(vectors))]
        methods = (
            gmc.Piecewise(affine=False),
            gmc.Piecewise(64, affine=False),
            gmc.Projection(64, affine=False),
        )
        found = [
            gmc.maxconvolve(padded, np.ones(length), "valid", axes=1, method=method)[:, 0]
            for method in methods
        ]
        return [parameters, length, *(np.array(found) / vectors.max(axis=1) - 1).tolist()]

    settings = [
        (parameters, length) for length in (16, 256) for parameters in ((0.5, 0.5), (1, 1), (10, 0.25))
    ]
    bench.record["series"]["beta"] = bench.once(lambda: [errors(*setting) for setting in settings])
