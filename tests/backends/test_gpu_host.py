"""The host side of the CuPy back end, watched through the stand-in."""

import gc
import importlib.abc
import sys

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks import workloads
from gpumaxconv._backends import selection
from tests import oracle
from tests.conftest import assert_identical, limit_launches
from tests.emulation import stand_in
from tests.emulation.machine import machine

A, B = np.random.default_rng(0).random((2, 600))


@pytest.fixture
def any_job_repays_a_transfer(monkeypatch):
    monkeypatch.setattr("gpumaxconv._engine.placement.CLEAR_WIN", 0)
    monkeypatch.setattr("gpumaxconv._engine.run.TINY_PAIRS", 0)
    with gmc.config_context(backend="auto"):
        yield


@pytest.fixture
def always_search(emulated, monkeypatch):
    monkeypatch.setattr(selection.require_gpu(), "direct_seconds", lambda *_: 9.0)
    monkeypatch.setattr("gpumaxconv._methods.choose.REDUCTIONS", ())
    monkeypatch.setattr("gpumaxconv._methods.choose.CLEAR_ADVANTAGE", 0)


def test_results_live_where_the_input_does(emulated):
    for setting in "auto", "numpy", "cupy":
        with gmc.config_context(backend=setting):
            assert type(gmc.maxconvolve(A, B)) is np.ndarray
            found = gmc.maxconvolve(A.tolist(), emulated.asarray(B))
        assert_identical(found.get(), oracle.maxconvolve(A, B))


def test_work_happens_on_the_arrays_device(emulated):
    with emulated.cuda.Device(1):
        a = emulated.asarray(A[:9])
    results = [gmc.maxconvolve(a, B, method=method) for method in ("direct", "pruned", "projection")]
    results += [
        gmc.maxdeconvolve(B, a),
        *gmc.viterbi(a, A[None, :9], [1]),
        gmc.ConvolutionTree([a, B]).assignment(3),
    ]
    assert {result.device.id for result in results} == {1}
    with pytest.raises(ValueError, match="a is on GPU 1 and b is on GPU 0"):
        gmc.maxconvolve(a, emulated.asarray(B))


def _fail(*_, **__):
    raise RuntimeError("no kernel image")


class BrokenImport(importlib.abc.MetaPathFinder):
    def find_spec(self, name, *_):
        if name == "cupy":
            raise ImportError("libcudart is missing")


@pytest.mark.parametrize(
    "fault", ["not installed", "libcudart is missing", "no kernel image", "CUDA_VISIBLE_DEVICES"]
)
def test_no_gpu_is_no_warning(fault, any_job_repays_a_transfer, monkeypatch, capsys):
    cupy = stand_in.make_module()
    cupy.cuda.runtime.getDeviceCount = _fail if fault == "no kernel image" else lambda: 0
    with stand_in.installed(None if fault == "not installed" else cupy):
        if fault == "libcudart is missing":
            del sys.modules["cupy"]
            monkeypatch.setattr(sys, "meta_path", [BrokenImport(), *sys.meta_path])
        assert_identical(gmc.maxconvolve(A, B), oracle.maxconvolve(A, B))
        with gmc.config_context(backend="cupy"), pytest.raises(RuntimeError, match=fault):
            gmc.maxconvolve(A, B)
        gmc.show_config()
    assert fault in capsys.readouterr().out


@pytest.mark.parametrize("fault", ["no kernel image", "test kernel disagrees", "test FFT disagrees"])
def test_a_faulty_gpu_warns_once(emulated, fault, any_job_repays_a_transfer, monkeypatch):
    broken = {
        "no kernel image": ("tests.emulation.kernels.RawModule.get_function", _fail),
        "test kernel disagrees": ("tests.emulation.kernels.RawKernel.__call__", lambda *_, **__: None),
        "test FFT disagrees": ("tests.emulation.stand_in.Plan1d.fft", lambda *_: None),
    }
    monkeypatch.setattr(*broken[fault])
    selection.forget_gpu()
    with pytest.warns(RuntimeWarning, match=fault):
        gmc.maxconvolve(A, B)
    assert_identical(gmc.maxconvolve(A, B), oracle.maxconvolve(A, B))


