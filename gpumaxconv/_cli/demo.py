"""Run the 256 x 256 experiment of Pfeuffer and Serang, and one large vector."""

import argparse
from functools import partial

import numpy as np

from gpumaxconv._api.convolve import explain, maxconvolve
from gpumaxconv._backends.selection import compiled
from gpumaxconv._cli.timing import seconds_of
from gpumaxconv._core.options import Method, Piecewise, Projection
from gpumaxconv._core.types import Shape

# Each method's label, and the paper's seconds, largest absolute error and largest relative error.
PAPER: list[tuple[str, Method, tuple[float, float, float] | None]] = [
    ("auto (exact)", "auto", None),
    ("direct (exact)", "direct", (494, 0, 0)),
    ("piecewise", Piecewise(), (3.18, 0.0173, 0.0511)),
    ("projection, p_max 512", Projection(), (3.99, 0.0141, 0.0227)),
    ("projection, p_max 64", Projection(64), (3.05, 0.0667, 0.067)),
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def _experiment(shape: Shape, beside_paper: bool) -> None:
    from scipy.signal import fftconvolve

    a, b = np.random.default_rng(0).random((2, *shape))
    exact = maxconvolve(a, b)
    unit = min(seconds_of(partial(fftconvolve, a, b)) for _ in range(3))
    print(f"\nTwo uniform arrays of {' x '.join(map(str, shape))}, on the {explain(a, b).backend} back end.")
    print(f"A unit is one scipy.signal.fftconvolve: {unit:.3f} s.")
    columns = f"{'seconds':>9}{'abs error':>11}{'rel error':>11}"
    print(f"{'':<22}{'units':>6}{columns}" + f"  | paper:{columns}" * beside_paper)
    for label, method, paper in PAPER:
        if method == "direct" and not beside_paper:
            continue
        error = abs(maxconvolve(a, b, method=method) - exact)
        seconds = seconds_of(partial(maxconvolve, a, b, method=method))
        line = f"{label:<22}{seconds / unit:>6.1f}{seconds:>9.3f}"
        line += f"{error.max():>11.3g}{(error / exact).max():>11.3g}"
        if paper and beside_paper:
            line += f"  |       {paper[0]:>9g}{paper[1]:>11g}{paper[2]:>11g}"
        print(line, flush=True)


def run(_: argparse.Namespace) -> int:
    print(
        "The first run compiles kernels, which takes up to half a minute. The times leave that out.",
        flush=True,
    )
    compiled()
    _experiment((256, 256), beside_paper=True)
    print(
        "Errors are the largest over all outputs. The paper's times are for its Python code on its machine."
    )
    _experiment((1 << 20,), beside_paper=False)
    return 0
