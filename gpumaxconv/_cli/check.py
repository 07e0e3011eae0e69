"""Run every method on the GPU against the CPU, time both, and print a report."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._api.convolve import argmaxconvolve, explain, logconvolve, maxconvolve, maxconvolve_bounds
from gpumaxconv._api.deconvolve import maxdeconvolve
from gpumaxconv._api.distances import distance_transform
from gpumaxconv._api.report import show_config
from gpumaxconv._backends.selection import compiled, gpu_status, require_gpu
from gpumaxconv._cli.timing import seconds_of
from gpumaxconv._core.config import config_context
from gpumaxconv._core.options import Method, Piecewise, PNorm, Projection
from gpumaxconv._core.semiring import SEMIRINGS
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine import placement
from gpumaxconv._inference.hmm.viterbi import max_marginals, posterior, viterbi
from gpumaxconv._inference.tree.tree import ConvolutionTree
from gpumaxconv._ndimage.binary import binary_fill_holes
from gpumaxconv._ndimage.distances import distance_transform_edt
from gpumaxconv._ndimage.grey import grey_dilation, white_tophat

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


def cases(quick: bool) -> Iterator[Case]:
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
    large_shapes = [] if quick else [(1 << 18,), (255, 257), (31, 33, 35)]
    for shape in [(700,), (21, 30), *large_shapes]:
        a, b = rng.random((2, *shape))
        for method in approximations:
            yield Case(
                f"{method} {shape}", partial(maxconvolve, method=method), (a, b), APPROXIMATION_TOLERANCE
            )
        yield Case(f"bounds hold {shape}", _bounds_hold, (a, b))
    side = 40 if quick else 512
    yield Case("flat kernel", maxconvolve, (rng.random((side, side)), np.ones((side // 4, side // 4))))
    image, hours = rng.random((side + 60, side + 60)), np.arange(24 * 5 * side)
    for width in 3, 4, 15:
        singles = image.astype("float32"), rng.random((width, width), "float32")
        yield Case(f"small kernel {width} x {width}", partial(maxconvolve, mode="same"), singles)
    yield Case("short items", partial(maxconvolve, axes=1), tuple(rng.random((2, side * side, 8))))
    noise = rng.random((2, len(hours)))
    yield Case("listing", partial(maxconvolve, method="pruned"), tuple(noise * np.exp(-hours / side)))
    yield Case("periodic", maxconvolve, tuple(2 + np.sin(hours * np.pi / 12) + 0.05 * noise))
    yield Case("sparse", maxconvolve, (noise[0], noise[1] * (noise[1] < 0.002)))
    yield Case(
        "grey_dilation", partial(grey_dilation, footprint=np.tri(21)), ((255 * image).astype("uint8"),)
    )
    yield Case("white_tophat", partial(white_tophat, structure=image[:5, :5]), (image,))
    yield Case("maxdeconvolve", maxdeconvolve, (rng.random(9 * side), rng.random(side)), 1e-12)
    for grid in (7 * side,), (side // 4, side // 4):
        model = rng.random(grid), rng.random((2, 20, *grid)), rng.random([2 * (n // 4) + 1 for n in grid])
        yield Case(f"viterbi {grid}", viterbi, model, 1e-12)
        yield Case(f"max_marginals {grid}", max_marginals, model, 1e-12)
        yield Case(f"posterior {grid}", posterior, model, 1e-9)
    yield Case("ConvolutionTree", _tree, (rng.random((9, side)),))
    bell = -(np.linspace(-40, 40, 25 * side) ** 2)
    yield Case("logconvolve", logconvolve, (bell, bell + rng.random(len(bell))), 1e-9)
    yield Case("distances", partial(distance_transform_edt, return_indices=True), (image > 0.01,))
    yield Case("distance_transform", partial(distance_transform, return_indices=True), (1e3 * image,))
    yield Case("binary_fill_holes", binary_fill_holes, (image > 0.6,))


def _agree(on_gpu: Any, on_cpu: Any, tolerance: float) -> bool:
    if isinstance(on_cpu, tuple | list):
        return all(_agree(x, y, tolerance) for x, y in zip(on_gpu, on_cpu, strict=True))
    found = on_gpu.get()
    if found.shape != on_cpu.shape or found.dtype != on_cpu.dtype:
        return False
    if not tolerance:
        return np.array_equal(found, on_cpu)
    return np.allclose(found, on_cpu, rtol=0, atol=tolerance * abs(on_cpu).max())


def predicted_seconds(case: Case, inputs: Any) -> float | None:
    """The planner's time for a plain convolution. It predicts no other call."""
    if getattr(case.call, "func", case.call) is not maxconvolve:
        return None
    return explain(*inputs, **getattr(case.call, "keywords", {}))._seconds


def _predicted(case: Case, inputs: Any) -> str:
    seconds = predicted_seconds(case, inputs)
    return f"{'':>11}" if seconds is None else f"{1e3 * seconds:11.2f}"


def _report_overheads(start_seconds: float, quick: bool) -> None:
    gpu, array = require_gpu(), np.ones(1 << (14 if quick else 24))
    on_device = gpu.take(array)
    rows = {
        "starting CuPy and CUDA, with the self-test": (start_seconds, placement.START_SECONDS),
        "a first call, which compiles": (
            seconds_of(partial(maxconvolve, on_device[:99], on_device[:99] + 1, method="pruned"), gpu.xp),
            placement.COMPILE_SECONDS,
        ),
        f"{array.nbytes} bytes there and back": (
            seconds_of(lambda: gpu.take(array).get()),
            placement.transfer_seconds(2 * array.nbytes),
        ),
    }
    print(f"\n{'':<6}{'ms':>10}{'predicted':>11}")
    for label, (measured, predicted) in rows.items():
        print(f"{'':<6}{1e3 * measured:10.2f}{1e3 * predicted:11.2f}  {label}")


def _run_case(case: Case, cupy: Any) -> tuple[bool, str]:
    with config_context(backend="numpy"):
        expected = case.call(*case.inputs)
        on_cpu = f"{1e3 * seconds_of(partial(case.call, *case.inputs)):10.2f}{_predicted(case, case.inputs)}"
    with config_context(backend="cupy"):
        inputs = [cupy.asarray(array) for array in case.inputs]
        agrees = _agree(case.call(*inputs), expected, case.tolerance)
        on_gpu = f"{1e3 * seconds_of(partial(case.call, *inputs), cupy):10.2f}{_predicted(case, inputs)}"
    return agrees, on_cpu + on_gpu


def run(arguments: argparse.Namespace) -> int:
    start_seconds = seconds_of(gpu_status)
    show_config()
    cupy, failures = require_gpu().xp, 0
    compiled()
    try:
        with config_context(backend="cupy"):
            _report_overheads(start_seconds, arguments.quick)
    except Exception as error:
        failures += 1
        print(f"FAIL  {type(error).__name__}: {error}")
    columns = "".join(f"{side + ' ms':>10}{'predicted':>11}" for side in ("CPU", "GPU"))
    print(f"\n{'':<6}{columns}  (second runs, with the inputs already on the device)")
    for case in cases(arguments.quick):
        try:
            agrees, detail = _run_case(case, cupy)
        except Exception as error:  # A report should list every fault, not stop at the first.
            agrees, detail = False, f"{type(error).__name__}: {error}"
        failures += not agrees
        print(f"{'ok' if agrees else 'FAIL':<6}{detail}  {case.label}", flush=True)
    print(f"\n{failures} cases FAILED." if failures else "\nThe GPU agrees with the CPU in every case.")
    return 1 if failures else 0
