"""Input as other libraries make it, and advice that leads somewhere."""

import importlib
import re
import warnings
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage as theirs

import gpumaxconv as gmc
from gpumaxconv import ndimage
from gpumaxconv._cli.main import main
from gpumaxconv._core import machine, progress
from tests.api.test_processes import python
from tests.conftest import assert_identical, import_or_skip

BOOLEAN_CALLS = [
    lambda x: ndimage.binary_dilation(x),
    lambda x: ndimage.binary_erosion(x, [[1]]),
    lambda x: ndimage.binary_closing(x, iterations=20, mask=x[::-1]),
    lambda x: ndimage.binary_hit_or_miss(x),
    lambda x: ndimage.maximum_filter(x, 1),
    lambda x: ndimage.white_tophat(x, 2),
    lambda x: ndimage.grey_dilation(x, footprint=np.eye(9, 40, 39)),
    lambda x: ndimage.grey_erosion(x, structure=np.eye(3), output=float),
    lambda x: ndimage.distance_transform_edt(x),
    lambda x: gmc.maxconvolve(x, x[:3, :3]),
    lambda x: gmc.ConvolutionTree(x[:4], semiring="max-plus").total,
]


@pytest.mark.parametrize("shape", [(6, 6), (70, 1000)])
@pytest.mark.parametrize("call", BOOLEAN_CALLS)
def test_any_nonzero_byte_is_true(backend, call, shape, rng):
    raw = rng.choice(np.array([0, 1, 2, 255], "uint8"), shape, p=[0.1, 0.3, 0.3, 0.3])
    expected = call(raw != 0)
    for image in raw.view(bool), backend.put(raw).view(bool):
        assert backend.get(call(image)).tobytes() == expected.tobytes()


def test_a_pillow_mask():
    mask = np.array(import_or_skip("PIL.Image").new("1", (6, 6), 1))
    np.testing.assert_allclose(ndimage.gaussian_filter(ndimage.binary_dilation(mask), 1, output=float), 1)


def test_a_total_that_underflows(backend):
    tree = gmc.ConvolutionTree([[0.4, 0.6]] * 2000)
    with pytest.warns(RuntimeWarning, match=r"\.log_total"):
        assert tree.total.max() == 0
    assert tree.assignment().tolist() == [1] * 2000
    np.testing.assert_allclose(tree.log_total[[0, -1]], 2000 * np.log([0.4, 0.6]))
    assert tree.assignment(evidence={3: 1e-300, 5: 1e-302}).sum() == 3
    with pytest.raises(ValueError, match=r"use \.total"):
        _ = gmc.ConvolutionTree([[1, 2]], semiring="max-plus").log_total


def test_a_series_keeps_its_meaning_and_warns():
    series = import_or_skip("pandas").Series
    with pytest.warns(UserWarning, match=r"\.to_dict\(\)"):
        tree = gmc.ConvolutionTree([series({0: 0.2, 5: 0.8}), series([0.5, 0.5])])
    assert tree.total.tolist() == [0.1, 0.4, 0.4]
    with pytest.warns(UserWarning, match=r"evidence\.to_dict\(\)"):
        tree.assignment(evidence=series({2: 1.0, 1: 0.0, 0: 0.0}))


def test_impossible_evidence():
    tree = gmc.ConvolutionTree([[0.5, 0.5], [1, 0]])
    for evidence in [0, 0, 1], 2, {2: 1, 9: 1}:
        with pytest.warns(RuntimeWarning, match="evidence"):
            assert not np.any(tree.max_marginals(evidence, normalize=True))
        with pytest.raises(gmc.InfeasibleError):
            tree.assignment(evidence=evidence)


def test_distances_round_as_scipys(backend, rng):
    assert ndimage.distance_transform_edt([0] + [1] * 15, 0.2)[-1] == 3.0
    for shape in (40, 50), (9, 10, 11):
        image, sampling = rng.random(shape) < 0.97, rng.random(len(shape)) + 0.1
        assert_identical(
            ndimage.distance_transform_edt(image, sampling), theirs.distance_transform_edt(image, sampling)
        )


def test_a_cycle_is_skipped(backend):
    for count in 10**9, 10**9 + 1, 10**30 + 3:
        expected = theirs.binary_dilation([1, 0, 0, 0], [1, 0, 1], iterations=10 + count % 2)
        assert_identical(ndimage.binary_dilation([1, 0, 0, 0], [1, 0, 1], iterations=count), expected)


def test_a_masked_array_with_nothing_masked_is_its_data():
    data = np.ma.array(np.arange(1.0, 6), mask=np.zeros(5))
    assert ndimage.maximum_filter(np.ma.array(np.arange(5.0)), 3).tolist() == [1, 2, 3, 4, 4]
    for call in (
        lambda x: ndimage.grey_dilation(x, structure=x[:3], footprint=x[:3]),
        lambda x: ndimage.binary_dilation(x, mask=x),
        lambda x: gmc.maxconvolve([x, x], [x]),
        lambda x: gmc.viterbi(x, [x, x], x).path,
        lambda x: gmc.ConvolutionTree([x, x]).total,
    ):
        assert type(call(data)) is np.ndarray
        assert_identical(call(data), call(data.data))
    with pytest.raises(TypeError, match="masked"):
        gmc.maxconvolve([np.ma.masked_less(data, 2), data], [data])


