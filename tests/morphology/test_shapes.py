"""Thin arrays, other orders in memory, and filling holes, against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage as theirs

from gpumaxconv import ndimage as ours
from gpumaxconv._morphology import iteration, layout
from tests.conftest import assert_identical, import_or_skip

SHAPES = [(2, 30, 30, 2), (2, 2, 300), (400, 1), (30, 40, 3), (40, 40, 1), (1, 90, 1), (20, 25, 30)]


@pytest.fixture(autouse=True)
def _no_short_cuts(monkeypatch):
    monkeypatch.setattr("gpumaxconv._morphology.small._MOST_ENTRIES", 0)
    monkeypatch.setattr(layout, "_TILE_ENTRIES", 500)


@given(seed=st.integers(0, 2**32), shape=st.sampled_from(SHAPES), order=st.sampled_from("CF"))
def test_equals_scipy(backend, seed, shape, order):
    rng = np.random.default_rng(seed)
    image = np.asarray(rng.integers(0, 200, shape), rng.choice(["int16", "float32"]), order)
    footprint = rng.random(rng.integers(1, 4, len(shape))) < 0.7
    footprint[tuple(side // 2 for side in footprint.shape)] = True
    binary = {"structure": [None, footprint][rng.integers(2)], "border_value": int(rng.random() < 0.3)}
    calls = [
        (
            "grey_opening",
            image,
            {"footprint": footprint, "mode": rng.choice(["wrap", "constant", "reflect"])},
        ),
        ("grey_dilation", image, {"structure": 7.0 * footprint}),
        ("binary_dilation", image < 1, {"iterations": int(rng.choice([0, 1, 30])), **binary}),
        ("binary_erosion", image > 0, {"iterations": int(rng.choice([0, 1, 30])), **binary}),
        ("binary_propagation", image < 1, {"mask": image < 150, **binary}),
        ("binary_fill_holes", image * (image < rng.choice([60, 130])), {"structure": binary["structure"]}),
    ]
    for name, values, options in calls:
        found = backend.get(getattr(ours, name)(backend.put(values), **options))
        # SciPy's own fronts overrun their buffer where a structure is longer than an axis.
        slow = {"brute_force": True} if "iterations" in options else {}
        assert_identical(found, _expected(name, values, {**options, **slow}))
        assert found.flags.c_contiguous


def _expected(name, values, options):
    if name == "binary_fill_holes":
        return ~_expected(
            "binary_propagation", values < 0, {"mask": values == 0, "border_value": 1, **options}
        )
    if name == "binary_propagation":
        return theirs.binary_dilation(values, iterations=0, brute_force=True, **options)
    return getattr(theirs, name)(values, **options)


@pytest.mark.parametrize("shape", [(2, 100, 100, 2), (2, 2, 5000), (5000, 1)])
def test_a_front_stays_a_front(backend, shape, monkeypatch):
    steps, step = [], iteration.step
    monkeypatch.setattr(iteration, "step", lambda *given: steps.append(1) or step(*given))
    seed = np.zeros(shape, bool)
    seed.flat[0] = True
    assert backend.get(ours.binary_dilation(backend.put(seed), iterations=0)).all()
    assert len(steps) <= 2 * iteration.BURST


def test_filling_holes_keeps_scipys_habits():
    ring, out = np.pad([[0]], 1, constant_values=1), np.zeros((3, 3), "uint8")
    assert (ours.binary_fill_holes(ring, output=out), out.sum()) == (None, 9)
    for other in ring.tolist(), import_or_skip("dask.array").from_array(ring), ring.astype(complex):
        assert_identical(ours.binary_fill_holes(other), np.ones((3, 3), bool))


def test_colours_are_not_moved_to_the_front(monkeypatch, rng):
    image = rng.integers(0, 256, (300, 300, 3), "uint8")
    monkeypatch.setattr("gpumaxconv._morphology.evaluation.in_c_order", None)
    np.testing.assert_array_equal(*(x.grey_dilation(image, (3, 3, 1)) for x in (ours, theirs)))
