"""Run the benchmarks, and write their JSON, tables and plots.

Everything goes to benchmarks/results. A full run with no selection also rewrites the manual's figures.
"""

import argparse
import json
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from benchmarks import figures, plots, tables
from gpumaxconv._api.report import installation

HERE = Path(__file__).parent
RESULTS, DOCS = HERE / "results", HERE.parent / "docs"
FULL_RUN = RESULTS / "last-full-run.json"
PEERS = [
    *("diplib", "scikit-image", "opencv-python-headless", "edt", "fill-voids", "kornia", "torch"),
    *("hmmlearn", "librosa", "ortools", "dask"),
]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a sample of the cases, in under three minutes")
    parser.add_argument("-k", metavar="EXPRESSION", help="only the benchmarks that pytest's -k selects")
    parser.add_argument(
        "--amend", action="store_true", help="with -k: replace those cases in the last full run, and publish"
    )
    arguments = parser.parse_args()
    if arguments.amend and not (arguments.k and FULL_RUN.exists()):
        parser.error("--amend needs -k, and a full run before it")

    RESULTS.mkdir(exist_ok=True)
    raw = RESULTS / "pytest-benchmark.json"
    raw.unlink(missing_ok=True)
    options = ["--quick"] * arguments.quick + (["-k", arguments.k] if arguments.k else [])
    command = [
        sys.executable,
        "-m",
        "pytest",
        HERE,
        "-q",
        "-rfE",
        "-Wdefault",
        "--benchmark-quiet",
        f"--benchmark-json={raw}",
    ]
    status = subprocess.run([*command, *options], cwd=HERE.parent, check=False).returncode
    if not raw.exists() or not raw.stat().st_size:
        return status or 1

    run = json.loads(raw.read_text())
    by_case = {benchmark["fullname"]: benchmark["extra_info"] for benchmark in run["benchmarks"]}
    if arguments.amend:
        by_case = json.loads(FULL_RUN.read_text()) | by_case
    is_full = arguments.amend or not options
    if is_full:
        FULL_RUN.write_text(json.dumps(by_case))
    records = list(by_case.values())
    machine = installation()
    machine["CPU"] = f"{run['machine_info']['cpu'].get('brand_raw', 'unknown')}: {machine['CPU']}"
    machine["GPU"] = machine["GPU"].partition(":")[0] if machine["GPU"].startswith("none") else machine["GPU"]
    machine["peers"] = ", ".join(f"{name} {metadata.version(name)}" for name in PEERS)
    machine["run"] = "quick" if arguments.quick else "full"
    found = {
        "machine": [{"part": k, "as measured": v} for k, v in machine.items() if k != "settings"],
        **tables.collect(records),
    }

    publish = is_full and status == 0
    for folder in [RESULTS] + [DOCS] * publish:
        (folder / "results.json").write_text(json.dumps(found, indent=1) + "\n")
        plots.draw_all(folder / "plots", records)
    (RESULTS / "tables.md").write_text(
        "\n".join(f"## {name}\n\n{tables.markdown(rows)}" for name, rows in found.items())
    )
    if publish:
        figures.draw_all(DOCS / "plots")
        tables.update_pages(DOCS, found)
    print(f"\n{tables.markdown(found['targets'])}\nWrote benchmarks/results{' and docs' * publish}.")
    return status


if __name__ == "__main__":
    sys.exit(main())
