"""Fixtures that time a call beside its peers and record what the report needs."""

import math

import numpy as np
import pytest
from scipy import signal

import gpumaxconv as gmc
from gpumaxconv._backends.selection import compiled, gpu_status
from gpumaxconv._cli.timing import seconds_of

# A peer that takes longer than this runs once, and not in every round.
_SLOW_PEER_SECONDS = 3


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="a sample of the cases, and fewer rounds")


def pytest_configure(config):
    config.addinivalue_line("markers", "full: left out by --quick")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        items[:] = [item for item in items if not item.get_closest_marker("full")]


@pytest.fixture
def quick(request):
    return request.config.getoption("--quick")


@pytest.fixture(autouse=True)
def _on_the_cpu_by_default():
    compiled()  # Times are warm, and a warm process has loaded its kernels.
    with gmc.config_context(backend="numpy"):
        yield


class Place:
    """A back end, with its arrays and its unit."""

    def __init__(self, name, cupy=None):
        self.name, self.cupy = name, cupy
        self.put = np.asarray if cupy is None else cupy.asarray

    def get(self, array):
        return array if self.cupy is None else array.get()

    def fftconvolve(self, a, b, mode="full"):
        if self.cupy is None:
            return signal.fftconvolve(a, b, mode)
        from cupyx.scipy.signal import fftconvolve

        return fftconvolve(a, b, mode)


@pytest.fixture(params=["numpy", "cupy"])
def place(request):
    if request.param == "cupy" and gpu_status().backend is None:
        pytest.skip(gpu_status().detail)
    with gmc.config_context(backend=request.param):
        yield Place(request.param, gpu_status().backend.xp if request.param == "cupy" else None)


class Bench:
    def __init__(self, benchmark, rounds, place):
        self._benchmark, self._rounds, self._place = benchmark, rounds, place
        self.record = benchmark.extra_info
        self.record.update(rows=[], targets=[], series={})

    def race(self, ours, rounds=1, **peers):
        """The best seconds of `ours` and of each peer. They take turns, so that noise hits all alike."""
        best = dict.fromkeys(["ours", *peers], math.inf)

        def time(name, call):
            best[name] = min(best[name], seconds_of(call, self._place.cupy))

        def time_peers():
            for name, peer in peers.items():
                if not _SLOW_PEER_SECONDS < best[name] < math.inf:
                    time(name, peer)

        self._benchmark.pedantic(
            lambda: time("ours", ours), setup=time_peers, rounds=max(1, round(rounds * self._rounds))
        )
        return best

    def once(self, measure):
        """For a measurement that does its own timing, or none."""
        return self._benchmark.pedantic(measure, rounds=1)

    def row(self, table, columns):
        self.record["rows"].append([table if self._place.cupy is None else f"gpu {table}", columns])

    def target(self, label, value, *, at_most=None, at_least=None, over="worst"):
        """Values that share a label are reported as one: the "worst", the "mean" or the "geomean"."""
        if self._place.cupy is None:
            self.record["targets"].append(
                {
                    "label": label,
                    "value": float(value),
                    "at_most": at_most,
                    "at_least": at_least,
                    "over": over,
                }
            )


@pytest.fixture
def bench(quick, request):
    chosen = request.getfixturevalue("place") if "place" in request.fixturenames else Place("numpy")
    # Asked for last, or a case that is skipped for want of a GPU would be reported as never timed.
    return Bench(request.getfixturevalue("benchmark"), 1 if quick else 3, chosen)
