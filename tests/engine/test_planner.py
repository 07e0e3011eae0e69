"""What `auto` makes of a sample of the data."""

import math

import pytest

import gpumaxconv as gmc
from benchmarks import workloads
from gpumaxconv._backends.protocol import Pattern
from gpumaxconv._methods import choose


@pytest.fixture(autouse=True)
def always_sample(monkeypatch):
    monkeypatch.setattr(choose, "CLEAR_ADVANTAGE", math.inf)
    monkeypatch.setattr(choose, "REDUCTIONS", ())
    with gmc.config_context(backend="numpy", workers=2):
        yield


@pytest.mark.parametrize("semiring", ["max-times", "min-plus"])
@pytest.mark.parametrize("shape", [(200_000,), (400, 500)])
@pytest.mark.parametrize(
    ("family", "pattern", "method"),
    [
        (workloads.uniform, Pattern.SCATTERED, "pruned"),
        (workloads.gaussian, Pattern.CLUSTERED, "pruned"),
        (workloads.sparse, Pattern.SPARSE, "pruned"),
        (workloads.ramp, Pattern.CROWDED, "direct"),
        (workloads.comb, Pattern.CROWDED, "direct"),
    ],
)
def test_a_sample_tells_the_families_apart(family, pattern, method, shape, semiring):
    plan = gmc.explain(*workloads.workload(family, shape, semiring), semiring=semiring)
    assert pattern.value in plan.reason
    assert plan.method == method


def test_sparse_vectors_stay_with_direct_for_longer_than_dense_ones():
    def shortest_searched(family):
        lengths = (int(4000 * 1.2**k) for k in range(30))
        return next(n for n in lengths if gmc.explain(*workloads.workload(family, (n,))).method == "pruned")

    assert shortest_searched(workloads.sparse) > 2 * shortest_searched(workloads.uniform)
