"""Bounds on the search's work for everyday input, in pairs and bounds per output. No time is measured."""

from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks import counts, everyday
from gpumaxconv._backends import selection

# Half again what the draws take. A cliff takes several thousand.
MOST_ON_AVERAGE, MOST_FOR_ANY = 300, 1500


def _work_per_output(a, b):
    outputs = np.prod(np.add(a.shape, b.shape) - 1)
    with gmc.config_context(backend="numpy"):
        return counts.work(selection.cpu(), partial(gmc.maxconvolve, a, b, method="pruned")) / outputs


def test_no_draw_falls_off_a_cliff():
    work = {name: _work_per_output(a, b) for name, a, b in map(everyday.draw, range(40))}
    assert {name: count for name, count in work.items() if count > MOST_FOR_ANY} == {}
    assert np.exp(np.log(list(work.values())).mean()) <= MOST_ON_AVERAGE


@pytest.mark.usefixtures("emulated")
@pytest.mark.parametrize("law", ["crowded at the top", "a classifier's output", "30 % noise"])
@pytest.mark.parametrize("envelope", ["decay", "power law"])
def test_the_gpu_does_about_as_little_as_the_cpu(law, envelope, rng):
    x = np.linspace(0, 1, 1 << 14)
    a, b = (everyday.LAWS[law](x.shape, rng) * everyday.ENVELOPES[envelope](x, rng) for _ in range(2))
    on_cpu, on_gpu = counts.search_work(a, b)
    assert on_gpu <= 3 * on_cpu


@pytest.mark.parametrize(
    ("first", "second", "is_folded"),
    [(7.3, 7.3, True), (40, 40, True), (7.3, 11.9, False), (3.1, 5.7, False)],
)
def test_waves_are_folded_by_phase_only_if_they_are_alike(first, second, is_folded):
    steps = np.arange(1 << 18)
    with gmc.config_context(backend="numpy"):
        reason = gmc.explain(2 + np.sin(steps / first), 2 + np.sin(steps / second)).reason
    assert ("repeat every" in reason) == is_folded
    if is_folded:
        waves = int(reason.split("repeat every ")[1].split()[0]) / (2 * np.pi * first)
        assert abs(waves - round(waves)) < 0.01


@pytest.mark.parametrize(("first", "second"), [(7.3, 11.9), (np.e, np.pi), (100, 171)])
def test_unlike_waves_are_listed(first, second):
    steps = np.arange(1 << 17)
    a, b = 2 + np.sin(steps / first), 2 + np.sin(steps / second)
    a[5000:5100], b[::9973] = 0, 1e-300
    assert _work_per_output(a, b) < 100
    with gmc.config_context(backend="numpy"):
        searched, direct = (gmc.argmaxconvolve(a, b, "same", method=x) for x in ("pruned", "direct"))
    np.testing.assert_array_equal(searched, direct)
