"""What NVRTC makes of the kernels, counts of work and launches, and timings where there is a GPU."""

import json
import subprocess
import sys
from collections import defaultdict
from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks import counts, modelled, nvrtc_report
from benchmarks.cases import shape_name, spot_check
from benchmarks.workloads import SHAPES, TYPICAL, uniform, workload
from gpumaxconv._backends.cuda.device import describe_device
from tests import virtual_gpu
from tests.emulation.machine import SERVER_CARD

WATCHDOG_SECONDS = 2
on_a_gpu = pytest.mark.parametrize("place", ["cupy"], indirect=True)


def rows_of(bench, module, word):
    """What a script prints on the virtual device."""
    if reason := virtual_gpu.why_unavailable():
        pytest.skip(reason)
    command = [sys.executable, "-m", "tests.virtual_gpu", "-m", f"benchmarks.{module}", word]
    return list(map(json.loads, bench.once(lambda: subprocess.check_output(command)).splitlines()))


@pytest.mark.full
def test_compiled_kernels(bench):
    pytest.importorskip("cupy")
    for row in bench.once(nvrtc_report.kernel_rows):
        bench.row("kernels", row)
        bench.target("CUDA kernels: bytes spilled from registers", row["spilled bytes"], at_most=0)
    for plus in "false", "true":
        name = f"direct<float, {plus}, false>"
        shares = {f"sm_{n}": 100 * nvrtc_report.arithmetic_share(name, n) for n in nvrtc_report.ARCHITECTURES}
        bench.target(
            "CUDA `direct`, float32: arithmetic in the inner loop, %", min(shares.values()), at_least=75
        )
    architectures = nvrtc_report.ARCHITECTURES
    for width, least in (3, 40), (15, 70):
        share = 100 * min(nvrtc_report.stencil_share(width, n) for n in architectures)
        _count(
            bench,
            f"float32, {width} x {width} on 4096 x 4096: arithmetic among the instructions, %",
            share,
            at_least=least,
        )
    for length in 8, 32:
        cost = max(nvrtc_report.item_cost(length, n) for n in architectures)
        _count(bench, f"Batches of length {length}: instructions over those of their pairs", cost, at_most=4)


def _count(bench, label, value, **limit):
    bench.row("counts", {"count": label, "value": value})
    bench.target(label, value, **limit)


@pytest.mark.full
@pytest.mark.parametrize("family", TYPICAL)
def test_work(bench, family):
    shapes = (1 << 14,), (1 << 16,), (256, 256)
    small, large, square = bench.once(
        lambda: [counts.search_work(*workload(family, shape)) for shape in shapes]
    )
    ratios, growth = [large[1] / large[0], square[1] / square[0]], large[1] / small[1]
    columns = {
        "2^16: % of all pairs": 100 * large[1] / 2**32,
        "2^16: over the CPU's": ratios[0],
        "256 x 256: over the CPU's": ratios[1],
    }
    bench.row("work", {"family": family.__name__, **columns, "growth from 2^14 to 2^16": growth})
    bench.target("The GPU's work over the CPU's", max(ratios), at_most=3)
    bench.target("Growth of the GPU's work from 2^14 to 2^16", growth, at_most=6)


@pytest.mark.full
def test_launches(bench):
    rng = np.random.default_rng(0)
    longest = bench.once(lambda: max(pairs for _, pairs in counts.direct_launches(1 << 24)))
    cap = describe_device(SERVER_CARD).launch_pairs(np.dtype("float32"), False)
    _count(bench, "`direct` at 2^24: the longest launch's pairs, over their cap", longest / cap, at_most=1)
    fewest = min(blocks for blocks, _ in counts.direct_launches(1 << 20))
    _count(
        bench, "`direct` at 2^20: blocks per multiprocessor in the smallest launch", fewest / 108, at_least=4
    )
    blocks = min(counts.viterbi_blocks(1000, 2500, 512))
    _count(bench, "1,000 sequences of 2,500 steps: blocks in a forward launch", blocks, at_least=1000)
    launches, waits = counts.launches_and_waits(gmc.ConvolutionTree, rng.random((1000, 16)))
    _count(bench, "A tree of 1,000 factors of length 16: launches of our kernels", launches, at_most=60)
    _count(bench, "A tree of 1,000 factors of length 16: waits", waits, at_most=10)
    _, waits = counts.launches_and_waits(gmc.maxconvolve, rng.random((512, 512)), rng.random((3, 3)))
    _count(bench, "512 x 512 by 3 x 3: waits", waits, at_most=1)


