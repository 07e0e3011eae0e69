import os
import signal
import time

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, futures_of
from hypothesis import given
from hypothesis import strategies as st

import gpumaxconv as gmc
from gpumaxconv._adapters import dask_convolution as lazy
from tests import oracle
from tests.conftest import assert_identical
from tests.strategies import calls


def ragged(array, rng):
    """Up to three chunks an axis, some of them empty."""
    cuts = [np.sort(rng.integers(0, n + 1, rng.integers(0, 3 if array.ndim < 3 else 2))) for n in array.shape]
    return da.from_array(
        array, [tuple(np.diff([0, *at, n]).tolist()) for at, n in zip(cuts, array.shape, strict=True)]
    )


@given(
    call=calls(longest=(60, 12, 5, 3)),
    seed=st.integers(0, 2**32),
    lazy_ones=st.sampled_from(["a", "b", "ab"]),
)
def test_any_chunking_equals_the_double_loop(backend, call, seed, lazy_ones):
    rng = np.random.default_rng(seed)
    a, b = (ragged(x, rng) if name in lazy_ones else x for name, x in zip("ab", call[:2], strict=True))
    found, expected = (
        gmc.maxconvolve(a, b, **call.options),
        oracle.maxconvolve(call.a, call.b, **call.options),
    )
    assert (type(found), found.shape, found.dtype) == (da.Array, expected.shape, expected.dtype)
    assert_identical(found.compute(scheduler="sync"), expected)


def test_chunks_smaller_than_the_kernel_with_a_tolerance(rng):
    a, b = rng.random((2, 90))
    found = gmc.maxconvolve(da.from_array(a, 4), da.from_array(b, 7), method="pruned", rtol=0.01)
    np.testing.assert_allclose(found.compute(), oracle.maxconvolve(a, b), rtol=0.01)


def test_device_chunks_stay_on_the_device(backend, rng):
    a, b = rng.random((2, 50))
    chunks = [
        da.from_delayed(dask.delayed(backend.put)(part), part.shape, part.dtype) for part in np.split(a, 2)
    ]
    blocks = gmc.maxconvolve(da.concatenate(chunks), b).to_delayed().tolist()
    blocks = dask.compute(*blocks, scheduler="sync")
    assert {type(block) for block in blocks} == {backend.xp.ndarray}
    assert_identical(np.concatenate(backend.get(blocks)), oracle.maxconvolve(a, b))


def test_nothing_is_computed_until_asked():
    a = da.from_delayed(dask.delayed(lambda: 1 / 0)(), (10**12,), float)
    result = gmc.maxconvolve(a, [1.0, 2.0])
    with pytest.raises(ZeroDivisionError):
        result[:1].compute()


def test_a_bad_entry_is_named_by_its_place_in_the_whole():
    b = np.ones(20)
    b[13] = np.nan
    with pytest.raises(ValueError, match=r"b\[13\]"):  # Threads would run on into the next test.
        gmc.maxconvolve(np.ones((2, 30)), da.from_array(b, 4), axes=-1).compute(scheduler="sync")


def test_tasks_get_the_configuration_and_one_thread(monkeypatch):
    seen, run = [], lazy.run
    monkeypatch.setattr(lazy, "run", lambda job: seen.append(gmc.get_config()) or run(job))
    with gmc.config_context(max_memory=12345678, backend="numpy", progress=True):
        result = gmc.maxconvolve(da.ones(9, chunks=3), [1.0])
    result.compute(scheduler="threads")
    assert seen == [{"backend": "numpy", "workers": 1, "max_memory": 12345678, "progress": False}] * 3


@pytest.mark.parametrize(
    "call",
    [
        lambda x: gmc.argmaxconvolve(x, x),
        lambda x: gmc.maxconvolve_bounds(x, x),
        lambda x: gmc.maxdeconvolve(x, x),
        lambda x: gmc.viterbi(x, x[None], x),
        lambda x: gmc.viterbi([1, 1, 1], [x, x], [1]),
        lambda x: gmc.ConvolutionTree([x]),
    ],
)
def test_functions_that_cannot_stay_lazy_say_so(call):
    with pytest.raises(TypeError, match="compute"):
        call(da.ones(3))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_survives_the_loss_of_a_worker(rng):
    a, b = rng.random((120, 120)), rng.random((15, 15))
    expected = gmc.maxconvolve(a, b)

    def slowly(block):
        time.sleep(0.1)
        return block

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        assert_identical(gmc.maxconvolve(da.from_array(a, 50), b).compute(), expected)
        victim = next(iter(client.run(os.getpid).values()))
        result = gmc.maxconvolve(da.from_array(a, 20).map_blocks(slowly, meta=a[:0, :0]), b).persist()
        while not any(future.done() for future in futures_of(result)):
            time.sleep(0.01)
        assert not all(future.done() for future in futures_of(result))
        os.kill(victim, signal.SIGKILL)
        assert_identical(result.compute(), expected)
