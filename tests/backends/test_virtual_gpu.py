"""The virtual device gives values that are known without it, and catches planted faults."""

import math
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import gpumaxconv as gmc
from gpumaxconv._backends import selection
from gpumaxconv._backends.cuda import kernels
from tests import oracle, virtual_gpu
from tests.conftest import assert_identical
from tests.virtual_gpu import ptx
from tests.virtual_gpu.instructions import UnknownInstruction

ROOT = Path(__file__).parents[2]


@pytest.fixture
def cupy(virtual_cupy):
    return virtual_cupy


def on_the_device(*arguments, **settings):
    command = [sys.executable, "-m", "tests.virtual_gpu", *arguments]
    environment = {
        **os.environ,
        **{f"VIRTUAL_GPU_{name.upper()}": str(value) for name, value in settings.items()},
    }
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    "call",
    [
        lambda xp, x: xp.log(xp.exp(x)) + xp.sin(x),
        lambda xp, x: x.sum(),
        lambda xp, x: x.reshape(100, -1).max(axis=0),
        lambda xp, x: x.argmin(),
        lambda xp, x: x.cumsum(),
        lambda xp, x: xp.sort(x),
        lambda xp, x: xp.argsort(x.reshape(20, -1)),
        lambda xp, x: xp.flatnonzero(x > 0.5),
        lambda xp, x: (1000 * x - 500).astype("int64") // 7,
        lambda xp, x: x.astype("float16"),
        lambda xp, x: xp.fft.rfftn(x.reshape(20, 10, -1)),
        lambda xp, x: xp.fft.irfft2(x.reshape(100, -1) * 1j),
        lambda xp, x: xp.fft.ifft(x.reshape(100, -1), axis=0),
    ],
)
def test_cupys_own_kernels_agree_with_numpy(cupy, call, rng):
    x = rng.random(20_000)
    np.testing.assert_allclose(call(cupy, cupy.asarray(x)).get(), call(np, x), rtol=1e-11, atol=1e-11)


def test_cupyx_agrees_with_scipy(cupy, rng):
    from cupyx.scipy import ndimage as on_device

    image = rng.random((40, 50))
    assert_identical(on_device.grey_dilation(cupy.asarray(image), 3).get(), ndimage.grey_dilation(image, 3))
    assert_identical(on_device.label(cupy.asarray(image > 0.5))[0].get(), ndimage.label(image > 0.5)[0])


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("__dadd_ru(one, 1e-30)", math.nextafter(1, 2)),
        ("__dadd_rd(one, -1e-30)", math.nextafter(1, 0)),
        ("__dadd_rz(-one, 1e-30)", math.nextafter(-1, 0)),
        ("__double2float_ru(one + 1e-12)", 1 + 2**-23),
        ("__double2int_rn(2.5 * one) + 10 * __double2int_rd(-0.5 * one)", -8),
        ("fma(one + 0x1p-30, one - 0x1p-30, -one)", -(2.0**-60)),  # Two roundings would give 0.
        ("float(1e-30 * one) * 1e-10f", 0),  # CuPy compiles with -ftz=true,
        ("1e-300 * one * 1e-10", 1e-310),  # which leaves float64 alone.
    ],
)
def test_rounding(cupy, expression, expected):
    kernel = cupy.ElementwiseKernel("float64 one", "float64 out", f"out = {expression}", "rounding")
    assert kernel(cupy.ones(1)).item() == expected


def test_launches_uploads_and_waits_are_counted(cupy):
    counted = virtual_gpu.launches, virtual_gpu.uploads, virtual_gpu.waits
    cupy.cuda.Device().synchronize()
    before = list(map(len, counted))
    assert (cupy.asarray(np.ones(5)) + 1).tolist() == [2] * 5
    assert [len(own) - count for own, count in zip(counted, before, strict=True)] == [1, 1, 1]
    assert virtual_gpu.launches[-1].startswith("cupy_add")


