"""What `auto` makes of its look at the data."""

import math

import pytest

import gpumaxconv as gmc
from benchmarks import workloads
from gpumaxconv import _planner
from gpumaxconv._backends.protocol import Sight


@pytest.fixture(autouse=True)
def always_look(monkeypatch):
    monkeypatch.setattr(_planner, "_CLEAR_ADVANTAGE", math.inf)
    with gmc.config_context(backend="numpy", workers=2):
        yield


@pytest.mark.parametrize("semiring", ["max-times", "min-plus"])
@pytest.mark.parametrize("shape", [(200_000,), (400, 500)])
@pytest.mark.parametrize(
    ("family", "sight", "method"),
    [
        (workloads.uniform, Sight.SCATTERED, "pruned"),
        (workloads.gaussian, Sight.CLUSTERED, "pruned"),
        (workloads.sparse, Sight.SPARSE, "pruned"),
        (workloads.ramp, Sight.CROWDED, "direct"),
        (workloads.comb, Sight.CROWDED, "direct"),
    ],
)
def test_the_look_tells_the_families_apart(family, sight, method, shape, semiring):
    plan = gmc.explain(*workloads.workload(family, shape, semiring), semiring=semiring)
    assert sight.value in plan.reason
    assert plan.method == method


def test_sparse_vectors_stay_with_direct_for_longer_than_dense_ones():
    def shortest_searched(family):
        lengths = (int(4000 * 1.2**k) for k in range(30))
        return next(n for n in lengths if gmc.explain(*workloads.workload(family, (n,))).method == "pruned")

    assert shortest_searched(workloads.sparse) > 2 * shortest_searched(workloads.uniform)
