"""Memory budgets, and the planner's account of them."""

from functools import partial

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import gpumaxconv as gmc
from benchmarks import workloads
from benchmarks.cases import traced
from gpumaxconv._core import machine as _machine
from gpumaxconv._core.problem import Call
from gpumaxconv._engine import memory
from gpumaxconv._engine.blocks import choose_blocks
from gpumaxconv._engine.planner import Plan
from tests import oracle
from tests.conftest import assert_identical
from tests.emulation.machine import machine
from tests.strategies import calls, flushes


@pytest.mark.parametrize("method", ["auto", "pruned"])
@given(call=calls(longest=(150, 14, 6, 3)), entries=st.integers(60, 300))
def test_blocks_equal_the_double_loop(backend, method, call, entries, monkeypatch):
    assume(not flushes(backend, call))

    def by_entries(frame, *_):
        return choose_blocks(
            frame, lambda block: 2 * (block.size + min(map(np.prod, block[:2]))), entries + 4
        )

    def in_blocks(call, solver, *_):
        return Plan(solver, 0, 1, by_entries(call.frame))

    monkeypatch.setattr("gpumaxconv._engine.planner._plan_with", in_blocks)
    monkeypatch.setattr(memory, "ALWAYS_FREE", 0)

    expected = oracle.argmaxconvolve(call.a, call.b, **call.options)
    assert_identical(backend.maxconvolve(call.a, call.b, method=method, **call.options), expected[0])
    found = backend.argmaxconvolve(call.a, call.b, method=method, **call.options)
    assert_identical(found.values, expected[0])
    assert_identical(found.indices, expected[1])


def test_blocks_keep_tolerances_and_bounds(backend):
    a, b = workloads.workload(workloads.decay, (900,))
    exact = oracle.maxconvolve(a, b)
    with gmc.config_context(max_memory=60_000):
        assert "blocks" in str(backend.explain(a, b, method="pruned"))
        np.testing.assert_allclose(backend.maxconvolve(a, b, method="pruned", rtol=1e-3), exact, rtol=1e-3)
        np.testing.assert_allclose(backend.maxconvolve(a, b, method="projection"), exact, rtol=0.0227)
        lower, upper = backend.maxconvolve_bounds(a, b)
    assert ((lower <= exact) & (exact <= upper)).all()


def test_hopeless_pairs_of_blocks_are_skipped(backend, monkeypatch):
    a, b = np.random.default_rng(0).random((2, 2000))
    b[[0, -1]] = 1e9  # Every output is won by one of b's ends.
    evaluated, load = [], Call.load
    monkeypatch.setattr(Call, "load", lambda job, on: evaluated.append(job.frame.pairs) or load(job, on))
    with gmc.config_context(max_memory=8000):
        found = backend.maxconvolve(-np.log(a), -np.log(b), semiring="min-plus", method="direct")
    assert_identical(found, oracle.maxconvolve(-np.log(a), -np.log(b), semiring="min-plus"))
    assert sum(evaluated) < a.size * b.size / 2


@pytest.mark.parametrize(
    ("method", "kernel", "dtype"),
    [
        ("direct", (5, 5), "uint8"),
        ("pruned", (70, 70), "float64"),
        ("pruned", (400, 400), "float32"),
        ("auto", "flat", "float64"),
        ("projection", (9, 9), "float64"),
    ],
)
def test_the_budget_is_kept(method, kernel, dtype, rng):
    a = (rng.random((900, 1000)) * 200).astype(dtype)
    b = np.ones((61, 61)) if kernel == "flat" else (rng.random(kernel) * 200).astype(dtype)
    budget, call = 6 << 20, partial(gmc.maxconvolve, mode="same", semiring="min-plus", method=method)

    def warm_up():
        with gmc.config_context(max_memory=None):
            call(a[:200, :200], b[:99, :99])
            call(a, b)

    with gmc.config_context(max_memory=budget, backend="numpy", workers=2):
        result, peak = traced(lambda: call(a, b), warm_up if method == "pruned" else None)
    assert peak - result.nbytes <= budget


def test_a_budget_too_small_for_any_block_is_refused(backend):
    with (
        gmc.config_context(max_memory=100),
        pytest.raises(MemoryError, match=r"at least .* raise max_memory"),
    ):
        backend.maxconvolve(np.arange(500.0), np.arange(500.0), semiring="min-plus")


@pytest.mark.parametrize("method", ["auto", "pruned", "projection"])
def test_host_arrays_stream_through_a_small_device(emulated, method, monkeypatch, rng):
    a, b = rng.random((250, 250)), rng.random((5, 5))
    monkeypatch.setattr(memory, "ALWAYS_FREE", 0)
    machine.capacity = machine.used + a.nbytes // 3
    with gmc.config_context(backend="cupy"):
        found = gmc.maxconvolve(a, b, method=method)
    np.testing.assert_allclose(found, oracle.maxconvolve(a, b), rtol=0.02 if method == "projection" else 0)
    assert machine.bytes_to_device > a.nbytes


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": "1000", "job/memory.current": "700", "job/memory.stat": "inactive_file 50"},
        ),
        ("4:memory:/", {"memory/memory.limit_in_bytes": "400", "memory/memory.usage_in_bytes": "50"}),
    ],
)
def test_container_limits_count(membership, files, tmp_path, monkeypatch):
    for name, text in {
        **files,
        "self/cgroup": membership,
        "meminfo": "MemAvailable: 9 kB",
        "memory.max": "max",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_machine, "PROC", tmp_path)
    monkeypatch.setattr(_machine, "CGROUP", tmp_path)
    assert _machine.free_memory() == 350


@pytest.mark.compiled
def test_explain(backend, rng):
    small, large = rng.random(100), rng.random(1 << 20)
    assert backend.explain(small, small).method == "direct"
    assert backend.explain(large, small[:9]).method == "direct"
    assert backend.explain(large, np.ones(1 << 18)).method == "running maximum"
    assert backend.explain(small, small, method="projection").method.startswith("Projection")
    plan = backend.explain(large, large)
    assert (plan.method, plan.pairs) == ("pruned", 1 << 40)
    assert plan.backend == ("numpy" if backend.name == "numpy" else "cupy")
    assert [line.split(":")[0] for line in str(plan).splitlines()] == [
        "method",
        "back end",
        "reason",
        "work",
        "memory",
    ]
