"""Compile the CPU's kernels for the common dtypes and jobs, so that no later call has to."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gpumaxconv._api.convolve import argmaxconvolve, logconvolve, maxconvolve, maxconvolve_bounds
from gpumaxconv._api.distances import distance_transform
from gpumaxconv._backends import selection
from gpumaxconv._core.config import config_context
from gpumaxconv._core.progress import progress
from gpumaxconv._inference.hmm.online import OnlineViterbi
from gpumaxconv._inference.hmm.viterbi import max_marginals, posterior, viterbi
from gpumaxconv._ndimage.binary import binary_dilation
from gpumaxconv._ndimage.distances import distance_transform_edt
from gpumaxconv._ndimage.grey import grey_dilation

_IMAGE_DTYPES = "uint8", "uint16", "int16", "int32", "int64", "float32", "float64"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def _jobs() -> Iterator[Callable[[], object]]:
    """Integers of ordinary size run as one of the two floats."""
    rng = np.random.default_rng(0)
    noise, image = rng.random((2, 1 << 14)), rng.random((300, 300))
    for dtype in "float64", "float32":
        a, b = noise.astype(dtype)
        sloped = a * np.exp(-np.linspace(0, 60, len(a), dtype=dtype))
        for function in maxconvolve, argmaxconvolve:
            yield partial(function, a, b[:99], method="direct")
            yield partial(function, a, b, method="pruned")
        yield partial(maxconvolve, sloped, sloped, method="pruned")
        yield partial(maxconvolve, a.reshape(-1, 4), b.reshape(-1, 4), axes=1)
        yield partial(maxconvolve, np.tile(a, 9), b * (b < 0.001))
    for dtype in _IMAGE_DTYPES:
        yield partial(grey_dilation, image.astype(dtype), 3)
    yield partial(grey_dilation, image[:9, :9], structure=image[:3, :3])
    for iterations in 0, 99:  # A flood, and a front.
        yield partial(binary_dilation, image == image.max(), iterations=iterations)
    yield partial(distance_transform_edt, image < 0.9)
    yield partial(distance_transform_edt, image.round())
    yield partial(distance_transform, image)
    yield partial(distance_transform, image, metric="cityblock")
    for decode in viterbi, max_marginals, posterior:
        yield partial(decode, image[0], image, image[0, :9])
    yield partial(OnlineViterbi(image[0], image[0, :9]).push, image)
    yield partial(maxconvolve, *np.tile(noise, 4), method="projection")
    yield partial(maxconvolve_bounds, *noise)
    bowl = -(np.linspace(-20, 20, 1 << 17) ** 2)
    yield partial(logconvolve, bowl, bowl)


def run(_: argparse.Namespace) -> int:
    if selection.jit_is_disabled():
        raise RuntimeError("NUMBA_DISABLE_JIT turns the compiler off; unset it")
    folder = selection.compiled().cache_folder()
    if folder is None:
        raise OSError("no folder for the kernels can be written to; set NUMBA_CACHE_DIR to one that can")
    jobs = list(_jobs())
    with config_context(backend="numpy", progress=True), progress(len(jobs), "precompile") as advance:
        for job in jobs:
            job()
            advance(1)
    print(f"The kernels for this CPU are in {folder}.")
    return 0
