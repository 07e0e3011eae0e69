import errno
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv._backends import selection
from gpumaxconv._cli.main import main
from tests.conftest import assert_identical
from tests.emulation import stand_in


@pytest.fixture
def files(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    a, b = rng.random((30, 40)), np.asfortranarray(rng.random((30, 7)))
    np.save("a.npy", a)
    np.save("b.npy", b)
    return a, b


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--mode same --semiring min-plus --axes -1 --workers 1",
            {"mode": "same", "semiring": "min-plus", "axes": -1},
        ),
        ("--max-memory 20KiB --method direct", {}),
        ("--method pruned --rtol 0.1 --atol 0.01", {"method": "pruned", "rtol": 0.1, "atol": 0.01}),
        ("--method pnorm --p 4", {"method": gmc.PNorm(4)}),
        ("--method projection --p-max 64 --order 3 --no-affine", {"method": gmc.Projection(64, 3, False)}),
    ],
)
@pytest.mark.compiled
def test_convolve(backend, files, flags, options, tmp_path):
    assert main(["convolve", "a.npy", "b.npy", "-o", "a.npy", *flags.split()]) == 0
    assert_identical(np.load("a.npy"), gmc.maxconvolve(*files, **options))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "b.npy"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("missing.npy b.npy", "cannot read missing.npy: No such file"),
        (". b.npy", "cannot read ."),
        ("text.npy b.npy", "not a .npy file"),
        ("empty.npy b.npy", "is empty"),
        ("cut.npy b.npy", "truncated"),
        ("header.npy b.npy", "truncated or damaged"),
        ("archive.npz b.npy", "archive"),
        ("objects.npy b.npy", "never unpickled"),
        ("complex.npy b.npy", "complex.npy has dtype complex"),
        ("a.npy nan.npy", "b[0, 1]"),
        ("a.npy b.npy --axes 0", "do not broadcast"),
        ("a.npy b.npy --order 3", "--order does not apply"),
        ("a.npy b.npy --method pnorm", "add --p"),
        ("a.npy b.npy --max-memory 10", "raise max_memory"),
        ("a.npy b.npy -o no/out.npy", "there is no folder"),
        ("a.npy b.npy -o .", "not a regular file"),
    ],
)
def test_a_failure_is_one_line_and_loses_nothing(files, command, message, tmp_path, capsys):
    whole = (tmp_path / "a.npy").read_bytes()
    for name, content in {
        "text": b"1,2,3",
        "empty": b"",
        "cut": whole[:-9],
        "header": whole[:30],
        "out": b"old",
    }.items():
        (tmp_path / f"{name}.npy").write_bytes(content)
    np.savez("archive.npz", files[0])
    for name, array in {"objects": [None], "complex": [1j], "nan": [[0, np.nan]]}.items():
        np.save(name, array)
    before = set(tmp_path.iterdir())
    assert main(["convolve", "-o", "out.npy", *command.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert (set(tmp_path.iterdir()), (tmp_path / "out.npy").read_bytes()) == (before, b"old")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_no_partial_file(tmp_path, stop):
    gmc.maxconvolve([1.0], [1.0])
    np.save(tmp_path / "a.npy", np.linspace(1, 2, 4_000_000))
    command = [
        sys.executable,
        "-m",
        "gpumaxconv",
        "convolve",
        *[tmp_path / "a.npy"] * 2,
        "--method",
        "direct",
    ]
    with subprocess.Popen(
        [*command, "--backend", "numpy", "-o", tmp_path / "out.npy"], stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            while child.poll() is None and len(list(tmp_path.iterdir())) < 2:
                time.sleep(0.05)
            time.sleep(2)
            child.send_signal(stop)
            assert (child.communicate(timeout=30)[1], child.returncode) == ("gpumaxconv: interrupted\n", 130)
        finally:
            child.kill()
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]


def test_demo(capsys):
    assert main(["demo"]) == 0
    rows = [
        line.split("|")
        for line in capsys.readouterr().out.splitlines()
        if line.startswith("projection, p_max 512")
    ]
    assert rows[0][1].split() == ["3.99", "0.0141", "0.0227"]
    assert [0 < float(row[0].split()[-1]) < 0.0227 for row in rows] == [True, True]


@pytest.mark.compiled
def test_check_passes_on_a_sound_device(backend, capsys):
    if backend.name == "numpy":
        with stand_in.installed(None):
            assert main(["check"]) == 1
        assert "CuPy is not installed" in capsys.readouterr().err
    else:
        status, report = main(["check", "--quick"]), capsys.readouterr().out
        assert status == 0, report
        assert re.search(r"CPU ms +predicted +GPU ms +predicted.*\nok( +[\d.]+){4}  maxconvolve", report)


def test_check_fails_on_a_mismatch(emulated, monkeypatch, capsys):
    from gpumaxconv._cli import check

    cases = [
        check.Case(name, lambda a, m=name: gmc.maxconvolve(a, a, method=m), (np.arange(9.0),))
        for name in ("direct", "pruned")
    ]
    monkeypatch.setattr(check, "cases", lambda _: cases)
    monkeypatch.setattr(selection.require_gpu(), "search_tiles", lambda *_: [])
    assert main(["check"]) == 1
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[-4:-2]] == ["ok", "FAIL"]


@pytest.mark.parametrize("name", ["out.csv", "out.png", "out.TIF", "out.npz", "out.txt"])
def test_another_formats_name_is_refused(files, name, tmp_path, capsys):
    (tmp_path / name).write_bytes(b"old")
    assert main(["convolve", "a.npy", "b.npy", "-o", name]) == 1
    assert (tmp_path / name).read_bytes() == b"old"
    assert main(["convolve", "a.npy", "b.npy", "-o", capsys.readouterr().err.split()[-1]]) == 0


def test_a_read_only_disk_is_named(files, monkeypatch, capsys):
    def refuse(path, *_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(path))

    monkeypatch.setattr(
        np.lib.format,
        "open_memmap",
        lambda path, mode, *_, real=np.lib.format.open_memmap, **more: (
            refuse(path) if mode == "w+" else real(path, mode, **more)
        ),
    )
    monkeypatch.setattr("pathlib.Path.unlink", refuse)
    assert main(["convolve", "a.npy", "b.npy", "-o", "out.npy"]) == 1
    assert "out.npy: Read-only file system; choose another place" in capsys.readouterr().err
