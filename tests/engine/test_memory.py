"""The measured peak stays within the budget, and within what `explain` says, for any number of workers."""

import gc
import weakref
from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks import structured, workloads
from benchmarks.cases import traced
from gpumaxconv._backends.cpu import pool
from tests.conftest import assert_identical


def draw(seed):
    rng = np.random.default_rng(seed)
    rank = int(rng.integers(1, 4))
    a_shape = tuple(rng.integers(*[(9000, 90000), (60, 330), (12, 45)][rank - 1], rank).tolist())
    b_shape = tuple(max(1, int(length * rng.choice([0.02, 0.2, 0.6]))) for length in a_shape)
    family = rng.choice(
        [workloads.uniform, workloads.terrain, workloads.sparse, workloads.decay, workloads.comb]
    )
    a, b = (
        workloads.make(family, shape, k).astype(["float64", "float32"][seed % 2])
        for k, shape in enumerate((a_shape, b_shape))
    )
    b = (b > 0.5).astype(b.dtype) if rng.random() < 0.15 else b
    options = {
        "mode": str(rng.choice(["full", "same", "valid"])),
        "semiring": str(rng.choice(["max-times", "min-plus"])),
    }
    method = str(rng.choice(["auto", "auto", "direct", "pruned", "projection"]))
    return a, b, {**options, "method": method}, [None, 1 << 20, 4 << 20][rng.integers(3)]


def check(a, b, options, budget, workers):
    with gmc.config_context(max_memory=budget, workers=workers, backend="numpy"):
        result, peak = traced(partial(gmc.maxconvolve, a, b, **options))
        plan = gmc.explain(a, b, **options)
    assert peak - result.nbytes <= plan.memory <= (budget or np.inf), plan
    return result


@pytest.mark.parametrize("workers", [1, 2, 64])
@pytest.mark.parametrize("seed", range(12))
def test_random_calls(seed, workers):
    check(*draw(seed), workers)


@pytest.mark.parametrize(("workers", "budget"), [(2, None), (64, None), (64, 4 << 20)])
def test_items_that_are_searched_side_by_side(workers, budget, rng):
    a, b = rng.random((2, 5, 6000))
    found = check(a, b, {"axes": -1, "method": "pruned"}, budget, workers)
    assert_identical(found, gmc.maxconvolve(a, b, axes=-1, method="direct"))


@pytest.mark.parametrize("name", ["prices in fives", "comb"])
def test_a_search_by_phase(name):
    a, b, semiring = structured.PAIRS["lattice"][name](1 << 16)
    check(a, b, {"semiring": semiring}, None, 2)


@pytest.mark.parametrize("workers", [64, 10**6])
def test_threads_do_not_each_get_a_whole_result(workers, rng):
    a, b = rng.random((512, 512)), rng.random((15, 15))
    assert_identical(check(a, b, {"mode": "same"}, 16 << 20, workers), gmc.maxconvolve(a, b, "same"))
    check(a, b, {"mode": "same"}, None, workers)


def test_a_tasks_arrays_do_not_outlive_it_in_a_thread_that_is_slow_to_wake(monkeypatch):
    waiting = []
    monkeypatch.setattr(pool, "_start", lambda work, _: waiting.append(work) or [])
    array = np.ones(9)
    alive = weakref.ref(array)
    with gmc.config_context(workers=2):
        pool.run_tasks(lambda *_, own=array: own.sum(), 4, 0.01)
    del array
    gc.collect()
    assert (len(waiting), alive()) == (1, None)
