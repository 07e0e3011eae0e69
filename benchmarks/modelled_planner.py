"""The planner beside the model of a card: its predictions, its choice of the search, and its longest launch.

    python -m tests.virtual_gpu -m benchmarks.modelled_planner [--launches] predictions|choices|launches

It prints a line of JSON for each row. No time is measured.
"""

import json
import sys
from functools import partial

import numpy as np

import gpumaxconv as gmc
from benchmarks.modelled import LARGE_CARDS, on_card, records_of
from benchmarks.workloads import gaussian, uniform, workload
from gpumaxconv._backends import selection
from gpumaxconv._cli import check
from tests import virtual_gpu
from tests.virtual_gpu import arguments, model

# On a whole card, the host's part decides at these sizes. On one multiprocessor, the kernels do.
CARDS = [card.scaled(count) for card in LARGE_CARDS for count in (card.processors, 1)]
LAPTOP_BYTES = 4 << 30
SHORT_LAUNCH = 1e-3  # In the place of the device's limit, so that small jobs are cut as large ones are.


def call_seconds(card, call):
    virtual_gpu.start().cuda.Device().synchronize()
    virtual_gpu.waits.clear()
    records = records_of(call)
    return card.call_seconds(records, len(virtual_gpu.waits))


def predictions():
    """The planner's time over the model's, for each job of `gpumaxconv check --quick` that it predicts."""
    for card in CARDS:
        with on_card(card) as cupy:
            for case in check.cases(quick=True):
                inputs = list(map(cupy.asarray, case.inputs))
                if predicted := check.predicted_seconds(case, inputs):
                    modelled = call_seconds(card, partial(case.call, *inputs))
                    row = {"card": card.name, "processors": card.processors, "job": case.label}
                    yield {**row, "ratio": predicted / modelled, "modelled": modelled}


def _least_searched(family, rank, cupy):
    """The first shape, in steps of 2 in size, at which `auto` searches."""
    for power in range(10, 24):
        shape = (round(2 ** (power / rank)),) * rank
        if "pruned" in gmc.explain(*map(cupy.asarray, workload(family, shape))).method:
            return shape
    raise AssertionError("the planner never searches")


def choices():
    """The search's time over that of `direct`, on each side of the size where the planner changes over."""
    for card in (card.scaled(1) for card in LARGE_CARDS):
        for family, rank in (uniform, 1), (gaussian, 1), (uniform, 2), (gaussian, 2):
            with on_card(card) as cupy:
                searched, row = (
                    _least_searched(family, rank, cupy),
                    {"card": card.name, "family": family.__name__},
                )
                below = tuple(round(length / 2 ** (1 / rank)) for length in searched)
                for choice, shape in ("direct", below), ("search", searched):
                    call = partial(gmc.maxconvolve, *map(cupy.asarray, workload(family, shape)))
                    search, direct = (
                        call_seconds(card, partial(call, method=x)) for x in ("pruned", "direct")
                    )
                    row |= {f"{choice} at": shape, f"{choice} ratio": search / direct}
            yield row


def _long_jobs(rng):
    """Those whose work grows faster than their memory are cut by time. The others grow with the input."""
    vector, image = rng.random(1 << 13), rng.random((400, 500))
    hidden = rng.random(600), rng.random((200, 600)), rng.random(41)
    maze = np.zeros((41, 500), bool)
    maze[::2], maze[1::4, -1], maze[3::4, 0] = True, True, True
    items = [{0: 0.0, int(weight): 1.0} for weight in rng.integers(1, 60, 300)]
    direct = partial(gmc.maxconvolve, method="direct")
    return {
        "`direct`, float64": partial(direct, vector, vector),
        "`direct`, float32, with indices": partial(
            gmc.argmaxconvolve, *[vector.astype("f")] * 2, method="direct"
        ),
        "`direct`, few outputs": partial(direct, image.ravel(), image.ravel()[20:], "valid"),
        "`direct`, short items": partial(direct, *[image.reshape(-1, 25)] * 2, axes=1),
        "a kernel of 9 x 9": partial(direct, image, image[:9, :9]),
        "the search": partial(gmc.maxconvolve, *workload(gaussian, (96, 96)), method="pruned"),
        "the listing": partial(gmc.maxconvolve, *workload(uniform, (1 << 16,)), method="pruned"),
        "`logconvolve`, direct": partial(gmc.logconvolve, vector[:2000], vector[:300], method="direct"),
        "a disc": partial(gmc.ndimage.grey_dilation, image, footprint=np.hypot(*np.ogrid[-6:7, -6:7]) <= 6),
        "a ball of 31^3": partial(
            gmc.ndimage.grey_dilation,
            image.astype("f").reshape(50, 50, 80),
            footprint=np.linalg.norm(np.indices((31,) * 3) - 15, axis=0) <= 15,
        ),
        "a front in a maze": partial(
            gmc.ndimage.binary_propagation, maze & (np.indices(maze.shape).sum(0) == 0), mask=maze
        ),
        "distances with costs": partial(gmc.distance_transform, 1e4 * image),
        "`viterbi`": partial(gmc.viterbi, *hidden),
        "`posterior`": partial(gmc.posterior, *hidden),
        "a knapsack": partial(gmc.ConvolutionTree, items, semiring="max-plus", limit=4000),
    }


def launches():
    """Each job's longest launch on the laptop card, extrapolated to the largest input."""
    card = model.LAPTOP.scaled(1)
    for name, call in _long_jobs(np.random.default_rng(0)).items():
        with on_card(card) as cupy:
            launcher, pool = selection.require_gpu()._launch, cupy.get_default_memory_pool()
            limit, launcher.device = (
                launcher.device.launch_seconds,
                launcher.device._replace(launch_seconds=SHORT_LAUNCH),
            )
            pool.free_all_blocks()
            records = records_of(call)
            growth = LAPTOP_BYTES / pool.total_bytes() * card.processors / model.LAPTOP.processors
        seconds = {}
        for record in records:
            kernel = arguments.declaration(record.name).partition("(")[0].partition("<")[0]
            factor = limit / SHORT_LAUNCH if kernel in _CUT_BY_TIME else growth
            seconds[kernel] = max(seconds.get(kernel, 0), card.seconds([record]) * factor)
        longest = max(seconds, key=seconds.get)
        yield {"job": name, "kernel": longest, "seconds": seconds[longest]}


_CUT_BY_TIME = {
    *("direct", "points", "small_items", "stencil", "search", "sum_lines", "filter_tiles", "window_taps"),
    *("spread", "advance", "backtrack", "fold_sparse"),
}

if __name__ == "__main__":
    for row in {"predictions": predictions, "choices": choices, "launches": launches}[sys.argv[-1]]():
        print(json.dumps(row), flush=True)
