"""Every fast path of the convolution, with extreme values planted in its input."""

import gc

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv._core.problem import Call, Problem, Result
from gpumaxconv._engine import run
from gpumaxconv._methods import choose
from gpumaxconv._methods.reductions import flat, phases, present_pairs, separable, sparse
from tests import oracle
from tests.conftest import EXAMPLES, assert_identical, configured_backend, shrunk


def _noise(shapes, rng):
    return [rng.random(shape) for shape in shapes]


def _smooth(shapes, rng):
    return [np.exp(-((sum(np.indices(shape)) / sum(shape) - rng.random()) ** 2)) for shape in shapes]


def _sloped(shapes, rng):
    return [(1 + sum(np.indices(shape)) + 1e-3 * rng.random(shape)) / 1000 for shape in shapes]


def _thinned(shapes, rng):
    return [x * (rng.random(x.shape) < 0.06) for x in _noise(shapes, rng)]


def _flat(shapes, rng):
    return rng.random(shapes[0]), 1.0 * (rng.random(shapes[1]) < rng.choice([0.7, 1]))


def _nearly_constant(shapes, rng):
    """A sample misses the one entry that may differ."""
    level = np.full(shapes[0], rng.choice([0, 0, 0.5]))
    level.flat[rng.integers(level.size)] = rng.choice([level.flat[0], 0.9])
    return level, rng.random(shapes[1])


def _periodic(shapes, rng):
    return [np.where(np.indices(x.shape)[-1] % 3 == 0, 0.9, 0) + 0.1 * x for x in _noise(shapes, rng)]


def _outer_sum(shapes, rng):
    return rng.integers(1, 9, shapes[0]) / 16, sum(
        rng.integers(1, 4, x.shape) for x in np.indices(shapes[1], sparse=True)
    ) / 16


LINES, SQUARES = [(420,), (150,)], [(21, 34), (9, 12)]
# The input, its shapes, the method or reduction that is forced, and the kernel that must then be reached.
PATHS = {
    "direct": (_noise, SQUARES, "direct", "direct"),
    "search": (_smooth, SQUARES, "pruned", "search_tiles"),
    "search on a slope": (_sloped, LINES, "pruned", "search_tiles"),
    "listing": (_noise, LINES, "pruned", "scatter_pairs"),
    "sparse listing": (_thinned, [(900,), (700,)], "pruned", "scatter_pairs"),
    "present pairs": (_thinned, SQUARES, present_pairs, "scatter_pairs"),
    "shifted passes": (_thinned, LINES, sparse, "fold_sparse"),
    "chords": (_flat, SQUARES, flat, "filter_flat"),
    "chords of a sampled operand": (_nearly_constant, [(2500,), (9,)], flat, "filter_flat"),
    "phases": (_periodic, LINES, phases, "search_tiles"),
    "axis by axis": (_outer_sum, SQUARES, separable, "direct"),
}

MARKED_PATHS = [
    pytest.param(name, marks=[pytest.mark.compiled] if path[3] in ("search_tiles", "scatter_pairs") else [])
    for name, path in PATHS.items()
]


def _floats(unit, dtype, semiring, rng):
    """From entries between 0 and 1, of which 0 is "no pair"."""
    info = np.finfo(dtype)
    scales = [16, 16, 16, info.max / 2, info.max * 2.0**-20, float(info.tiny) * 4, float(info.max) ** 0.5]
    sign = 1 if semiring == "max-times" else rng.choice([-1, 1])
    values = (np.minimum(unit, 1) * float(rng.choice(scales)) * sign).astype(dtype)
    values[unit == 0] = oracle.NO_PAIR[semiring]
    return values, oracle.extreme_floats(dtype, semiring)


def _integers(unit, is_wide, semiring, rng):
    """One operand is wide, and reaches the ends of int64. The other leaves room for that."""
    least = 0 if semiring == "max-times" else -(2**63)
    if not is_wide:
        return (unit > 0.5).astype("int64"), []
    greatest = 2**63 - (1 if semiring == "max-times" else 2)
    background = least if semiring != "min-plus" and rng.random() < 0.7 else greatest
    values = np.where(unit == 0, background, (unit * 2.0 ** rng.choice([4, 61])).astype("int64"))
    return values, [least, greatest, 0]


def draw(path, rng):
    make, shapes, _, _ = PATHS[path]
    semiring, dtype = rng.choice(oracle.SEMIRINGS), rng.choice(["float64", "float64", "float32", "int64"])
    operands, wide_side = [], rng.integers(2)
    for side, unit in enumerate(make(shapes, rng)):
        if dtype == "int64":
            values, planted = _integers(unit, side == wide_side, semiring, rng)
        else:
            values, planted = _floats(unit, dtype, semiring, rng)
        for _ in range(rng.choice([0, 0, 1, 4]) if planted else 0):
            values.flat[rng.choice([0, -1, rng.integers(values.size)])] = planted[rng.integers(len(planted))]
        operands.append(values)
    return operands, {"semiring": str(semiring), "mode": str(rng.choice(oracle.MODES))}


def force(reduction, proposals, patch):
    class Forced:
        @staticmethod
        def propose(call, context):
            context.rival = context.rival._replace(seconds=1e9)
            proposals.append(reduction.propose(call, context))
            return proposals[-1] and proposals[-1]._replace(seconds=-1)

    patch.setattr(choose, "REDUCTIONS", [Forced])
    patch.setattr(run, "TINY_PAIRS", 0)
    patch.setattr(phases, "LEAST_ADVANTAGE", 0)
    for name in "_FEW_WEIGHTS", "_SAMPLES_WORTH", "_BRIEF":
        patch.setattr(choose, name, 0)


def _steer_to(path, patch):
    """The method to ask for, and a list that gathers the forced reduction's proposals."""
    how, proposals = PATHS[path][2], []
    if isinstance(how, str):
        return how, proposals
    force(how, proposals, patch)
    return "auto", proposals


@pytest.mark.parametrize("path", MARKED_PATHS)
def test_extreme_values_on_each_fast_path(backend, path, monkeypatch):
    method, proposals = _steer_to(path, monkeypatch)
    kernel, reached = PATHS[path][3], []
    original = getattr(configured_backend(), kernel)
    monkeypatch.setattr(configured_backend(), kernel, lambda *args: reached.append(1) or original(*args))
    for seed in range(3 * EXAMPLES if backend.name == "numpy" else EXAMPLES):
        (a, b), options = draw(path, np.random.default_rng(seed))
        values, indices = oracle.argmaxconvolve(a, b, **options)
        # Host arrays, whose subnormal numbers survive a GPU.
        with shrunk(16):
            assert_identical(gmc.maxconvolve(a, b, method=method, **options), values)
            assert_identical(gmc.argmaxconvolve(a, b, method=method, **options).indices, indices)
    assert reached
    assert method != "auto" or any(proposals)


@pytest.mark.parametrize("path", MARKED_PATHS)
def test_no_reference_cycle_keeps_a_calls_arrays(backend, path, monkeypatch):
    """Under a budget, every block's would pile up until the collector ran."""
    method, proposals = _steer_to(path, monkeypatch)

    def held_after_some_calls():
        for seed in range(12):
            operands, options = draw(path, np.random.default_rng(seed))
            gmc.maxconvolve(*operands, method=method, **options)
        assert method != "auto" or any(proposals)
        proposals.clear()
        return sum(type(held) in (Call, Problem, Result) for held in gc.get_objects())

    before = held_after_some_calls()  # Compiling leaves cycles of its own.
    gc.disable()
    try:
        assert held_after_some_calls() <= before
    finally:
        gc.enable()
