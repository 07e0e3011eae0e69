"""How much the GPU does, in how many launches and waits. These are counts behind the stand-in, not times."""

from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks import counts, workloads
from gpumaxconv._backends import selection
from gpumaxconv._backends.cuda import trellis
from gpumaxconv._backends.cuda.device import describe_device
from gpumaxconv._methods.search import hand_over
from tests import oracle
from tests.conftest import assert_identical, limit_launches
from tests.emulation.machine import SERVER_CARD, machine

pytestmark = pytest.mark.usefixtures("emulated")


@pytest.mark.parametrize("family", workloads.TYPICAL)
def test_the_search_does_about_as_little_as_on_the_cpu(family):
    small, large, square = (
        counts.search_work(*workloads.workload(family, shape))
        for shape in [(1 << 14,), (1 << 16,), (128, 128)]
    )
    assert large[1] <= 3 * large[0]
    assert square[1] <= 3 * square[0]
    assert large[1] <= 6 * small[1] or family is workloads.sparse  # Its real pairs grow 16 times.


@pytest.mark.parametrize("shape", [(1 << 15,), (160, 160)])
@pytest.mark.parametrize("trial_misleads", [False, True])
def test_hopeless_input_costs_at_most_twice_the_work_of_direct(shape, trial_misleads, monkeypatch):
    a, b = workloads.workload(workloads.ramp, shape)
    if trial_misleads:
        monkeypatch.setattr(hand_over, "_PAYS_BELOW", 1e9)
    with counts.emulated_card():
        backend = selection.require_gpu()
        # At a size that emulation can take, such a card would not try the search.
        monkeypatch.setattr(backend, "search_seconds", lambda *_: 0.0)
        monkeypatch.setattr(backend, "direct_seconds", lambda *_: 1.0)
        work = counts.work(backend, lambda: gmc.maxconvolve(a, b))
    assert 1 < work / (a.size * b.size) <= (2 if trial_misleads else 1.1)


def test_waits_do_not_grow_with_the_input(emulated):
    waits = []
    for size in 1 << 15, 1 << 16:
        a, b = map(emulated.asarray, workloads.workload(workloads.decay, (size,)))
        machine.reset()
        gmc.maxconvolve(a, b)
        waits.append(machine.synchronisations)
        assert machine.launches[-1][0].startswith("search")
    assert waits[1] <= waits[0] <= 10


def test_no_launch_exceeds_the_cap_and_each_fills_the_device():
    cap = describe_device(SERVER_CARD).launch_pairs(np.dtype("float32"), False)
    assert max(pairs for _, pairs in counts.direct_launches(1 << 24)) <= cap
    launches = counts.direct_launches(1 << 20)
    assert min(blocks for blocks, _ in launches) >= 4 * 108
    assert sum(pairs for _, pairs in launches) >= 1 << 40


def test_shares_of_a_launch_keep_the_lowest_index(emulated, monkeypatch, rng):
    limit_launches(3 * 1152 * 512 * 40, monkeypatch)  # A pair with its index takes three times as long.
    a, b = rng.integers(0, 3, 16000), rng.integers(0, 3, 6000)
    expected = oracle.argmaxconvolve(b, a)
    assert_identical(gmc.argmaxconvolve(emulated.asarray(b), a, method="direct").indices.get(), expected[1])
    assert len(machine.launches) > 3


def test_a_batch_of_sequences_is_cut_along_time():
    assert set(counts.viterbi_blocks(1000, 2500, 512)) == {1000}


@pytest.mark.parametrize(("grid", "kernel"), [((1500,), (301,)), ((12, 9), (5, 3))])
def test_a_large_grid_is_spread_over_blocks_without_uploads(emulated, grid, kernel, monkeypatch, rng):
    monkeypatch.setattr(trellis, "SHARED_BYTES", 0)
    traffic = []
    for steps in 2, 6:
        model = rng.random(grid), rng.random((3, steps, *grid)), rng.random(kernel)
        on_device = list(map(emulated.asarray, model))
        machine.reset()
        found = gmc.viterbi(*on_device, lengths=[steps, 1, 2])
        traffic.append((machine.bytes_to_device, machine.memory_queries))
        assert min(blocks for name, (blocks, _, _), _ in machine.launches if name == "advance_step") > 1
        with gmc.config_context(backend="numpy"):
            assert_identical(found.path.get(), gmc.viterbi(*model, lengths=[steps, 1, 2]).path)
    assert traffic[0] == traffic[1]


def test_a_tree_takes_a_launch_a_level(rng):
    def solve(factors):
        gmc.ConvolutionTree(list(factors), semiring="max-plus").assignment(1500)

    launches, waits = counts.launches_and_waits(solve, rng.random((1000, 4)))
    assert (launches <= 60, waits <= 10) == (True, True)


@pytest.mark.parametrize("width", [3, 15])
def test_a_small_kernel_waits_once(width, rng):
    image, kernel = rng.random((400, 300), "float32").T, rng.random((width, width), "float32")
    assert counts.launches_and_waits(partial(gmc.maxconvolve, mode="same"), image, kernel) == (2, 1)


def test_the_stand_in_refuses_a_reduction_in_one_block(emulated):
    long = emulated.ones((1, 1 << 18))
    for reduction in (lambda: long.max(axis=1)), long[:, ::2].min, (long > 0).all:
        with pytest.raises(RuntimeError, match="one block"):
            reduction()


def test_large_arrays_are_reduced_by_the_whole_device(emulated, rng):
    machine.skipped_kernels = ("search", "scatter")
    a, b = emulated.asarray(rng.random(300_000))[::2], emulated.asarray(rng.random(3))
    assert gmc.maxconvolve(a, b, method="pruned").shape == (150_002,)
    assert gmc.maxconvolve(a, b, semiring="max-plus", method=gmc.Piecewise(4)).shape == (150_002,)
    assert gmc.maxdeconvolve(a, b).shape == gmc.maxdeconvolve(a, b, method=gmc.PNorm(1)).shape
    assert gmc.viterbi(a, a[None], b).path.shape == (1,)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"])
def test_validation_reads_any_dtype_and_strides(emulated, dtype, rng):
    from gpumaxconv._engine.validation import extremes_of

    host = rng.integers(0, 256, (5, 6, 7 * np.dtype(dtype).itemsize), "uint8").view(
        dtype if dtype != "?" else "u1"
    )
    host = np.nan_to_num(host) if dtype != "?" else host > 9
    for view in (lambda x: x), (lambda x: x[::-2, 1:, ::3]), (lambda x: x.transpose(2, 0, 1)[2]):
        assert extremes_of([view(emulated.asarray(host))]) == [(view(host).min(), view(host).max())]
