"""Run every method on the GPU against the CPU, time both, and print a report."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._api.convolve import argmaxconvolve, maxconvolve, maxconvolve_bounds
from gpumaxconv._api.deconvolve import maxdeconvolve
from gpumaxconv._api.report import show_config
from gpumaxconv._backends.selection import require_gpu
from gpumaxconv._cli.timing import seconds_of
from gpumaxconv._core.config import config_context
from gpumaxconv._core.options import Method, Piecewise, PNorm, Projection
from gpumaxconv._core.semiring import SEMIRINGS
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._inference.tree import ConvolutionTree
from gpumaxconv._inference.viterbi import max_marginals, viterbi

# Two FFTs round differently, so an output near a threshold may settle on a different exponent, or be
# the end of its contour on one back end only. The limit is a share of the result's peak.
APPROXIMATION_TOLERANCE = 0.01


class Case(NamedTuple):
    label: str
    call: Callable[..., Any]
    inputs: tuple[Array, ...]
    tolerance: float = 0.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="small sizes only")


def _bounds_hold(a: Array, b: Array) -> Array:
    exact, (lower, upper) = maxconvolve(a, b), maxconvolve_bounds(a, b)
    return (lower <= exact) & (exact <= upper)


def _tree(factors: Array) -> list[Array]:
    tree = ConvolutionTree(factors, semiring="max-plus")
    return [tree.total, tree.assignment(factors.size // 2), *tree.max_marginals(tree.total)]


def _cases(quick: bool) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    shapes: list[tuple[Shape, Shape, str, int | None]] = [
        ((1300,), (600,), "full", None),
        ((37, 80), (11, 70), "same", None),
        ((9, 8, 10), (5, 6, 7), "full", None),
        ((5000,), (4998,), "valid", None),
    ]
    if not quick:
        # Beyond 65,535 blocks, which only a grid's first dimension can hold.
        shapes += [((70000, 600), (70000, 9), "same", 1), ((1 << 23,), (3,), "full", None)]
        shapes += [((1 << 16,), (1 << 16,), "full", None), ((256, 256), (256, 256), "full", None)]
    exact_methods = "direct", "pruned", "auto"
    for semiring in SEMIRINGS:
        for dtype in "float32", "float64", "int64":
            # Integers this large cannot be computed as floats.
            a, b = (rng.random((2, 150)) * 2.0 ** (31 if semiring == "max-times" else 60)).astype(dtype)
            for function in maxconvolve, argmaxconvolve:
                for name in exact_methods[:2]:
                    call = partial(function, semiring=semiring, method=name)
                    yield Case(f"{function.__name__} {name} {semiring} {dtype}", call, (a, b))
    for a_shape, b_shape, mode, axes in shapes:
        inputs = rng.random(a_shape), rng.random(b_shape)
        for name in exact_methods if axes is None else exact_methods[:1]:
            yield Case(
                f"{name} {a_shape} {b_shape} {mode}",
                partial(maxconvolve, mode=mode, axes=axes, method=name),
                inputs,
            )

    approximations: list[Method] = [
        PNorm(4),
        Piecewise(),
        Projection(order=1),
        Projection(),
        Projection(order=3),
    ]
    for shape in [(700,), (21, 30)] + [(1 << 18,), (255, 257), (31, 33, 35)] * (not quick):
        a, b = rng.random((2, *shape))
        for method in approximations:
            yield Case(
                f"{method} {shape}", partial(maxconvolve, method=method), (a, b), APPROXIMATION_TOLERANCE
            )
        yield Case(f"bounds hold {shape}", _bounds_hold, (a, b))
    side = 40 if quick else 512
    yield Case("flat kernel", maxconvolve, (rng.random((side, side)), np.ones((side // 4, side // 4))))
    yield Case("maxdeconvolve", maxdeconvolve, (rng.random(9 * side), rng.random(side)), 1e-12)
    for grid in (7 * side,), (side // 4, side // 4):
        model = rng.random(grid), rng.random((2, 20, *grid)), rng.random([2 * (n // 4) + 1 for n in grid])
        yield Case(f"viterbi {grid}", viterbi, model, 1e-12)
        yield Case(f"max_marginals {grid}", max_marginals, model, 1e-12)
    yield Case("ConvolutionTree", _tree, (rng.random((9, side)),))


def _agree(on_gpu: Any, on_cpu: Any, tolerance: float) -> bool:
    if isinstance(on_cpu, tuple | list):
        return all(_agree(x, y, tolerance) for x, y in zip(on_gpu, on_cpu, strict=True))
    found = on_gpu.get()
    if found.shape != on_cpu.shape or found.dtype != on_cpu.dtype:
        return False
    if not tolerance:
        return np.array_equal(found, on_cpu)
    return np.allclose(found, on_cpu, rtol=0, atol=tolerance * abs(on_cpu).max())


def _run_case(case: Case, cupy: Any) -> tuple[bool, str]:
    with config_context(backend="numpy"):
        expected = case.call(*case.inputs)
        cpu_seconds = seconds_of(partial(case.call, *case.inputs))
    with config_context(backend="cupy"):
        inputs = [cupy.asarray(array) for array in case.inputs]
        agrees = _agree(case.call(*inputs), expected, case.tolerance)
        gpu_seconds = seconds_of(partial(case.call, *inputs), cupy)
    return agrees, f"{1e3 * cpu_seconds:10.2f}{1e3 * gpu_seconds:10.2f}"


def run(arguments: argparse.Namespace) -> int:
    show_config()
    cupy, failures = require_gpu().xp, 0
    print(f"\n{'':<6}{'CPU ms':>10}{'GPU ms':>10}  (second runs, with the inputs already on the device)")
    for case in _cases(arguments.quick):
        try:
            agrees, detail = _run_case(case, cupy)
        except Exception as error:  # A report should list every fault, not stop at the first.
            agrees, detail = False, f"{type(error).__name__}: {error}"
        failures += not agrees
        print(f"{'ok' if agrees else 'FAIL':<6}{detail}  {case.label}", flush=True)
    print(f"\n{failures} cases FAILED." if failures else "\nThe GPU agrees with the CPU in every case.")
    return 1 if failures else 0
