"""Every example, docstring and code sample runs."""

import doctest
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import gpumaxconv as gmc
from examples import economy_files
from tests.conftest import import_or_skip

ROOT = Path(__file__).parents[2]


def run_example(name, *arguments, cwd):
    command = [sys.executable, ROOT / "examples" / f"{name}.py", *arguments]
    environment = {**os.environ, "MPLBACKEND": "agg"}
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)


def test_rolling_ball(tmp_path):
    assert "identical" in run_example("rolling_ball", "--radius", "12", cwd=tmp_path).stdout
    assert (tmp_path / "rolling_ball.png").exists()


def test_tophat_volume(tmp_path):
    assert run_example("tophat_volume", cwd=tmp_path).stdout.count(": 200 of 200 spots") == 2


def test_pitch_tracking(tmp_path):
    alone, decoded = map(int, re.findall(r"(\d+)%", run_example("pitch_tracking", cwd=tmp_path).stdout))
    assert decoded > max(85, alone + 20)


def test_learn_structure(tmp_path):
    import_or_skip("torch")
    losses, error = run_example("learn_structure", cwd=tmp_path).stdout.splitlines()[:2]
    first, last = map(float, losses.removeprefix("The loss fell from ").split(" to "))
    assert last < first / 100
    assert float(error.split()[-1]) < 0.01


def test_label_coins_needs_only_its_import_changed():
    def labels_with(package):
        text = (ROOT / "examples" / "label_coins.py").read_text()
        text = text.replace("from gpumaxconv import", f"from {package} import")
        text = text.replace("    figure, panels =", "    return labels\n    figure, panels =")
        script = {}
        exec(text, script)
        with mock.patch.object(sys, "argv", ["label_coins"]):
            return script["main"]()

    ours = labels_with("gpumaxconv")
    assert ours.max() == 24
    np.testing.assert_array_equal(ours, labels_with("scipy"), strict=True)


def test_knapsack(tmp_path):
    from examples.knapsack import CAPACITY, ITEMS

    table = np.array(list(ITEMS.values()))
    loads = np.array(list(np.ndindex(*table[:, 3] + 1))) @ table[:, :3]
    best = loads[(loads[:, 1:] <= CAPACITY).all(axis=1), 0].max()
    assert run_example("knapsack", cwd=tmp_path).stdout.startswith(f"Best value {best},")


def test_tracking(tmp_path):
    brightest, decoded = map(int, re.findall(r"(\d+)%", run_example("tracking", cwd=tmp_path).stdout))
    assert decoded > brightest + 30


def test_drifter(tmp_path):
    fitted, truth, error = map(float, re.findall(r"\d+\.\d+", run_example("drifter", cwd=tmp_path).stdout))
    assert (abs(fitted - truth) <= 0.5, error < 4) == (True, True)


def test_find_parts(tmp_path):
    alone, joined = map(int, re.findall(r"(\d+) pixels", run_example("find_parts", cwd=tmp_path).stdout))
    assert joined <= 4 < 40 < alone


def test_noisy_total(tmp_path):
    ours, plain = map(float, re.findall(r"\S+e-\d+", run_example("noisy_total", cwd=tmp_path).stdout))
    assert 0 < ours < 1e-20 < abs(plain)


def test_unemployment(data, tmp_path, monkeypatch):
    done = run_example("unemployment", data / "economy", cwd=tmp_path)
    assert done.stdout.startswith("2504 weeks"), done.stderr
    scores = [float(line.split()[2]) for line in done.stdout.splitlines()[3:6]]
    assert scores[0] == max(scores)
    monkeypatch.syspath_prepend(ROOT / "examples")
    weeks = importlib.import_module("unemployment").read_weeks(data / "economy")
    joined = pd.read_csv(data / "economy" / "us_claims_sp500_weekly.csv")
    np.testing.assert_allclose(
        weeks, np.c_[joined.initial_claims, joined.sp500_close / joined.cpi], rtol=1e-4
    )


def test_unemployment_says_where_to_get_its_files(tmp_path):
    done = run_example("unemployment", tmp_path, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n"), "fred.stlouisfed.org" in done.stderr) == (1, 1, True)


@pytest.mark.parametrize(
    "content",
    [
        b"observation_date,CPIAUCNS\n2001-01-01,10.500\n2001-02-01,11.250\n2001-03-01,.\n",
        b"\xef\xbb\xbfDATE;CPIAUCNS\r\n01.01.2001;10,5\r\n01.02.2001;11,25\r\n;\r\n",
        b'Pr\xe9 title\n\n"Date","Value"\n2/1/2001,"11,250"\n1/1/2001,"10,500"\n',
        "DATE\tCPIAUCNS\n1 Jan 2001 00:00\t10.5\n1 Feb 2001 00:00\t1.125E+01\n".encode("utf-16"),
    ],
)
def test_a_file_saved_again_reads_the_same(content, tmp_path):
    (tmp_path / "prices.csv").write_bytes(content)
    series = economy_files.read_series(tmp_path / "prices.csv", economy_files.PRICES)
    assert series.to_dict() == {pd.Timestamp("2001-01-01"): 10.5, pd.Timestamp("2001-02-01"): 11.25}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1/1/01,10\n2/1/01,11", "line 2 has '1/1/01'.*four-digit years"),
        ("2001-01-01,10\n2001-02-01,ten", "line 3 has 'ten'"),
        ("2001-01-01,10\n2001-02-01,10,5", "line 3"),
        ("2001-01-01,10\n2001-01-01,11", "line 3 repeats a date"),
        ("2001-01-01,10\n2001-03-01,11", "missing before 2001-03-01"),
        ("2001-01-01,208000", "do not fit this series"),
        ("", "no values"),
    ],
)
def test_a_file_that_cannot_be_read_names_the_cause(rows, message, tmp_path):
    (tmp_path / "prices.csv").write_text(f"DATE,CPIAUCNS\n{rows}\n")
    with pytest.raises(ValueError, match=message):
        economy_files.read_series(tmp_path / "prices.csv", economy_files.PRICES)


@pytest.mark.parametrize(
    "name", [name for name in gmc.__all__ if ">>>" in (getattr(gmc, name).__doc__ or "")]
)
def test_docstrings(name):
    example = doctest.DocTestParser().get_doctest(getattr(gmc, name).__doc__, dict(vars(gmc)), name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_manual(page, tmp_path):
    """Links lead somewhere, samples run as one script, and each `print(...)  # text` prints that text."""
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    script = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    for library in {"torch", "librosa", "hmmlearn"} & set(
        re.findall(r"^(?:import|from) (\w+)", script, re.MULTILINE)
    ):
        import_or_skip(library)
    assert not re.search(r"<!-- table: .*\s*<!-- end", text), "an empty table"
    (tmp_path / "sample.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "sample.py"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    for promised in re.findall(r"^\s*print\(.*\)  # (.*)$", script, re.MULTILINE):
        assert promised in done.stdout.splitlines()
