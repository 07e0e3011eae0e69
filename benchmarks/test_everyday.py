"""The exact default on everyday input, which no family of `workloads` stands for."""

from functools import partial

import numpy as np
from scipy import signal

import gpumaxconv as gmc
from benchmarks.cases import spot_check
from benchmarks.everyday import draw
from gpumaxconv._cli.timing import seconds_of

_ROUNDS = 3
_COMPARED_WITH_DIRECT = 8  # The slowest draws. No other can come near it.


def _best(*calls, rounds=_ROUNDS):
    return np.min([[seconds_of(call) for call in calls] for _ in range(rounds)], axis=0)


def _units(a, b):
    spot_check(gmc.maxconvolve(a, b), a, b)
    ours, unit = _best(
        partial(gmc.maxconvolve, a, b), partial(signal.fftconvolve, a.astype(float), b.astype(float))
    )
    return ours / unit


def test_draws(bench, quick):
    units = bench.once(lambda: np.array([_units(*draw(seed)[1:]) for seed in range(12 if quick else 120)]))
    figures = {
        "geometric mean": (np.exp(np.log(units).mean()), 2.5),
        "95th percentile": (np.quantile(units, 0.95), 8),
        "worst": (units.max(), 20),
    }
    bench.row("everyday", {"draws": len(units), **{name: value for name, (value, _) in figures.items()}})
    for name, (value, most) in figures.items():
        bench.target(f"Everyday input, in units: {name}", value, at_most=most)
    for seed in np.argsort(units)[-1 if quick else -_COMPARED_WITH_DIRECT :].tolist():
        call = partial(gmc.maxconvolve, *draw(seed)[1:])
        ours, direct = _best(call, partial(call, method="direct"), rounds=2)
        bench.target("Everyday input: `auto` over `direct`", ours / direct, at_most=1.25)


def test_two_unrelated_periods(bench):
    steps = np.arange(1 << 18)
    units = bench.once(lambda: _units(2 + np.sin(steps / 7.3), 2 + np.sin(steps / 11.9)))
    bench.target("Two unrelated periods, in units", units, at_most=15)
