"""What blocks cost, a file far larger than its budget, and how soon Ctrl-C bites."""

import re
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks.cases import sampled, spot_check
from benchmarks.workloads import make, ramp, terrain, uniform

MIB = 1 << 20
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def _command(folder, name, *flags):
    files = [folder / f"{name}.npy", folder / "kernel.npy", "-o", folder / "out.npy"]
    return [
        sys.executable,
        "-m",
        "gpumaxconv",
        "convolve",
        *files,
        "--mode",
        "same",
        "--backend",
        "numpy",
        *flags,
    ]


def _watch(command):
    """The command's seconds, and its peak anonymous memory, sampled every 5 ms."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(command) as child:
        while child.poll() is None:
            found = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{child.pid}/status").read_text())
            peak = max(peak, 1024 * int(found[1]) if found else 0)
            time.sleep(0.005)
    assert child.returncode == 0
    return time.perf_counter() - start, peak


@linux_only
@pytest.mark.full
def test_a_file_eight_times_its_budget(bench, tmp_path):
    shape = 512, 512, 1024
    rng = np.random.default_rng(0)
    tensor, kernel = (
        np.lib.format.open_memmap(tmp_path / "large.npy", "w+", float, shape),
        rng.random((15, 15, 15)),
    )
    for plane in tensor:
        plane[...] = rng.random(plane.shape)
    tensor.flush()
    np.save(tmp_path / "kernel.npy", kernel)
    np.save(tmp_path / "small.npy", tensor[:20, :20, :20])
    budget = tensor.nbytes // 8

    def measure():
        interpreter = [_watch(_command(tmp_path, "small"))[1] for _ in range(2)][1]
        runs = []
        for flags in [], ["--max-memory", str(budget)]:
            runs.append(_watch(_command(tmp_path, "large", *flags)))
            spot_check(np.load(tmp_path / "out.npy", mmap_mode="r"), tensor, kernel, "same")
            (tmp_path / "out.npy").unlink()
        return interpreter, runs

    interpreter, (unlimited, limited) = bench.once(measure)
    (tmp_path / "large.npy").unlink()
    for name, (seconds, peak) in ("none", unlimited), (f"{budget // MIB} MiB", limited):
        bench.row(
            "file",
            {"budget": name, "seconds": seconds, "MiB beyond the interpreter's": (peak - interpreter) / MIB},
        )
    size = f"{tensor.nbytes // MIB} MiB file under {budget // MIB} MiB"
    bench.target(
        f"{size}: anonymous memory as a share of the budget", (limited[1] - interpreter) / budget, at_most=1
    )
    bench.target(f"{size}: time over the unlimited run", limited[0] / unlimited[0], at_most=1.5)


BLOCKED = {
    "uniform 2048 x 2048, kernel 15 x 15": lambda: (
        make(uniform, (2048, 2048), 1),
        make(uniform, (15, 15), 2),
    ),
    "uniform 2^20, both": lambda: (make(uniform, (1 << 20,), 1), make(uniform, (1 << 20,), 2)),
    "terrain 2^20, both": lambda: (make(terrain, (1 << 20,), 1), make(terrain, (1 << 20,), 2)),
}


@pytest.mark.parametrize("name", sampled(BLOCKED, 3))
def test_cost_of_blocks(bench, name):
    a, b = BLOCKED[name]()
    a, b = -a, -b  # Min-plus copies its input, so that even `direct` needs memory.
    whole = partial(gmc.maxconvolve, a, b, semiring="min-plus")
    spot_check(expected := whole(), a, b, semiring="min-plus")

    def within(budget):
        with gmc.config_context(max_memory=budget):
            return whole()

    chunked = [da.from_array(x, [n // 4 for n in a.shape]) for x in (a, b)]
    calls = {f"{mib} MiB": partial(within, mib * MIB) for mib in (32, 8)}
    calls["Dask threads, 4 chunks an axis"] = gmc.maxconvolve(*chunked, semiring="min-plus").compute
    for call in calls.values():
        np.testing.assert_array_equal(call(), expected)
    best = bench.race(whole, **calls)
    if name == "uniform 2^20, both":
        bench.target(
            "Two `uniform` vectors of 2^20 under 32 MiB, over one piece",
            best["32 MiB"] / best["ours"],
            at_most=6,
        )
    bench.row(
        "blocks", {"input": name, "one piece, s": best["ours"], **{k: best[k] / best["ours"] for k in calls}}
    )


@linux_only
@pytest.mark.full
@pytest.mark.parametrize("method", ["direct", "auto", "projection"])
def test_ctrl_c(bench, method, tmp_path):
    np.save(tmp_path / "kernel.npy", make(ramp, (1 << 23,), 1))
    # At this length `auto` would not search, as it does on the long vectors.
    for compiled in ("direct", "pruned") if method == "auto" else (method,):
        gmc.maxconvolve(*[make(ramp, (1 << 16,), 1)] * 2, method=compiled)

    def measure():
        with subprocess.Popen(
            _command(tmp_path, "kernel", "--method", method),
            stderr=subprocess.DEVNULL,
            # A shell's background job ignores the signal, and its children would too.
            preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
        ) as child:
            time.sleep(4)
            start = time.perf_counter()
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
            return time.perf_counter() - start

    bench.target("Seconds from Ctrl-C to exit, two vectors of 2^23", bench.once(measure), at_most=1)
