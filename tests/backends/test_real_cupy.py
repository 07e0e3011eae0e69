"""What real CuPy and NVRTC can show without a GPU."""

import functools
import importlib.util
import re
from pathlib import Path

import pytest

from benchmarks import nvrtc_report
from gpumaxconv._backends.cuda import kernels
from gpumaxconv._backends.tables import cells, contours, probes, pyramid
from tests.api.test_processes import python
from tests.conftest import import_or_skip, require
from tests.emulation import stand_in


@pytest.fixture
def cupy():
    require(importlib.util.find_spec("cupy"), "CuPy is not installed")
    return import_or_skip("cupy")


def test_every_kernel_compiles_without_spills(cupy):
    check_kernels(nvrtc_report.ARCHITECTURES[0])


@pytest.mark.parametrize("architecture", nvrtc_report.ARCHITECTURES[1:])
def test_every_kernel_compiles_for_later_cards(virtual_cupy, architecture):
    """Each takes most of a minute, so they run with the virtual device's tests."""
    check_kernels(architecture)


def check_kernels(architecture):
    compiled = nvrtc_report.compile_all(architecture)
    assert len(compiled) == sum(map(len, kernels.KERNELS.values()))
    assert {
        name for name, kernel in compiled.items() if kernel.spilled_bytes or kernel.shared_bytes > 48 * 1024
    } == set()
    for plus in "false", "true":
        assert nvrtc_report.arithmetic_share(f"direct<float, {plus}, false>", architecture) >= 0.75
    for width, least in (3, 0.4), (15, 0.7):
        assert nvrtc_report.stencil_share(width, architecture) >= least
    for length in 8, 32:
        assert nvrtc_report.item_cost(length, architecture) <= 4


def test_the_stand_in_offers_nothing_that_real_cupy_lacks(cupy):
    def compare(fake, real):
        for name in dir(fake):
            if not name.startswith("_"):
                assert hasattr(real, name), name

    fake = stand_in.make_module()
    for path in (
        "",
        "ndarray",
        "RawModule",
        "cuda",
        "cuda.runtime",
        "cuda.cufft",
        "cuda.cufft.Plan1d",
        "cuda.Event",
    ):
        compare(*(functools.reduce(getattr, path.split(".") if path else [], root) for root in (fake, cupy)))
    compare(fake.cuda.Device(), cupy.cuda.Device)
    compare(fake.cuda.get_current_stream(), cupy.cuda.Stream.null)
    compare(fake.get_default_memory_pool(), cupy.cuda.MemoryPool)
    assert {name: getattr(cupy.cuda.cufft, name) for name in stand_in.CUFFT} == stand_in.CUFFT


def test_real_cupy_without_a_device_is_silent(cupy):
    code = """
        import sys, numpy as np, gpumaxconv as gmc
        x = np.random.default_rng(0).random(1 << 17)
        from gpumaxconv._engine import placement; placement.START_SECONDS = placement.COMPILE_SECONDS = 0
        print(gmc.maxconvolve(x, x, method="direct").shape, "cupy" in sys.modules)
        try:
            with gmc.config_context(backend="cupy"):
                gmc.maxconvolve(x, x)
        except RuntimeError as error:
            print(error)
    """
    done = python(code, CUDA_VISIBLE_DEVICES="", GPUMAXCONV_BACKEND="auto")
    assert done.stderr == ""
    assert done.stdout.startswith(
        "(262143,) True\nthe cupy back end is unavailable: CuPy finds no CUDA device"
    )


def test_no_constant_of_the_tables_is_defined_again_in_cuda():
    folder = Path(kernels.__file__).parent
    shared = {name for module in (cells, contours, probes, pyramid) for name in vars(module)}
    for file in folder.glob("*.cu*"):
        definitions = " ".join(re.findall(r"^constexpr .*", file.read_text(), re.MULTILINE))
        assert set(re.findall(r"(\w+) =", definitions)) & shared == set(), file.name
    assert f"constexpr int BUCKETS = {cells.BUCKETS};" in kernels.source("listing")
