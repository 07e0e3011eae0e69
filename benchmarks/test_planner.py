"""How often `auto` is much slower than the best exact method."""

from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks.cases import sampled, shape_name, spot_check
from benchmarks.workloads import HARD, TYPICAL, make
from gpumaxconv._cli.timing import seconds_of

SMALL = [
    ((64,), (64,)),
    ((1000,), (1000,)),
    ((4096,), (4096,)),
    ((32, 32), (32, 32)),
    ((10, 10, 10), (10, 10, 10)),
]
# None of these was among the shapes that the planner's constants were fitted to.
LARGER = [
    ((11000,), (9000,)),
    ((20000,), (20000,)),
    ((50000,), (43000,)),
    ((200000,), (500,)),
    ((200000,), (2500,)),
    ((300000,), (9000,)),
    ((90, 120), (110, 80)),
    ((200, 200), (200, 200)),
    ((512, 512), (15, 15)),
    ((450, 600), (55, 70)),
    ((350, 380), (120, 110)),
    ((20, 26, 28), (27, 22, 21)),
    ((40, 33, 35), (31, 38, 34)),
    ((70, 80, 75), (9, 11, 9)),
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
    # A short call is repeated, or it would mostly measure what the call before left in the caches,
    # and the pages that it gave back to the system.
    repeats = 20 if shapes in SMALL else 4 if seconds_of(calls["direct"]) < 0.015 else 1
    runs = {name: lambda call=call: [call() for _ in range(repeats)] for name, call in calls.items()}
    best = {name: total / repeats for name, total in bench.race(runs.pop("auto"), rounds=2, **runs).items()}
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
