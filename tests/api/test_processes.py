"""Threads, forks, caches, progress bars and Ctrl-C."""

import asyncio
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks import workloads
from gpumaxconv._core import progress as _progress
from tests.conftest import assert_identical


def python(code, cwd=None, **environment):
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(code)]
    return subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env={**os.environ, **environment}, check=False
    )


def job(seed):
    a, b = np.random.default_rng(seed).random((2, 20000))
    return gmc.maxconvolve(a, b, method=["direct", "pruned", "projection"][seed % 3])


def test_eight_threads_at_once():
    with ThreadPoolExecutor(8) as pool:
        for seed, found in enumerate(pool.map(job, range(16), timeout=300)):
            assert_identical(found, job(seed))


def test_a_thread_may_outlive_the_main_one():
    code = """
        import threading
        from tests.api.test_processes import job
        expected = job(0)
        def late():
            threading.main_thread().join()
            print((job(0) == expected).all())
        threading.Thread(target=late).start()
    """
    done = python(code)
    assert (done.stdout, done.stderr) == ("True\n", "")


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_started_after_a_call(start):
    expected = [job(seed) for seed in range(3)]
    with multiprocessing.get_context(start).Pool(2) as pool:
        assert_identical(pool.map_async(job, range(3)).get(120), expected)


def test_config_context_is_local_to_its_thread_and_task():
    async def workers_seen(workers):
        with gmc.config_context(workers=workers):
            await asyncio.sleep(0)
            return gmc.get_config()["workers"]

    async def both():
        return await asyncio.gather(workers_seen(3), workers_seen(4))

    assert asyncio.run(both()) == [3, 4]
    with gmc.config_context(workers=7), ThreadPoolExecutor(1) as pool:
        assert pool.submit(gmc.get_config).result()["workers"] is None


def test_set_config_is_global_and_checked():
    before = gmc.get_config()
    try:
        gmc.set_config(max_memory=1e9)
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(gmc.get_config).result() == {**before, "max_memory": 10**9}
        for bad in (
            {"backend": "cuda"},
            {"workers": 0},
            {"workers": 1.5},
            {"max_memory": "1G"},
            {"progress": "on"},
        ):
            with pytest.raises(ValueError, match="must be"):
                gmc.set_config(**bad)
    finally:
        gmc.set_config(**before)


def test_the_environment_sets_the_back_end():
    code = "import gpumaxconv as gmc; print('imported'); print(gmc.get_config()['backend'])"
    assert python(code, GPUMAXCONV_BACKEND="numpy").stdout.split() == ["imported", "numpy"]
    mistyped = python(code, GPUMAXCONV_BACKEND="gpu")
    assert (mistyped.stdout, "GPUMAXCONV_BACKEND is 'gpu'" in mistyped.stderr) == ("imported\n", True)


def test_import_is_light():
    heavy = "{'numba', 'scipy', 'cupy', 'dask', 'torch', 'tqdm'}"
    assert python(f"import sys, gpumaxconv; print({heavy} & set(sys.modules))").stdout == "set()\n"


def test_a_later_process_neither_compiles_nor_imports_numba():
    code = """
        import sys, numpy as np, gpumaxconv as gmc
        from gpumaxconv._backends import selection
        selection.compiled()
        a, b = np.random.default_rng(0).random((2, 20000))
        [gmc.maxconvolve(a, b, method=method) for method in ("direct", "pruned", "projection")]
        gmc.viterbi([1, 1], [[1, 1]], [1]), gmc.ndimage.distance_transform_edt(np.eye(9))
        print("numba" in sys.modules)
    """
    assert [python(code).stdout for _ in range(2)][1] == "False\n"


def test_no_writable_cache(tmp_path):
    """A file in the place of each cache folder stops even root."""
    package = shutil.copytree(
        Path(gmc.__file__).parent, tmp_path / "gpumaxconv", ignore=lambda *_: ["__pycache__"]
    )
    for folder in package.glob("**/"):
        (folder / "__pycache__").touch()
    nowhere = str(package / "__pycache__")
    code = "import gpumaxconv as gmc; print(gmc.__file__, gmc.maxconvolve([1.0, 2.0], [3.0, 1.0]))"
    done = python(code, tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR="")
    assert (done.stdout, done.stderr) == (f"{package / '__init__.py'} [3. 6. 2.]\n", "")


def test_other_vector_widths(tmp_path):
    code = """
        import numpy as np, gpumaxconv as gmc
        from gpumaxconv._backends.cpu.primitives import REGISTER_BYTES
        from gpumaxconv._backends import selection
        from tests import oracle
        selection.compiled()
        rng = np.random.default_rng(0)
        pairs = [[rng.random(shape) for shape in shapes] for shapes in [(300, 170), ((30, 50), (9, 40))]]
        model = rng.random(150), rng.random((2, 150)), rng.random(299)
        right = [np.array_equal(gmc.maxconvolve(a, b), oracle.maxconvolve(a, b)) for a, b in pairs]
        right.append(np.allclose(gmc.max_marginals(*model)[1], oracle.path_scores(*model).max(0)))
        print(REGISTER_BYTES, all(right))
    """
    assert python(code, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path)).stdout == "16 True\n"


@pytest.mark.parametrize("settings", [{}, {"max_memory": 1 << 20}])
def test_one_progress_bar_on_long_calls(settings, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    a, b = workloads.workload(workloads.ramp, (120_000,), "min-plus")
    with gmc.config_context(backend="numpy", **settings):  # Compiling would have a line of its own.
        gmc.maxconvolve(a, b, semiring="min-plus", method="direct")
    with gmc.config_context(progress=True, backend="numpy", **settings):
        gmc.maxconvolve(a, b, semiring="min-plus", method="direct")
    shown = capsys.readouterr().err
    assert ("direct: 100%" in shown, shown.count("\n")) == (True, 1)
    gmc.maxconvolve(a, b[:50_000], semiring="min-plus", method="direct")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "call",
    [
        "gmc.maxconvolve(x, x, method='direct')",
        "gmc.maxconvolve(x, x, method='pruned')",
        "gmc.viterbi(x[:5000], x[:5000][None], x[:5001], observations=[0] * (n // 20), method='direct')",
    ],
)
def test_ctrl_c_stops_an_endless_call_and_leaves_the_library_usable(call):
    """Each call would take minutes, so the generous timeout measures nothing but a hang."""
    code = f"""
        import time, numpy as np, gpumaxconv as gmc
        x = np.exp(-np.linspace(0, 20, 4_000_000))
        def call(x, n): {call}
        call(x[:9000], 100)
        try:
            print("started", flush=True)
            call(x, len(x))
        except KeyboardInterrupt:
            time.sleep(1)
            busy = time.process_time()
            time.sleep(0.5)
            print(time.process_time() - busy < 0.2, gmc.maxconvolve([1.0, 2.0], [3.0, 1.0]))
    """
    environment = {**os.environ, "GPUMAXCONV_BACKEND": "numpy"}
    with subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code)], stdout=subprocess.PIPE, text=True, env=environment
    ) as child:
        try:
            assert child.stdout.readline() == "started\n"
            time.sleep(1.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=30)[0] == "True [3. 6. 2.]\n"
        finally:
            child.kill()
