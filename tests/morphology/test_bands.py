"""The GPU cuts a distance transform's lines into bands. Every value and index must equal the CPU's."""

from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv._backends.cuda import distances
from tests.api.test_distance_transform import draw_costs
from tests.conftest import EXAMPLES, assert_identical
from tests.morphology.test_binary import blobs

pytestmark = pytest.mark.parametrize("backend", ["emulated", "gpu"], indirect=True)


@pytest.fixture(params=[1 << 16, 0], ids=["doubts on the device", "doubts on the host"])
def doubts(request, monkeypatch):
    """With tiny bands. It gains whether each line was doubtful."""
    flags, settle = [], distances._settle_doubts

    def noting(launch, lines, group, sources, trees):
        found = trees.get()
        flags.extend(found.reshape(group.size, -1)[:, 0] if lines.shape[2] == 1 else found[: group.size])
        settle(launch, lines, group, sources, trees)

    monkeypatch.setattr(distances, "_settle_doubts", noting)
    monkeypatch.setattr(distances, "LONGEST_WHOLE_LINE", request.param)
    monkeypatch.setattr(distances, "LEAST_BAND", 2)
    monkeypatch.setattr(distances, "LONGEST_BAND", 5)
    return flags


def check(call, image, backend):
    with gmc.config_context(backend="numpy"):
        expected = call(image)
    for found, wanted in zip(backend.get(call(backend.put(image))), expected, strict=True):
        assert_identical(found, wanted)


def draw_shape(rng):
    return tuple(rng.permutation([rng.integers(1, most) for most in (130, 30, 4)[: rng.integers(1, 4)]]))


def test_masks(backend, doubts, rng):
    for _ in range(EXAMPLES):
        shape = draw_shape(rng)
        mask = (
            blobs(rng, shape)
            if rng.random() < 0.4
            else rng.random(shape) >= rng.choice([0, 0.01, 0.1, 0.7, 1])
        )
        sampling = rng.choice([[1, 1, 1], [0.5, 3, 1.25], [0.1, 0.1, 0.1], [0.3, 0.4, 1e-9]])[: len(shape)]
        check(
            partial(gmc.ndimage.distance_transform_edt, sampling=sampling, return_indices=True), mask, backend
        )
    assert set(doubts) == {0, 1}


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
def test_costs(backend, doubts, metric, rng):
    for _ in range(EXAMPLES):
        shape, weight = draw_shape(rng), rng.choice([0, 1, 1, 0.1, 0.1, 1 / 3, 77, 1e-300, 1e290])
        costs = (
            draw_costs(shape, rng)
            if rng.random() < 0.6
            else 0.1 * rng.integers(0, rng.choice([2, 9, 400]), shape)
        )
        check(
            partial(gmc.distance_transform, weight=weight, metric=metric, return_indices=True), costs, backend
        )
    assert set(doubts) == {0, 1}


def test_ordinary_costs_leave_no_doubt(backend, doubts, rng):
    for costs in (
        1e4 * rng.random(3000),
        rng.random(3000, "float32"),
        rng.integers(0, 5, 3000),
        np.full(3000, 0.1),
    ):
        for metric in "sqeuclidean", "cityblock":
            check(partial(gmc.distance_transform, metric=metric, return_indices=True), costs, backend)
    assert doubts == [0] * 8


def test_lines_go_in_groups_under_a_budget(backend, rng):
    mask = rng.random((90, 7, 150)) > 0.01
    with gmc.config_context(max_memory=2_300_000):
        check(partial(gmc.ndimage.distance_transform_edt, return_indices=True), mask, backend)
