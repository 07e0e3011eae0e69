import contextlib
import os
import shutil
import signal
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import gpumaxconv as gmc
from gpumaxconv._backends import selection
from gpumaxconv._backends.cpu import direct, flat
from gpumaxconv._backends.cpu.llvm import compiler
from gpumaxconv._backends.tables import pyramid
from gpumaxconv._methods.search import listing
from tests import virtual_gpu
from tests.emulation import stand_in
from tests.emulation.machine import machine

# A script that starts the suite in the background ignores Ctrl-C, and so would every child process.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

# With it, only the `gpu` cases and the virtual device's own tests run, on the real CuPy.
ON_VIRTUAL_GPU = os.environ.get("GPUMAXCONV_TEST_VIRTUAL_GPU") == "1"
if ON_VIRTUAL_GPU and not virtual_gpu.why_unavailable():
    virtual_gpu.device.processors = 2  # So that small inputs fill it.
    virtual_gpu.start()

EXAMPLES = int(os.environ.get("GPUMAXCONV_TEST_EXAMPLES", "60"))
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=EXAMPLES,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Or the first small calls would test the plain kernels, which the `plain` fixture does on purpose.
selection.compiled()

EXACT = ["auto", "direct", "pruned"]
APPROXIMATE = [
    gmc.PNorm(8),
    gmc.Piecewise(),
    gmc.Piecewise(64, affine=False),
    gmc.Projection(order=1),
    gmc.Projection(),
    gmc.Projection(64, order=3, affine=False),
]


def require(available, reason):
    """Skip, unless this is CI, which installs everything and must not pass by skipping."""
    if not available:
        (pytest.fail if os.environ.get("GPUMAXCONV_TEST_STRICT") else pytest.skip)(reason)


def import_or_skip(name):
    try:
        return __import__(name, fromlist=["_"])
    except ModuleNotFoundError:
        require(False, f"{name} is not installed")


@cache
def _real_gpu():
    selection.forget_gpu()
    return selection.gpu_status()


class Backend:
    """Calls gpumaxconv on one back end, with read-only NumPy arrays in and NumPy arrays out."""

    def __init__(self, name, xp):
        self.name, self.xp = name, xp
        self.is_slow = name in ("emulated", "plain") or (
            name == "gpu" and ON_VIRTUAL_GPU
        )  # It gets smaller inputs.

    def put(self, value):
        if not isinstance(value, np.ndarray):
            return value
        if self.xp is not np:
            return self.xp.asarray(value.astype(value.dtype.newbyteorder("=")))
        view = value.view()
        view.flags.writeable = False
        return view

    def get(self, value):
        if isinstance(value, tuple | list):
            parts = [self.get(part) for part in value]
            return type(value)(*parts) if hasattr(value, "_fields") else parts
        return value.get() if hasattr(value, "get") else value

    def __getattr__(self, name):
        function = getattr(gmc, name)

        def call(*args, **kwargs):
            kwargs = {key: self.put(value) for key, value in kwargs.items()}
            return self.get(function(*map(self.put, args), **kwargs))

        return call


@pytest.fixture
def emulated():
    """The stand-in for CuPy, installed."""
    require(shutil.which("g++"), "emulating CUDA needs g++")
    with stand_in.installed(stand_in.make_module()) as cupy:
        selection.require_gpu()
        machine.reset()
        yield cupy


def _backend_name(item):
    return item.callspec.params.get("backend") if hasattr(item, "callspec") else None


def pytest_collection_modifyitems(items):
    if ON_VIRTUAL_GPU:
        items[:] = [x for x in items if _backend_name(x) == "gpu" or "virtual_cupy" in x.fixturenames]
    else:
        items[:] = [
            x for x in items if not (_backend_name(x) == "plain" and x.get_closest_marker("compiled"))
        ]


@pytest.fixture
def virtual_cupy():
    if not ON_VIRTUAL_GPU:
        pytest.skip("it runs with GPUMAXCONV_TEST_VIRTUAL_GPU=1")
    require(not virtual_gpu.why_unavailable(), f"no virtual GPU: {virtual_gpu.why_unavailable()}")
    return virtual_gpu.start()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except RuntimeError as error:
        if "need Numba's compiler" in str(error) and _backend_name(item) == "plain":
            pytest.skip("the plain back end has no approximations")
        raise


@pytest.fixture(params=["numpy", "plain", "emulated", "gpu"])
def backend(request):
    if request.param == "plain":
        yield request.getfixturevalue("plain")
        return
    if request.param == "gpu" and ON_VIRTUAL_GPU:
        request.getfixturevalue("virtual_cupy")
        assert _real_gpu().backend is not None, _real_gpu().detail
    if request.param == "gpu" and _real_gpu().backend is None:
        pytest.skip(f"no physical GPU: {_real_gpu().detail}")
    xp = {
        "numpy": lambda: np,
        "emulated": lambda: request.getfixturevalue("emulated"),
        "gpu": lambda: _real_gpu().backend.xp,
    }
    with gmc.config_context(backend="numpy" if request.param == "numpy" else "cupy"):
        yield Backend(request.param, xp[request.param]())


@pytest.fixture
def plain(monkeypatch):
    """The plain NumPy kernels, as under NUMBA_DISABLE_JIT."""
    monkeypatch.setattr(selection, "jit_is_disabled", lambda: True)
    with gmc.config_context(backend="numpy"):
        yield Backend("plain", np)


def limit_launches(pairs, monkeypatch):
    """To the time of so many pairs in float32."""
    launcher = selection.require_gpu()._launch
    seconds = pairs * launcher.device.pair_seconds(np.dtype("float32"))
    monkeypatch.setattr(launcher, "device", launcher.device._replace(launch_seconds=seconds))


def configured_backend():
    return selection.cpu() if gmc.get_config()["backend"] == "numpy" else selection.require_gpu()


@pytest.fixture(params=EXACT)
def exact_method(request):
    return request.param


@pytest.fixture(params=APPROXIMATE, ids=repr)
def approximation(request):
    return request.param


@pytest.fixture(params=EXACT + APPROXIMATE, ids=str)
def method(request):
    return request.param


@contextlib.contextmanager
def shrunk(fan_out=4):
    """Tiny tiles, boxes and chunks, so that small inputs cross every edge and use every level."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pyramid, "FAN_OUT", fan_out)
        patch.setattr(listing, "LEAST_WEIGHTS", 8)
        patch.setattr(direct, "BLOCKING", direct.Blocking((1, 1), (5, 8), 1, 72))
        patch.setattr(flat, "TABLE_BYTES", (512, 512))
        patch.setattr("gpumaxconv._backends.cuda.flat.TABLE_BYTES", (256, 512))
        patch.setattr("gpumaxconv._backends.cuda.flat.MOST_SHIFTS", 5)
        patch.setattr("gpumaxconv._backends.cuda.taps.TABLE_ENTRIES", 64)
        yield


@pytest.fixture(autouse=True)
def _the_lean_compiler_suffices():
    """One kernel that it cannot compile would silently double every later compile."""
    yield
    worked, compiler._Pipeline.lean_works = compiler._Pipeline.lean_works, True
    if os.environ.get("GPUMAXCONV_TEST_STRICT"):
        assert worked, "a kernel has a closure, or a variable that changes its type"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data():
    if not os.environ.get("GPUMAXCONV_TEST_DATA"):
        pytest.skip("GPUMAXCONV_TEST_DATA does not name the folder of reference data")
    return Path(os.environ["GPUMAXCONV_TEST_DATA"])


def assert_identical(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)
