"""Launches, distinct kernels, uploads and waits of warm calls, on the real CuPy and the virtual device.

    python -m tests.virtual_gpu -m benchmarks.launch_counts [NAME ...]

It prints a line of JSON for each job. These are counts, and no time is measured.
"""

import json
import sys
from functools import partial

import numpy as np

import gpumaxconv as gmc
from benchmarks.workloads import gaussian, uniform, workload
from tests import virtual_gpu


def count(call):
    call()
    virtual_gpu.start().cuda.Device().synchronize()
    for record in virtual_gpu.launches, virtual_gpu.uploads, virtual_gpu.waits:
        record.clear()
    call()
    return {
        "launches": len(virtual_gpu.launches),
        "kernels": len(set(virtual_gpu.launches)),
        "uploads": len(virtual_gpu.uploads),
        "waits": len(virtual_gpu.waits),
    }


def _search(family, shape, items, cupy):
    operands = (cupy.asarray(np.stack([x * (1 + k) for k in range(items)])) for x in workload(family, shape))
    return partial(gmc.maxconvolve, *operands, axes=(1, 2), method="pruned"), None


def _filter(name, shape, dtype, cupy, **options):
    from cupyx.scipy import ndimage

    image = cupy.asarray((np.random.default_rng(0).random(shape) * 8).astype("uint8").astype(dtype))
    return tuple(partial(getattr(module, name), image, **options) for module in (gmc.ndimage, ndimage))


def _sums(family, cupy):
    return partial(gmc.logconvolve, *map(cupy.asarray, workload(family, (1 << 18,), "max-plus"))), None


def _viterbi(cupy):
    rng = np.random.default_rng(0)
    return partial(
        gmc.viterbi, *(cupy.asarray(rng.random(shape)) for shape in (2000, (10_000, 2000), 21))
    ), None


def _marginals(limit, _):
    weights, profits = np.random.default_rng(0).integers(1, 100, (2, 400))
    factors = [{0: 0, weight: profit} for weight, profit in zip(weights, profits, strict=True)]
    tree = gmc.ConvolutionTree(factors, semiring="max-plus", limit=limit)
    return partial(tree.max_marginals, np.zeros(limit + 1)), None


def _backward(_):
    import torch

    x, w = (torch.rand(shape, requires_grad=True) for shape in ((2, 16, 32, 32), (16, 3, 3)))
    out = gmc.maxconvolve(x, w, "same", semiring="max-plus", axes=(-2, -1))
    return partial(torch.autograd.grad, out, (x, w), torch.ones_like(out), retain_graph=True), None


# Each gives our call, and that of cupyx if it has the job.
JOBS = {
    "search, smooth, 256 x 256": partial(_search, gaussian, (256, 256), 1),
    "search, noise, 256 x 256": partial(_search, uniform, (256, 256), 1),
    "search, noise, 12 of 96 x 96": partial(_search, uniform, (96, 96), 12),
    "dilation by 3 x 3, 4096 x 4096": partial(_filter, "grey_dilation", (4096, 4096), "uint8", size=3),
    "dilation by a box of 31, 128^3": partial(_filter, "grey_dilation", (128,) * 3, "uint8", size=31),
    "Viterbi, 10,000 steps on 2,000 states": _viterbi,
    "`logconvolve`, uniform, 2^18": partial(_sums, uniform),
    "`logconvolve`, gaussian, 2^18": partial(_sums, gaussian),
    "max-marginals of 400 items, capacity 2,000": partial(_marginals, 2000),
    "max-marginals of 400 items, capacity 15,000": partial(_marginals, 15_000),
    "backward pass of a 3 x 3 max-plus layer": _backward,
}

if __name__ == "__main__":
    gmc.set_config(backend="cupy")
    for name, make in JOBS.items():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            ours, theirs = make(virtual_gpu.start())
            print(
                json.dumps({"job": name, "ours": count(ours), "cupyx": theirs and count(theirs)}), flush=True
            )
