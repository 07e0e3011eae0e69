"""Profile jobs on the real CuPy and the virtual device, and put their counts through its model.

    python -m tests.virtual_gpu -m benchmarks.modelled [--launches] [NAME ...]

It prints a line of JSON for each job: a ratio of modelled times for each card. No time is measured.
"""

import json
import sys
from contextlib import contextmanager
from functools import partial

import numpy as np
from scipy import ndimage

import gpumaxconv as gmc
from gpumaxconv._backends import selection
from tests import virtual_gpu
from tests.virtual_gpu import arguments, model

LARGE_CARDS = model.A100, model.RTX_4090
# A slice of 4 multiprocessors is to 1024 x 1024 as a large card is to about 5500 x 5500.
PROCESSORS, SIDE = 4, 1024


@contextmanager
def on_card(card):
    """The virtual device reports that card's attributes, and the library reads them afresh."""
    cupy, device = virtual_gpu.start(), virtual_gpu.device
    before = device.card, device.processors

    def report(card, processors):
        device.card, device.processors = card, processors
        cupy.clear_memo()
        selection.forget_gpu()

    report(card, card.processors)
    try:
        with gmc.config_context(backend="cupy"):
            selection.require_gpu()
            yield cupy
    finally:
        report(*before)


def records_of(call):
    with virtual_gpu.profile() as records:
        call()
    if "--launches" in sys.argv:
        for record in records:
            times = [
                [f"{1e6 * x:.0f}" for x in card.scaled(virtual_gpu.device.processors).times(record)]
                for card in LARGE_CARDS
            ]
            name = arguments.declaration(record.name)[:40]
            print(name, record[1:10], record.resources(80), times, file=sys.stderr)
    return records


def _noise(shape, dtype, cupy):
    return cupy.asarray((255 * np.random.default_rng(0).random(shape)).astype(dtype))


def _ratios(ours, reference):
    """`reference` gives a card's time for what ours is compared with."""
    cards = [card.scaled(PROCESSORS) for card in LARGE_CARDS]
    return {card.name: card.seconds(ours) / reference(card) for card in cards} | {"launches": len(ours)}


def _beside_cupyx(name, image, **options):
    from cupyx.scipy import ndimage as peer

    xp = virtual_gpu.start()
    on_device = {key: xp.asarray(x) if isinstance(x, np.ndarray) else x for key, x in options.items()}
    ours = records_of(partial(getattr(gmc.ndimage, name), image, **options))
    theirs = records_of(partial(getattr(peer, name), image, **on_device))
    return _ratios(ours, lambda card: card.seconds(theirs))


def _distances(shape, kind, cupy):
    noise = np.random.default_rng(0).random(shape)
    mask = ndimage.gaussian_filter(noise, 4) > 0.5 if kind == "blobs" else noise > 1e-3
    return _beside_cupyx("distance_transform_edt", cupy.asarray(mask))


def _long_line(call, cupy):
    line = np.random.default_rng(0).random(1 << 20)
    records = records_of(partial(call, cupy.asarray(line)))
    share = max(record.longest for record in records) / len(line)
    return dict.fromkeys((card.name for card in LARGE_CARDS), share) | {"launches": len(records)}


def _small_filter(dtype, cupy):
    image = _noise((SIDE, SIDE), dtype, cupy)
    records = records_of(partial(gmc.ndimage.grey_dilation, image, size=3))
    return _ratios(records, lambda card: 2 * image.nbytes / card.bandwidth)


def _large_filter(dtype, cupy, **options):
    return _beside_cupyx("grey_dilation", _noise((SIDE // 2, SIDE // 2), dtype, cupy), **options)


def _layer(forward, _):
    """Its bound moves the input, the result and both their gradients once."""
    import torch

    x, w = (torch.rand(shape, requires_grad=True) for shape in ((2, 8, 128, 128), (8, 3, 3)))
    records = records_of(lambda: forward(x, w).backward(torch.ones(x.shape)))
    return _ratios(records, lambda card: 4 * x.nbytes / card.bandwidth)


_DISC = np.hypot(*np.ogrid[-20:21, -20:21]) <= 20
_BOWL = -np.hypot(*np.ogrid[-7:8, -7:8])
_LAST_TWO = {"axes": (2, 3)}
# Each with what it is compared with, and the most that it may take of that.
JOBS = {
    **{
        f"distances, {kind}, {name}": ("`cupyx`", 1, partial(_distances, shape, kind))
        for name, shape in {"image": (SIDE, SIDE), "volume": (96,) * 3}.items()
        for kind in ("blobs", "few zeros")
    },
    **{
        f"distances, {name}, one line of 2^20": (
            "its entries, in instructions of the longest thread",
            0.1,
            partial(_long_line, call),
        )
        for name, call in {
            "mask": lambda x: gmc.ndimage.distance_transform_edt(x > 1e-5),
            "costs": lambda x: gmc.distance_transform(1e4 * x),
            "costs under cones": lambda x: gmc.distance_transform(1e4 * x, metric="cityblock"),
        }.items()
    },
    **{
        f"flat 3 x 3, {dtype}": ("reading and writing", 2, partial(_small_filter, dtype))
        for dtype in ("uint8", "float32")
    },
    **{
        f"{name}, {dtype}": ("`cupyx`", 0.5, partial(_large_filter, dtype, **options))
        for name, options in {
            "flat box of 31": {"size": 31},
            "disc of radius 20": {"footprint": _DISC},
        }.items()
        for dtype in ("uint8", "float32")
    },
    "non-flat 15 x 15, float32": (
        "`cupyx`",
        0.5,
        partial(_large_filter, "float32", footprint=np.ones((15, 15), bool), structure=_BOWL),
    ),
    **{
        f"3 x 3 layer, {name}": ("its memory bound", 4, partial(_layer, forward))
        for name, forward in {
            "flat": lambda x, _: gmc.ndimage.grey_dilation(x, size=3, **_LAST_TWO),
            "one structure": lambda x, w: gmc.ndimage.grey_dilation(x, structure=w[0], **_LAST_TWO),
            "a kernel for each channel": lambda x, w: gmc.maxconvolve(
                x, w, "same", semiring="max-plus", **_LAST_TWO
            ),
        }.items()
    },
}


def run(name):
    with on_card(model.A100.scaled(PROCESSORS)) as cupy:
        return JOBS[name][2](cupy)


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--launches"]
    for name in JOBS:
        if not words or any(word in name for word in words):
            print(json.dumps({"job": name, **run(name)}), flush=True)