def test_what_it_does_not_know_is_named(cupy):
    module = ptx.Module(".entry own()\n{\n.reg .b32 %r<2>;\ndp4a.u32.u32 %r1, %r1, %r1, %r1;\n}")
    with pytest.raises(UnknownInstruction, match=r"dp4a\.u32\.u32"):
        ptx.to_c("own", *module.reachable("own"))
    for call in lambda: cupy.cuda.runtime.deviceGetLimit(0), cupy.cuda.Device().synchronize:
        with pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match="does not know cudaDeviceGetLimit"):
            call()


@pytest.mark.parametrize(
    ("grid", "block", "shared"), [((1, 65536), (1,), 0), ((1,), (1025,), 0), ((1,), (1,), 48 * 1024 + 1)]
)
def test_a_launch_beyond_the_limits_is_refused(cupy, grid, block, shared):
    kernel = cupy.RawKernel('extern "C" __global__ void idle() {}', "idle")
    kernel((1, 65535), (1,), (), shared_mem=48 * 1024)
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match="invalid launch"):
        kernel(grid, block, (), shared_mem=shared)


def test_a_wrong_argument_is_caught(cupy):
    launch, logs = kernels.Launcher(cupy), cupy.zeros((1, 8))
    right = [logs, 2.0, cupy.empty((1, 8)), cupy.empty(1), 1, 8, 1]
    launch.over("powers", 1, *right)
    assert right[3].item() == 8
    for position, wrong in (
        (1, 2),
        (4, np.int32(1)),
        (0, logs.astype("float32")),
        (0, logs[:, ::2]),
        (1, logs[0, 0]),
    ):
        with pytest.raises(cupy.cuda.driver.CUDADriverError, match=f"argument {position}"):
            launch.over("powers", 1, *right[:position], wrong, *right[position + 1 :])


def test_a_call_that_exists_only_in_numpy_is_caught(cupy, monkeypatch):
    monkeypatch.setattr(type(selection.require_gpu()), "gather", selection.PLAIN.gather)
    with pytest.raises(TypeError, match="mode"):
        gmc.viterbi(cupy.ones(3), cupy.ones((2, 3)), [1], observations=[0, 1])


@pytest.mark.parametrize("barrier", [1, 2, 3])
def test_a_missing_barrier_is_caught(cupy, barrier, monkeypatch, rng):
    parts = kernels.source("direct").split("__syncthreads();")
    mutant = "__syncthreads();".join(parts[:-barrier]) + "__syncthreads();".join(parts[-barrier:])
    monkeypatch.setattr(selection.require_gpu()._launch, "_kernels", {})
    monkeypatch.setattr(
        kernels, "source", lambda name, own=kernels.source: mutant if name == "direct" else own(name)
    )
    (a, b), is_right = rng.random((2, 1500)), []
    for is_reversed in False, True:
        monkeypatch.setattr(virtual_gpu.device, "is_reversed", is_reversed)
        found = gmc.maxconvolve(cupy.asarray(a), b, method="direct")
        is_right.append(np.array_equal(found.get(), oracle.maxconvolve(a, b)))
    assert not all(is_right)


@pytest.mark.parametrize(
    ("old", "new", "report"),
    [
        ("at_x < x.signal", "at_x <= x.signal", "heap-buffer-overflow"),
        ("window[WINDOW]", "window[WINDOW / 16]", "AddressSanitizer"),
    ],
)
def test_an_overrun_is_caught(cupy, old, new, report, tmp_path):
    script = f"""
        import cupy, gpumaxconv
        from gpumaxconv._backends.cuda import kernels
        assert {old!r} in kernels.source("direct")
        kernels.source = lambda name, own=kernels.source: own(name).replace({old!r}, {new!r})
        gpumaxconv.maxconvolve(cupy.arange(700.0), cupy.arange(70.0), method="direct")
    """
    (tmp_path / "mutant.py").write_text(textwrap.dedent(script))
    done = on_the_device(tmp_path / "mutant.py", sanitize=1)
    assert (done.returncode != 0, report in done.stderr) == (True, True), done.stderr


def test_every_kernel_runs_clean_under_address_sanitizer_in_both_orders(cupy):
    for is_reversed in 0, 1:
        done = on_the_device("-m", "tests.virtual_gpu.tour", sanitize=1, reversed=is_reversed, processors=2)
        assert (done.returncode, done.stdout) == (0, "every kernel ran\n"), done.stderr
