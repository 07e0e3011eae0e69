"""With an empty cache, NumPy stands in until compiling pays, and compiling says so."""

import subprocess
import sys

import numpy as np
import pytest

from gpumaxconv._backends.cpu.jit import kernel
from tests.api.test_processes import python

PRELUDE = """
import sys, numpy as np, gpumaxconv as gmc
from gpumaxconv._backends import selection
a, b = np.random.default_rng(0).random((2, 20_000))
"""


def run(code, cache):
    done = python(PRELUDE + code, NUMBA_CACHE_DIR=str(cache), GPUMAXCONV_BACKEND="numpy")
    assert done.returncode == 0, done.stderr
    return done


def test_a_script_that_is_run_again_and_again_ends_up_on_compiled_kernels(tmp_path):
    script = """
from gpumaxconv._backends.plain import direct
passes = []
direct._pass_by_pass = lambda problem, run=direct._pass_by_pass: passes.append(1) or run(problem)
total = gmc.maxconvolve(a, b).sum()
print("plain" if passes else "compiling" if "numba" in sys.modules else "cached", total)
"""
    runs = []
    while len(runs) < 60 and (not runs or runs[-1][0] != "cached"):
        runs.append(run(script, tmp_path).stdout.split())
    how, totals = zip(*runs, strict=True)
    assert (how[0], how[-2:]) == ("plain", ("compiling", "cached"))
    assert len(set(totals)) == 1


def test_compiling_says_so_once_and_explain_counts_it(tmp_path):
    script = """
print("compil" in str(gmc.explain(a, b[:999])))
selection.compiled()
with gmc.config_context(progress=True):
    gmc.maxconvolve(a, b[:999]), gmc.ndimage.maximum_filter(a, 3)
"""
    first, second = run(script, tmp_path), run(script, tmp_path)
    assert (first.stdout, first.stderr.count("\n")) == ("True\n", 1)
    assert "gpumaxconv precompile" in first.stderr
    assert (second.stdout, second.stderr) == ("False\n", "")


def test_after_precompile_the_common_jobs_compile_nothing():
    """It shares the suite's cache, which spares a minute."""
    done = subprocess.run([sys.executable, "-m", "gpumaxconv", "precompile"], capture_output=True, text=True)
    assert (done.returncode, "The kernels for this CPU are in" in done.stdout) == (0, True), done.stderr
    script = """
selection.compiled()
image = np.outer(a[:500], b[:500])
gmc.maxconvolve(a, b), gmc.argmaxconvolve(image, image[:5, :5]), gmc.viterbi(image[0], image, b[:5])
gmc.ndimage.grey_opening(image.astype("uint8"), 5), gmc.ndimage.distance_transform_edt(image > 0.1)
print("numba" in sys.modules)
"""
    assert python(PRELUDE + script).stdout == "False\n"


def _fill(target, value):
    for i in range(len(target)):
        target[i] = value


def test_a_kernel_never_runs_on_arguments_that_it_was_not_compiled_for():
    fill = kernel(_fill)
    for dtype, step, value in ("f8", 1, 2.5), ("f4", 1, 2.5), ("f8", 2, 2.5), ("f8", 1, 7), ("i8", 1, True):
        array = np.zeros(6, dtype)
        fill(array[::step], value)
        assert array.tolist() == [value if i % step == 0 else 0 for i in range(6)]
    with pytest.raises(OverflowError):
        fill(np.zeros(6), 1 << 70)
