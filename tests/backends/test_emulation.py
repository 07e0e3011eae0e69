"""The emulation can fail, and the kernels pass it in both thread orders and under AddressSanitizer."""

import os
import subprocess
import sys

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv._backends import selection
from gpumaxconv._backends.cuda import kernels
from tests import oracle
from tests.conftest import require
from tests.emulation.machine import machine

A, B = np.random.default_rng(0).random((2, 1500))


def under_sanitizer(code, reversed_threads=False):
    found = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    require(all(map(os.path.isabs, found)), "g++ has no AddressSanitizer")
    environment = {
        **os.environ,
        "LD_PRELOAD": " ".join(found),
        "ASAN_OPTIONS": "detect_leaks=0",
        "EMULATE_SANITIZE": "1",
        "EMULATE_REVERSED": str(int(reversed_threads)),
    }
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=False
    )


@pytest.mark.parametrize("reversed_threads", [False, True])
def test_every_kernel_runs_clean_under_address_sanitizer(emulated, reversed_threads):
    done = under_sanitizer("from tests.emulation.tour import tour; tour()", reversed_threads)
    assert (done.returncode, done.stdout) == (0, "every kernel ran\n"), done.stderr


@pytest.mark.parametrize(
    ("old", "new", "report"),
    [
        ("at_x < x.signal", "at_x <= x.signal", "heap-buffer-overflow"),
        ("window[WINDOW]", "window[WINDOW / 16]", "global-buffer-overflow"),
    ],
)
def test_an_overrun_is_caught(emulated, old, new, report):
    done = under_sanitizer(f"from tests.emulation.tour import run_mutant; run_mutant({old!r}, {new!r})")
    assert done.returncode != 0
    assert report in done.stderr


@pytest.mark.parametrize("barrier", [1, 2, 3])
def test_a_removed_barrier_is_caught(emulated, barrier, monkeypatch):
    parts = kernels.source("direct").split("__syncthreads();")
    cut = len(parts) - barrier
    mutant = "__syncthreads();".join(parts[:cut]) + "__syncthreads();".join(parts[cut:])
    monkeypatch.setattr(
        kernels, "source", lambda name, source=kernels.source: mutant if name == "direct" else source(name)
    )
    monkeypatch.setattr("tests.emulation.kernels.KERNELS", {})
    selection.require_gpu()._launch._kernels.clear()
    right = []
    for machine.reversed_threads in False, True:
        found = gmc.maxconvolve(emulated.asarray(A), B, method="direct")
        right.append(np.array_equal(found.get(), oracle.maxconvolve(A, B)))
    assert not all(right)


def test_wrong_arguments_are_caught(emulated):
    launch, logs = kernels.Launcher(emulated), emulated.zeros((1, 8))
    right = [logs, 2.0, emulated.empty((1, 8)), emulated.empty(1), 1, 8, 1]
    launch.over("powers", 1, *right)
    assert right[3].item() == 8
    for position, wrong in [
        (1, 2),
        (4, np.int32(1)),
        (0, logs.astype("float32")),
        (0, logs[:, ::2]),
        (0, np.zeros(8)),
        (1, logs.sum()),
    ]:
        with pytest.raises(TypeError, match=f"argument {position}"):
            launch.over("powers", 1, *right[:position], wrong, *right[position + 1 :])
    with pytest.raises(TypeError, match="takes 7 arguments"):
        launch.over("powers", 1, *right[:-1])
    with pytest.raises(ValueError, match="invalid launch"):
        launch("powers", (1, 65536), (1,), *right)


def test_the_stand_in_is_strict(emulated):
    x = emulated.zeros(3)
    for misuse in (
        np.asarray,
        np.exp,
        lambda x: x + np.zeros(3),
        lambda x: x.max(initial=0),
        lambda x: range(x.argmax()),
    ):
        with pytest.raises(TypeError):
            misuse(x)
