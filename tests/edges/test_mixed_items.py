"""Indices as well as values, on batches whose items differ in kind and in magnitude."""

import numpy as np
import pytest

import gpumaxconv as gmc
from tests import oracle
from tests.conftest import EXAMPLES, assert_identical, shrunk

KINDS = ["zero", "constant", "two-valued", "zero or absent", "tiny", "subnormal", "huge", "noise"]


def _item(kind, shape, dtype, semiring, rng):
    info, noise, levels = np.finfo(dtype), rng.random(shape), rng.integers(1, 3, shape)
    return {
        "zero": 0 * noise,
        "constant": 0 * noise + rng.random(),
        "two-valued": levels - rng.integers(2),
        "zero or absent": np.where(noise < 0.1, float(semiring == "max-times"), oracle.NO_PAIR[semiring]),
        "tiny": levels * float(info.tiny),
        "subnormal": (levels - rng.integers(2)) * float(info.smallest_subnormal),
        "huge": levels * float(info.max / 3),
        "noise": noise,
    }[kind].astype(dtype)


@pytest.mark.parametrize("method", ["auto", "pruned"])
def test_ties_in_a_batch_of_mixed_items(backend, method):
    for seed in range(EXAMPLES // (4 if backend.is_slow else 1)):
        rng = np.random.default_rng(seed)
        semiring, dtype = rng.choice(oracle.SEMIRINGS), rng.choice(["float64", "float32"])
        shapes = [[(300,), (200,)], [(14, 20), (12, 16)]][rng.integers(2)]
        kinds = ["noise", *rng.choice(KINDS, 3)]  # One noisy item brings the listing to all of them.
        partners = [kind if kind == "noise" or rng.random() < 0.7 else rng.choice(KINDS) for kind in kinds]
        a, b = (
            np.stack([_item(kind, shape, dtype, semiring, rng) for kind in items])
            for shape, items in zip(shapes, (kinds, partners), strict=True)
        )
        options = {"semiring": str(semiring), "mode": str(rng.choice(oracle.MODES)), "axes": range(1, a.ndim)}
        with shrunk(16):  # Host arrays, whose subnormal numbers survive a GPU.
            found = gmc.argmaxconvolve(a, b, method=method, **options)
        for part, expected in zip(found, oracle.argmaxconvolve(a, b, **options), strict=True):
            assert_identical(part, expected)


def test_an_all_zero_item_beside_noise(rng):
    a = rng.random((2, 3000))
    a[1] = 0
    holed = np.where(rng.random(100_000) < 0.08, 0, -np.inf)
    for operand, axes in (a, 1), (holed, None):
        found, expected = (
            gmc.argmaxconvolve(operand, operand, axes=axes, semiring="max-plus", method=method).indices
            for method in ("auto", "direct")
        )
        assert_identical(found, expected)
