"""SciPy's own tests of our functions, run from its wheel against ours."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.ndimage

SELECTION = "grey or tophat or morphological or mum_filter or minmax or binary or hit_or_miss or edt"


@pytest.mark.skipif(
    scipy.__version__.startswith("1.14"), reason="its tests expect an older wording of one error"
)
def test_scipys_tests_pass_with_ours_swapped_in(tmp_path):
    files = [
        Path(scipy.ndimage.__file__).parent / "tests" / f"test_{name}.py"
        for name in ("morphology", "filters")
    ]
    options = [
        "-q",
        "--tb=short",
        "-p",
        "tests.morphology.swap_in",
        "-p",
        "no:cacheprovider",
        "-c",
        os.devnull,
    ]
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            *options,
            "--confcutdir",
            Path(scipy.__file__).parent,
            *files,
            "-k",
            SELECTION,
        ],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-5000:]
    assert int(re.findall(r"(\d+) passed", done.stdout)[-1]) >= (
        953 if scipy.__version__.startswith("1.17") else 500
    )