@pytest.mark.parametrize(("method", "spare"), [("direct", 6000), ("projection", 80_000)])
def test_running_out_of_device_memory_warns_once(emulated, method, spare, any_job_repays_a_transfer):
    machine.capacity, machine.reported_capacity = machine.used + spare, 1 << 32
    with pytest.warns(RuntimeWarning, match="out of memory"):
        gmc.maxconvolve(A, B, method=method)
    np.testing.assert_allclose(gmc.maxconvolve(A, B, method=method), oracle.maxconvolve(A, B), rtol=0.02)
    with gmc.config_context(backend="cupy"), pytest.raises(MemoryError):
        gmc.maxconvolve(A, B, method=method)


@pytest.mark.parametrize(
    ("method", "most"), [("direct", 2), ("pruned", 2), ("piecewise", 20), ("projection", 20)]
)
def test_the_host_neither_waits_nor_reads_more_for_larger_input(emulated, method, most):
    for size in 200, 6000:
        a, b = map(emulated.asarray, workloads.workload(workloads.uniform, (size,)))
        machine.reset()
        gmc.maxconvolve(a, b, method=method)
        assert machine.synchronisations <= most
        assert machine.bytes_to_host < 200


@pytest.mark.parametrize("trellis_pairs", [1e9, -1])
def test_viterbi_does_not_wait_at_each_step(emulated, method, trellis_pairs, always_search, monkeypatch, rng):
    gpu, waits = selection.require_gpu(), []
    monkeypatch.setattr(gpu, "costs", gpu.costs._replace(trellis_pairs=trellis_pairs))
    for steps in 3, 12:
        model = [emulated.asarray(rng.random(shape)) for shape in (70, (steps, 70), 21)]
        machine.reset()
        gmc.viterbi(*model, method=method)
        waits.append(machine.synchronisations)
    assert waits[0] == waits[1]


def test_the_search_hands_over_only_where_it_must(emulated, always_search):
    for family, last_kernel in (workloads.gaussian, "search"), (workloads.comb, "direct"):
        a, b = workloads.workload(family, (5000,))
        assert_identical(gmc.maxconvolve(emulated.asarray(a), b).get(), oracle.maxconvolve(a, b))
        assert machine.launches[-1][0].startswith(last_kernel)


def test_long_jobs_are_split_into_launches(emulated, monkeypatch, rng):
    limit_launches(2000, monkeypatch)
    a, model = rng.random(9000), (rng.random(9), rng.random((30, 9)), rng.random(5))
    calls = {
        "direct": lambda: gmc.maxconvolve(a, B, method="direct"),
        "small_items": lambda: gmc.maxconvolve(a.reshape(-1, 3), a.reshape(-1, 3), axes=1),
        "points": lambda: gmc.maxconvolve(a.reshape(3, -1), a.reshape(3, -1), "valid", axes=0),
        "stencil": lambda: gmc.maxconvolve(a.reshape(-1, 45), a[:9].reshape(3, 3)),
        "filter_tiles": lambda: gmc.ndimage.grey_dilation(a, size=5),
        "window_taps": lambda: gmc.ndimage.grey_dilation(a, structure=a[:5]),
        "spread": lambda: gmc.ndimage.binary_propagation(np.arange(200) == 0),
        "search": lambda: gmc.maxconvolve(a, B[:80], method="pruned"),
        "advance": lambda: gmc.viterbi(*model).path,
    }
    for kernel, call in calls.items():
        with gmc.config_context(backend="numpy"):
            expected = call()
        machine.reset()
        with gmc.config_context(backend="cupy"):
            assert_identical(call(), expected)
        assert sum(name.startswith(kernel) for name, _, _ in machine.launches) > 1


@pytest.mark.parametrize("shapes", [(40000, 39998), (40000, 3), (3000, 2000)])
def test_the_device_is_filled(emulated, shapes, rng):
    gmc.maxconvolve(*(emulated.asarray(rng.random(n)) for n in shapes), "valid", method="direct")
    (check, _, _), (_, grid, _) = machine.launches
    assert check == "extremes"
    assert np.prod(grid) >= 2 * emulated.cuda.Device().attributes["MultiProcessorCount"]


def test_new_shapes_compile_nothing_and_leave_nothing_behind(emulated, rng):
    gc.collect()
    before = machine.used
    for length in range(100, 150):
        for method in "direct", "projection":
            gmc.maxconvolve(emulated.asarray(rng.random(length)), B, method=method)
    assert len(machine.compilations) == len(set(machine.compilations))
    gc.collect()
    assert machine.used == before
