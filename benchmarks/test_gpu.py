"""What NVRTC makes of the kernels, and, where there is a GPU, its peers and its transfers."""

from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks import nvrtc_report
from benchmarks.cases import shape_name, spot_check
from benchmarks.workloads import SHAPES, uniform, workload

on_a_gpu = pytest.mark.parametrize("place", ["cupy"], indirect=True)


@pytest.mark.full
def test_compiled_kernels(bench):
    pytest.importorskip("cupy")
    for row in bench.once(nvrtc_report.kernel_rows):
        bench.row("kernels", row)
        bench.target("CUDA kernels: bytes spilled from registers", row["spilled bytes"], at_most=0)
    for semiring, plus in ("max-times", "false"), ("max-plus", "true"):
        name = f"direct<float, {plus}, false>"
        shares = {f"sm_{n}": 100 * nvrtc_report.arithmetic_share(name, n) for n in nvrtc_report.ARCHITECTURES}
        bench.row("inner loop", {"semiring": semiring, **shares})
        bench.target(
            "CUDA `direct`, float32: arithmetic in the inner loop, %", min(shares.values()), at_least=75
        )


@on_a_gpu
@pytest.mark.parametrize("shape", SHAPES, ids=shape_name)
def test_transfers(bench, place, shape):
    a, b = workload(uniform, shape)
    call = partial(gmc.maxconvolve, place.put(a), place.put(b))
    result = call()
    spot_check(result.get(), a, b)
    best = bench.race(
        call,
        upload=lambda: (place.put(a), place.put(b)),
        download=result.get,
        fftconvolve=partial(place.fftconvolve, *call.args),
    )
    bench.row(
        "transfers",
        {"shape": shape_name(shape), **{f"{name}, ms": 1e3 * value for name, value in best.items()}},
    )


@on_a_gpu
def test_grey_dilation(bench, place):
    from cupyx.scipy.ndimage import grey_dilation

    rng = np.random.default_rng(0)
    image, kernel = rng.random((512, 512)), rng.random((31, 31))
    ours = partial(gmc.maxconvolve, place.put(image), place.put(kernel), "same", semiring="max-plus")
    spot_check(ours().get(), image, kernel, "same", "max-plus")
    best = bench.race(
        ours,
        rounds=3,
        peer=partial(grey_dilation, ours.args[0], structure=ours.args[1], mode="constant", cval=-1e300),
    )
    bench.row(
        "morphology",
        {"peer": "CuPy `grey_dilation`", "its ms": 1e3 * best["peer"], "our ms": 1e3 * best["ours"]},
    )
