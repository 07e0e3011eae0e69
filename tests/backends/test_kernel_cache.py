"""The kernel cache never serves the wrong code and never stops the work. Nor does the compiler."""

import os
import shutil
import subprocess
import sys
import textwrap
import zipfile
from pathlib import Path

import pytest

import gpumaxconv as gmc
from tests.api.test_processes import python

# The quickest kernel to compile that has one version per dtype.
PRELUDE = """
import os, pathlib, signal, sys, time
import numpy as np
import gpumaxconv as gmc
from gpumaxconv._backends.cpu import jit
from gpumaxconv._backends.cpu.search import planes

def run(dtype):
    values = np.array([1, -2, 5, 3] * 20, dtype)
    before = jit._Notice.last_compile
    planes._widen(values[None], values, 0, 0, np.array([1]), 0, 1)
    how = "loaded" if jit._Notice.last_compile == before else "compiled"
    print(values[:4].tolist() == [1, 5, 5, 3], how, flush=True)
"""
DTYPES = ["int8", "int16", "int32", "int64", "float32", "float64", "int64", "float64"]


def run(code, cache, cwd=None, **environment):
    done = python(PRELUDE + textwrap.dedent(code), cwd, NUMBA_CACHE_DIR=str(cache), **environment)
    assert done.stderr == ""
    return done.stdout.splitlines()


def start(code, cache):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
    return subprocess.Popen(
        command, env={**os.environ, "NUMBA_CACHE_DIR": str(cache)}, stdout=subprocess.PIPE, text=True
    )


def test_eight_cold_processes_with_their_writes_in_the_worst_order(tmp_path):
    """None writes until all have compiled, and then none renames until all have written."""
    code = """
        def meeting(name, step):
            def after_all(*arguments):
                folder = pathlib.Path(os.environ["NUMBA_CACHE_DIR"])
                (folder / f"{name}-{os.getpid()}").touch()
                deadline = time.time() + 300
                while len(list(folder.glob(f"{name}-*"))) < 8 and time.time() < deadline:
                    time.sleep(0.05)
                return step(*arguments)
            return after_all
        pathlib.Path.write_bytes = meeting("write", pathlib.Path.write_bytes)
        pathlib.Path.replace = meeting("rename", pathlib.Path.replace)
        run(%r)
    """
    children = [start(code % dtype, tmp_path) for dtype in DTYPES]
    assert [child.communicate()[0] for child in children] == ["True compiled\n"] * 8
    assert run(f"[run(dtype) for dtype in {DTYPES}]", tmp_path) == ["True loaded"] * 8


def test_a_process_killed_while_it_writes(tmp_path):
    code = """
        def die(path, content, write=pathlib.Path.write_bytes):
            write(path, content[: len(content) // 2])
            os.kill(os.getpid(), signal.SIGKILL)
        pathlib.Path.write_bytes = die
        run("float64")
    """
    with start(code, tmp_path) as child:
        assert child.wait() < 0
    assert run("run('float64')", tmp_path) == ["True compiled"]


def test_damaged_swapped_and_unwritable_files_cost_only_a_compile(tmp_path):
    every = "[run(dtype) for dtype in ('int64', 'float64', 'float32', 'int32', 'int16')]"
    run(every, tmp_path)
    files = sorted(tmp_path.rglob("*.kernel"))
    first, second, third, _, fifth = (file.read_bytes() for file in files)
    flipped = fifth[:999] + bytes([fifth[999] ^ 1]) + fifth[1000:]
    for file, content in zip(files, [second, first, third[:100], b"", flipped], strict=True):
        file.write_bytes(content)
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1024, 1024))\n"
    assert run(full_disk + every, tmp_path) == ["True compiled"] * 5
    assert sorted(path for path in tmp_path.rglob("*") if path.is_file()) == files
    assert run(every, tmp_path) == ["True compiled"] * 5
    assert run(every, tmp_path) == ["True loaded"] * 5


def test_another_cpu_or_an_edit_to_an_imported_file_compiles_again(tmp_path):
    package = shutil.copytree(
        Path(gmc.__file__).parent, tmp_path / "gpumaxconv", ignore=lambda *_: ["__pycache__"]
    )
    outcomes = [
        run("run('float64')", tmp_path, tmp_path, **cpu) for cpu in ({}, {"NUMBA_CPU_NAME": "generic"})
    ]
    for edited in "_api/convolve.py", "_backends/cpu/llvm/scalars.py":
        with (package / edited).open("a") as file:
            file.write("# An edit.\n")
        outcomes.append(run("run('float64')", tmp_path, tmp_path))
    assert outcomes == [["True compiled"], ["True compiled"], ["True loaded"], ["True compiled"]]


def test_a_zipped_package_with_no_writable_home(tmp_path):
    root, archive = Path(gmc.__file__).parents[1], tmp_path / "package.zip"
    with zipfile.ZipFile(archive, "w") as zipped:
        for path in root.glob("gpumaxconv/**/*.py"):
            zipped.write(path, path.relative_to(root))
    nowhere = {"HOME": str(archive), "XDG_CACHE_HOME": str(archive), "PYTHONPATH": str(archive)}
    assert run("run('float64'); print('.zip' in gmc.__file__)", "", tmp_path, **nowhere) == [
        "True compiled",
        "True",
    ]


@pytest.mark.parametrize(
    "breakage",
    [
        "sys.modules['gpumaxconv._backends.cpu.llvm.pipeline'] = None",
        "from gpumaxconv._backends.cpu.llvm import pipeline; "
        "pipeline._InlinedLibrary._optimize_final_module = None",
    ],
)
def test_numbas_own_pipeline_takes_over_from_a_broken_one(breakage, tmp_path):
    code = f"""
        {breakage}
        from gpumaxconv._backends import selection
        from gpumaxconv._backends.cpu.llvm import compiler
        selection.compiled()
        print(gmc.ndimage.maximum_filter([1.0, -2, 5, 3], 2).tolist(), compiler._Pipeline.lean_works)
    """
    assert run(code, tmp_path) == ["[1.0, 1.0, 5.0, 5.0] False"]
