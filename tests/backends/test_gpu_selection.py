"""When host arrays go to the GPU, and what happens when it lets them down."""

import copy
import pickle

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks import workloads
from benchmarks.counts import emulated_card
from gpumaxconv._backends import selection
from gpumaxconv._backends.cuda.backend import MOST_PINNED_BYTES
from gpumaxconv._engine import memory
from tests import oracle
from tests.api.test_interop import Foreign
from tests.api.test_processes import python
from tests.backends.test_gpu_host import A, B, any_job_repays_a_transfer  # noqa: F401
from tests.conftest import assert_identical
from tests.emulation import stand_in
from tests.emulation.machine import CONSUMER_CARD, SERVER_CARD, TINY_CARD, machine

pytestmark = pytest.mark.usefixtures("emulated")


@pytest.mark.parametrize(
    ("card", "expected"), [(SERVER_CARD, "cupy"), (CONSUMER_CARD, "cupy"), (TINY_CARD, "numpy")]
)
def test_auto_sends_only_jobs_that_repay_it(card, expected, monkeypatch):
    large = np.random.default_rng(0).random(1 << 20)
    with emulated_card(card), gmc.config_context(backend="auto", workers=2):
        assert "compiling" in gmc.explain(large, large).reason or card is TINY_CARD
        monkeypatch.setattr("gpumaxconv._engine.placement.COMPILE_SECONDS", 0)
        assert gmc.explain(A, B).backend == "numpy"
        assert gmc.explain(large, B[:3]).backend == "numpy"
        assert gmc.explain(large, large).backend == expected


def test_slow_float64_counts(monkeypatch):
    doubles = np.random.default_rng(0).random(1 << 18)
    with emulated_card(CONSUMER_CARD), gmc.config_context(backend="auto", workers=32):
        monkeypatch.setattr("gpumaxconv._engine.placement.COMPILE_SECONDS", 0)
        chosen = [gmc.explain(x, x, method="direct").backend for x in (doubles, doubles.astype("float32"))]
    assert chosen == ["numpy", "cupy"]


def test_a_small_job_never_starts_cuda():
    code = """
        import sys, numpy as np, gpumaxconv as gmc
        class Watch:
            def find_spec(self, name, *_):
                assert name != "cupy" or print("imported")
        sys.meta_path.insert(0, Watch())
        x = np.random.default_rng(0).random(1 << 17)
        gmc.maxconvolve(x, x), gmc.maxconvolve(x, x[:9999], method="direct")
        gmc.ndimage.maximum_filter(x, 99)
        print("done")
    """
    assert python(code, GPUMAXCONV_BACKEND="auto").stdout == "done\n"


def test_many_jobs_together_repay_the_start(monkeypatch):
    a, b = workloads.workload(workloads.uniform, (1 << 16,))
    with stand_in.installed(stand_in.make_module()), gmc.config_context(backend="auto", workers=2):
        machine.attributes = SERVER_CARD
        gmc.maxconvolve(a, b, method="direct")
        assert (selection.gpu_is_probed(), selection.history.forgone > 0) == (False, True)
        selection.history.forgone = 60
        assert gmc.explain(a, b, method="direct").backend == "cupy"


def test_a_passing_lack_of_memory_is_not_remembered():
    selection.forget_gpu()
    machine.full_devices = (0,)
    with gmc.config_context(backend="cupy"):
        with pytest.raises(RuntimeError, match="out of memory"):
            gmc.maxconvolve(A, B)
        machine.full_devices = ()
        assert_identical(gmc.maxconvolve(A, B), oracle.maxconvolve(A, B))


def test_a_full_gpu_does_not_block_another(emulated):
    with emulated.cuda.Device(1):
        a = Foreign(emulated.asarray(A))
    selection.forget_gpu()
    machine.full_devices = (0,)
    assert gmc.maxconvolve(a, B).array.device.id == 1


@pytest.mark.parametrize(
    "message",
    [
        "CUDA_ERROR_OUT_OF_MEMORY: out of memory",
        "cudaErrorMemoryAllocation: out of memory",
        "CUFFT_ALLOC_FAILED",
    ],
)
@pytest.mark.usefixtures("any_job_repays_a_transfer")
def test_the_drivers_own_lack_of_memory_falls_back(message, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError(message)

    monkeypatch.setattr("tests.emulation.kernels.RawKernel.__call__", fail)
    with pytest.warns(RuntimeWarning, match="out of memory"):
        assert_identical(gmc.maxconvolve(A, B), oracle.maxconvolve(A, B))
    with gmc.config_context(backend="cupy"), pytest.raises(MemoryError, match="max_memory"):
        gmc.maxconvolve(A, B)


def test_another_allocator_may_hold_all_the_memory(emulated, monkeypatch):
    monkeypatch.setattr(memory, "ALWAYS_FREE", 0)
    a, machine.reported_capacity = emulated.asarray(A), machine.used + A.nbytes + 1
    with pytest.raises(MemoryError):
        gmc.maxconvolve(a, B)
    machine.allocator = object()
    assert_identical(gmc.maxconvolve(a, B).get(), oracle.maxconvolve(A, B))


def test_pinned_memory_is_bounded(rng):
    a = rng.random((700, 500)).T
    with gmc.config_context(backend="cupy"):
        assert_identical(gmc.maxconvolve(a, [[2.0]]), 2 * a)
    assert machine.pinned <= 2 * MOST_PINNED_BYTES < a.nbytes


def test_viterbi_reuses_its_plans_and_the_transitions_spectra(emulated, monkeypatch, rng):
    transforms, fft = [], stand_in.Plan1d.fft
    monkeypatch.setattr(stand_in.Plan1d, "fft", lambda *arguments: transforms.append(1) or fft(*arguments))
    found = []
    for steps in 2, 3:
        machine.reset()
        transforms.clear()
        gmc.viterbi(
            *(emulated.asarray(rng.random(shape)) for shape in (30, (steps, 30), 9)), method="projection"
        )
        found.append((machine.plans, len(transforms)))
    assert found[0][0] == found[1][0] == 4  # Each way, for the supports and for a batch of exponents.
    assert found[1][1] - found[0][1] == found[0][1] * 2 // 3


def test_a_tree_on_a_gpu_can_be_copied_and_pickled(emulated, rng):
    tree = gmc.ConvolutionTree(emulated.asarray(rng.random((5, 4))))
    for twin in copy.deepcopy(tree), pickle.loads(pickle.dumps(tree)):
        assert twin.assignment(7).tolist() == tree.assignment(7).tolist()


def test_a_later_process_knows_which_kernels_are_cached(tmp_path):
    large = np.random.default_rng(0).random(1 << 20)
    with emulated_card(cache=tmp_path), gmc.config_context(backend="cupy"):
        gmc.maxconvolve(A, B)
    with emulated_card(cache=tmp_path), gmc.config_context(backend="auto", workers=2):
        assert gmc.explain(large, large).backend == "cupy"
        assert "compiling" in gmc.explain(large, large, semiring="max-plus").reason