def test_scipys_deprecated_submodules_lead_to_ours():
    assert ndimage.morphology.distance_transform_edt is ndimage.distance_transform_edt
    for name in "filters", "fourier", "interpolation", "measurements", "morphology":
        ours, scipys = (importlib.import_module(f"{root}.ndimage.{name}") for root in ("gpumaxconv", "scipy"))
        assert ours.__all__ == [member for member in scipys.__all__ if member in theirs.__all__]
        assert all(getattr(ours, member) is getattr(ndimage, member) for member in ours.__all__)


@pytest.mark.parametrize(
    "call",
    [
        lambda g, x: g.distance_transform_edt(x, reversed((0.5, 0.7))),
        lambda g, x: g.distance_transform_edt(x, map(float, "12")),
        lambda g, x: g.distance_transform_edt(x, {"y": 2, "x": Fraction(1, 3)}.values()),
        lambda g, x: g.distance_transform_edt(x, Fraction(1, 2)),
        lambda g, x: g.distance_transform_edt(x.astype(complex)),
        lambda g, x: g.maximum_filter(
            x, iter([3, 2]), origin=reversed((0, 1)), mode=iter(["wrap", "mirror"])
        ),
        lambda g, x: g.grey_dilation(
            x, structure=[[Fraction(1, 2), 1]], mode="constant", cval=Fraction(7, 2)
        ),
        lambda g, x: g.grey_erosion(x, structure=np.eye(2, dtype=np.longdouble)),
        lambda g, x: g.binary_dilation(x, np.eye(3, dtype=int).astype(object)),
    ],
)
def test_what_scipy_accepts(call, rng):
    image = rng.integers(0, 4, (7, 8)).astype(float)
    assert_identical(call(ndimage, image), call(theirs, image))


def test_hit_or_miss_returns_its_output():
    out = np.empty(3, bool)
    assert ndimage.binary_hit_or_miss([0, 1, 0], output=out) is out


def test_free_memory_without_proc(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "PROC", tmp_path)
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=12345))
    assert machine.free_memory() == 12345


@pytest.mark.parametrize("is_log", [False, True])
def test_advice_on_a_masked_likelihood(is_log):
    with pytest.raises(TypeError, match=rf"missing observation.*filled\({0 if is_log else 1}\)"):
        gmc.viterbi([1, 1], np.ma.masked_less([[1, 2], [0, 0]], 1), [1], log=is_log)


def test_advice_on_structures():
    for side in 4, 400:
        with pytest.raises(OverflowError, match=r"int16.*footprint="):
            ndimage.grey_dilation(np.full((side, side), 255, "uint8"), structure=np.ones((3, 3)))
    for weight in np.inf, -np.inf:
        with pytest.raises(ValueError, match=r"infinite weight.*footprint="):
            ndimage.grey_dilation([True, False], structure=[0, weight, 1])


def test_the_command_warns_in_one_line(tmp_path, monkeypatch, capsys):
    np.save(tmp_path / "d.npy", np.exp(-np.linspace(0, 20, 60_000)))
    monkeypatch.setattr("gpumaxconv._methods.search.pruned.SLOW_SECONDS", 0)
    with warnings.catch_warnings(action="default"):
        main(
            ["convolve", *[str(tmp_path / "d.npy")] * 2, "-o", str(tmp_path / "o.npy"), "--backend", "numpy"]
        )
    assert re.fullmatch(r"gpumaxconv: warning: .*--rtol 1e-12 is fast\n", capsys.readouterr().err)


@pytest.mark.parametrize("shape", [(400_000,), (3_000_000,), (900, 900)])
def test_explain_knows_a_quadratic_job(shape, rng):
    decay = np.exp(-sum(np.indices(shape)) * 20 / sum(shape))
    with gmc.config_context(backend="numpy"):
        plan, every_pair = gmc.explain(decay, decay), gmc.explain(decay, decay, method="direct")
        assert ("quadratic" in plan.reason, plan._seconds) == (True, every_pair._seconds)
        assert "quadratic" not in gmc.explain(decay, decay, rtol=1e-9).reason
        assert "quadratic" not in gmc.explain(*rng.random((2, *shape))).reason


@pytest.mark.parametrize("growth", [1, 2])
def test_a_trees_bar_follows_the_time(growth, monkeypatch):
    clock, shares = [0.0], []
    monkeypatch.setattr(progress.time, "perf_counter", lambda: clock[0])
    seconds = float(growth) ** np.arange(12)
    for stage in progress.shares_of_time(12, shares.append):
        clock[0] += seconds[stage]
    np.testing.assert_allclose(np.cumsum(shares), np.cumsum(seconds) / seconds.sum(), atol=0.1)


@pytest.mark.parametrize("delay", [0.02, 0.1, 1.0])
def test_a_fork_while_another_thread_makes_its_first_call(delay, tmp_path):
    code = f"""
        import os, signal, threading, time, warnings, numpy as np, gpumaxconv as gmc
        warnings.simplefilter("ignore", DeprecationWarning)
        a = np.arange(30_000) * 0.618 % 1
        def call():
            gmc.maxconvolve(a[:9], a[:9], method=gmc.PNorm(2))
            return gmc.maxconvolve(a, a, method="direct").max()
        threading.Thread(target=call).start()
        time.sleep({delay})
        if (child := os.fork()) == 0:
            signal.alarm(120)
            os._exit(int(call() != a.max() ** 2))
        print(os.waitpid(child, 0)[1])
    """
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)} if delay == 1 else {}
    done = python(code, **cache)
    assert (done.stdout, done.stderr) == ("0\n", "")