# The most that each job of `launch_counts` may take.
_SEARCH = {"launches": 60, "kernels": 25}
LAUNCH_LIMITS = {
    "search, smooth": _SEARCH,
    "search, noise, 256": _SEARCH,
    "search, noise, 12": _SEARCH,
    "dilation by 3 x 3": {"launches": 3, "uploads": 0},
    "dilation by a box": {"launches": 12, "uploads": 0},
    "Viterbi": {"launches": 100},
    "`logconvolve`, uniform": {"launches": 40},
    "`logconvolve`, gaussian": {"launches": 300},
    "capacity 2,000": {"launches": 3 * 400},
    "capacity 15,000": {"launches": 3 * 400},
    "backward pass": {"launches": 6},
}


@pytest.mark.full
@pytest.mark.parametrize("job", LAUNCH_LIMITS)
def test_launches_on_the_real_cupy(bench, job):
    (found,) = rows_of(bench, "launch_counts", job)
    theirs = found["cupyx"] or {}
    cells = {name: f"{n} ({theirs[name]})" if theirs else n for name, n in found["ours"].items()}
    bench.row("launches", {"job": found["job"], **cells})
    for name, most in LAUNCH_LIMITS[job].items():
        bench.target(f"On the real CuPy, {found['job']}: {name}", found["ours"][name], at_most=most)


@pytest.mark.full
@pytest.mark.parametrize("job", modelled.JOBS)
def test_modelled_kernels(bench, job):
    (found,), (reference, most, _) = rows_of(bench, "modelled", job), modelled.JOBS[job]
    ratios = {card.name: found[card.name] for card in modelled.LARGE_CARDS}
    bench.row("modelled", {"job": job, "over": reference, **ratios, "launches": found["launches"]})
    bench.target(f"Modelled: {job}, over {reference}", max(ratios.values()), at_most=most)
    if "layer" in job:
        bench.target("A 3 x 3 layer, forward and backward: launches", found["launches"], at_most=5)


@pytest.mark.full
def test_modelled_predictions(bench):
    cards = defaultdict(list)
    for row in rows_of(bench, "modelled_planner", "predictions"):
        cards[row["card"], row["processors"]].append(row["ratio"])
    for (card, processors), ratios in cards.items():
        spread = {"least": min(ratios), "median": np.median(ratios), "greatest": max(ratios)}
        bench.row("predictions", {"card": card, "multiprocessors": processors, "jobs": len(ratios), **spread})
        factor = max(max(ratios), 1 / min(ratios))
        bench.target("The planner's GPU times beside the model's: the worst factor", factor, at_most=3)


@pytest.mark.full
def test_modelled_choices(bench):
    for row in rows_of(bench, "modelled_planner", "choices"):
        cells = {key: shape_name(tuple(x)) if isinstance(x, list) else x for key, x in row.items()}
        bench.row("choices", cells)
        bench.target("Modelled: the search over `direct`, where it is chosen", row["search ratio"], at_most=1)


@pytest.mark.full
def test_modelled_longest_launches(bench):
    for row in rows_of(bench, "modelled_planner", "launches"):
        share = row["seconds"] / WATCHDOG_SECONDS
        bench.row(
            "longest launches",
            {"job": row["job"], "kernel": f"`{row['kernel']}`", "over the watchdog's limit": share},
        )
        bench.target("Modelled: the longest launch on a laptop card, s", row["seconds"], at_most=0.5)


@on_a_gpu
@pytest.mark.parametrize("shape", SHAPES, ids=shape_name)
def test_transfers(bench, place, shape):
    a, b = workload(uniform, shape)
    call = partial(gmc.maxconvolve, place.put(a), place.put(b))
    result = call()
    spot_check(result.get(), a, b)
    best = bench.race(
        call,
        upload=lambda: (place.put(a), place.put(b)),
        download=result.get,
        fftconvolve=partial(place.fftconvolve, *call.args),
    )
    bench.row(
        "transfers",
        {"shape": shape_name(shape), **{f"{name}, ms": 1e3 * value for name, value in best.items()}},
    )


@on_a_gpu
def test_grey_dilation(bench, place):
    from cupyx.scipy.ndimage import grey_dilation

    rng = np.random.default_rng(0)
    image, kernel = rng.random((512, 512)), rng.random((31, 31))
    ours = partial(gmc.maxconvolve, place.put(image), place.put(kernel), "same", semiring="max-plus")
    spot_check(ours().get(), image, kernel, "same", "max-plus")
    best = bench.race(
        ours,
        rounds=3,
        peer=partial(grey_dilation, ours.args[0], structure=ours.args[1], mode="constant", cval=-1e300),
    )
    bench.row(
        "morphology",
        {"peer": "CuPy `grey_dilation`", "its ms": 1e3 * best["peer"], "our ms": 1e3 * best["ours"]},
    )
