"""Forward plus backward passes, beside kornia's and PyTorch's own."""

import pytest
import torch
from kornia import morphology

from benchmarks.cases import peak_bytes
from gpumaxconv import ndimage

SHAPE = 8, 16, 128, 128


def _step(function, *leaves):
    upstream = torch.ones(SHAPE)
    return lambda: torch.autograd.grad(function(*leaves), leaves, upstream)


def _leaves(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.rand(shape, generator=generator, requires_grad=True) for shape in shapes]


def _report(bench, job, name, ours, peer, least):
    best = bench.race(ours, rounds=2, peer=peer)
    ratio, inputs = best["peer"] / best["ours"], peak_bytes(ours) / (4 * torch.Size(SHAPE).numel())
    times = {"its ms": 1e3 * best["peer"], "our ms": 1e3 * best["ours"], "times as fast": ratio}
    bench.row("training", {"job": job, "peer": name, **times, "our peak, in inputs": inputs})
    bench.target(f"Over {name}: {job}, forward and backward", ratio, at_least=least)
    bench.target("Forward and backward: peak memory, in inputs", inputs, at_most=8)


@pytest.mark.full
def test_learnable_opening(bench):
    def ours(x, w):
        return ndimage.grey_opening(x, structure=w, mode="wrap", axes=(2, 3))

    def kornias(x, w):
        return morphology.opening(x, torch.ones(7, 7), w, border_type="circular")

    x, w = _leaves(SHAPE, (7, 7))
    torch.testing.assert_close(ours(x, w), kornias(x, w))
    _report(bench, "opening by a learnable 7 x 7", "kornia", _step(ours, x, w), _step(kornias, x, w), 15)


def _maximum(size):
    return lambda x: ndimage.maximum_filter(x, size, mode="nearest", axes=(2, 3))


def test_maximum_filter(bench):
    (x,) = _leaves(SHAPE)
    ours, pool = _step(_maximum(9), x), _step(torch.nn.MaxPool2d(9, 1, 4), x)
    torch.testing.assert_close(ours(), pool())
    _report(bench, "9 x 9 `maximum_filter`", "`max_pool2d`", ours, pool, 3)


def test_growth_with_a_boxs_area(bench):
    (x,) = _leaves(SHAPE)
    best = bench.race(_step(_maximum(45), x), rounds=2, small=_step(_maximum(9), x))
    bench.target("Forward and backward: a box of 25 times the area", best["ours"] / best["small"], at_most=2)
