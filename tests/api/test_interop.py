"""Arrays of other libraries."""

from types import SimpleNamespace

import numpy as np
import pytest

import gpumaxconv as gmc
from tests import oracle
from tests.conftest import assert_identical, import_or_skip


@pytest.fixture
def torch():
    return import_or_skip("torch")


def test_tensors_in_tensors_out(backend, torch, rng):
    a, b = torch.from_numpy(rng.random((5, 9))).float().T, torch.ones(2, 3)
    results = [
        gmc.maxconvolve(a.numpy(), b),
        *gmc.argmaxconvolve(a, [[1, 2]]),
        *gmc.maxconvolve_bounds(a, b),
        gmc.maxdeconvolve(a, b),
        *gmc.viterbi(a[0], a, b[0]),
        gmc.max_marginals(a[0], a, b[0]),
        gmc.ConvolutionTree(a).total,
        gmc.ConvolutionTree(a).assignment(torch.tensor(3)),
    ]
    assert {type(result) for result in results} == {torch.Tensor}
    assert_identical(results[0].numpy(), oracle.maxconvolve(a.numpy(), b.numpy()))
    assert gmc.maxconvolve(b.bfloat16(), b.bfloat16()).dtype == torch.float32


def test_tensors_are_not_copied(torch, monkeypatch):
    from gpumaxconv._backends.selection import cpu

    seen, direct = [], cpu().direct
    monkeypatch.setattr(
        cpu(), "direct", lambda problem: seen.extend([problem.a, found := direct(problem)]) or found
    )
    a = torch.rand(50)
    with gmc.config_context(backend="numpy"):
        result = gmc.maxconvolve(a, a)
    assert (seen[0].ctypes.data, seen[1].values.ctypes.data) == (a.data_ptr(), result.data_ptr())


def test_tensors_that_cannot_be_taken(torch):
    with pytest.raises(ValueError, match=r"b requires grad.*b\.detach\(\)"):
        gmc.maxconvolve([1.0], torch.ones(2, requires_grad=True), rtol=0.1)
    with pytest.raises(TypeError, match="dense"):
        gmc.maxconvolve(torch.ones(2).to_sparse(), [1.0])


class Foreign:
    """A minimal array-API array."""

    def __init__(self, array):
        self.array = array

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options) if isinstance(self.array, np.ndarray) else self.array

    def __dlpack_device__(self):
        return (1, 0) if isinstance(self.array, np.ndarray) else (2, self.array.device.id)

    def __array_namespace__(self):
        return SimpleNamespace(from_dlpack=Foreign)


def test_array_api_arrays_come_back_in_kind(emulated):
    for place, kind in (np.asarray, np.ndarray), (emulated.asarray, emulated.ndarray):
        found = gmc.maxconvolve(Foreign(place(np.array([1.0, 2.0]))), [3.0, 1.0])
        assert (type(found), type(found.array), found.array.tolist()) == (Foreign, kind, [3, 6, 2])
