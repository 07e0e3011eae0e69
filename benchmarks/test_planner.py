"""How often `auto` is much slower than the best exact method."""

from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks.cases import sampled, shape_name, spot_check
from benchmarks.workloads import HARD, TYPICAL, make

SMALL = [
    ((64,), (64,)),
    ((1000,), (1000,)),
    ((4096,), (4096,)),
    ((32, 32), (32, 32)),
    ((10, 10, 10), (10, 10, 10)),
]
LARGER = [
    ((10000,), (10000,)),
    ((20000,), (20000,)),
    ((50000,), (50000,)),
    ((1 << 18,), (500,)),
    ((1 << 18,), (3000,)),
    ((1 << 18,), (12000,)),
    ((100, 100), (100, 100)),
    ((200, 200), (200, 200)),
    ((512, 512), (15, 15)),
    ((512, 512), (64, 64)),
    ((400, 400), (128, 128)),
    ((24, 24, 24), (24, 24, 24)),
    ((36, 36, 36), (36, 36, 36)),
    ((80, 80, 80), (9, 9, 9)),
]


@pytest.mark.parametrize(
    ("shapes", "family"), sampled([(s, f) for s in SMALL + LARGER for f in TYPICAL + HARD], 23)
)
def test_regret(bench, shapes, family):
    a, b = make(family, shapes[0], 1), make(family, shapes[1], 2)
    calls = {method: partial(gmc.maxconvolve, a, b, method=method) for method in ("auto", "direct", "pruned")}
    spot_check(expected := calls["direct"](), a, b)
    for call in calls.values():
        np.testing.assert_array_equal(call(), expected)
    # A short call is repeated, or it would mostly measure what the call before left in the caches.
    repeats = 20 if shapes in SMALL else 1
    runs = {name: lambda call=call: [call() for _ in range(repeats)] for name, call in calls.items()}
    best = {name: total / repeats for name, total in bench.race(runs.pop("auto"), rounds=3, **runs).items()}
    regret = best["ours"] / min(best["direct"], best["pruned"])
    label = "Cases where `auto` takes over 1.25 times the best exact method, %"
    bench.target(label, 100 * (regret > 1.25), at_most=5, over="mean")
    if shapes in SMALL:
        bench.target("Small inputs: `auto` over `direct`", best["ours"] / best["direct"], at_most=1.25)
    if regret > 1.25:
        times = {
            f"`{name}`, ms": 1e3 * best[key]
            for name, key in (("auto", "ours"), ("direct",) * 2, ("pruned",) * 2)
        }
        bench.row(
            "regret", {"family": family.__name__, "shapes": ", ".join(map(shape_name, shapes)), **times}
        )
