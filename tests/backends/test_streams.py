"""A call leaves the user's devices and streams as they were, and orders its work with both libraries'.

PyTorch here has no CUDA, so its few names that matter are stood in for.
"""

import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv._engine import intake
from tests import oracle
from tests.api.test_interop import Foreign
from tests.conftest import assert_identical
from tests.emulation.machine import machine

A, B = np.random.default_rng(0).random((2, 40))
PYTORCHS, USERS = 77, 5


@pytest.fixture
def torch(monkeypatch):
    class Tensor(Foreign):
        requires_grad, layout, is_owned = False, None, False
        detach = resolve_neg = resolve_conj = lambda self: self

        @property
        def device(self):
            return SimpleNamespace(type="cuda", index=self.array.device.id)

        def is_floating_point(self):
            return False

        def __dlpack__(self, **options):
            if module.current != self.device.index:
                raise BufferError("Can't export tensors on a different CUDA device index")
            return self.array if hasattr(self.array, "_data") else self.array.__dlpack__(**options)

        def clone(self):
            copy = Tensor(self.array.copy())
            copy.is_owned = True
            return copy

    @contextmanager
    def device(chosen):
        before, module.current = module.current, chosen.index
        yield
        module.current = before

    cuda = SimpleNamespace(
        current_stream=lambda number: SimpleNamespace(cuda_stream=module.stream + number),
        is_initialized=lambda: False,
        device=device,
    )
    module = SimpleNamespace(
        Tensor=Tensor, strided=None, from_dlpack=Tensor, cuda=cuda, current=0, stream=PYTORCHS
    )
    monkeypatch.setitem(sys.modules, "torch", module)
    monkeypatch.delitem(sys.modules, "torch._dynamo", raising=False)
    monkeypatch.setattr(intake, "refuse_untracked", lambda *_: None)
    monkeypatch.setattr("gpumaxconv._api.convolve.needs_operator", lambda *_: False)
    return module


@pytest.mark.parametrize("tensor_is_first", [True, False])
def test_work_is_ordered_with_both_streams(emulated, torch, tensor_is_first):
    emulated.cuda.Stream(USERS).use()
    kinds = [torch.Tensor, lambda array: array][:: 1 if tensor_is_first else -1]
    found = gmc.maxconvolve(*(kind(emulated.asarray(x)) for kind, x in zip(kinds, (A, B), strict=True)))
    assert_identical((found.array if tensor_is_first else found).get(), oracle.maxconvolve(A, B))
    working, other = (PYTORCHS, USERS) if tensor_is_first else (USERS, PYTORCHS)
    assert (machine.streams, machine.stream) == ({working}, USERS)
    assert machine.stream_waits == [(working, other, 0), (other, working, len(machine.launches))]


def test_a_tensor_on_another_device(emulated, torch):
    with emulated.cuda.Device(1):
        tensor = torch.Tensor(emulated.asarray(A))
    found = gmc.maxconvolve(tensor, B)
    assert (found.device.index, found.is_owned, torch.current, machine.device_id) == (1, True, 0, 0)


def test_an_error_leaves_the_stream_as_it_was(emulated, torch):
    emulated.cuda.Stream(USERS).use()
    with pytest.raises(ValueError, match="negative"):
        gmc.maxconvolve(torch.Tensor(emulated.asarray(-A)), B)
    assert machine.stream == USERS


def test_kept_tables_serve_one_stream(emulated):
    image, uploads = emulated.asarray(np.eye(9)), []
    for stream in 1, 1, 2:
        emulated.cuda.Stream(stream).use()
        before = machine.bytes_to_device
        gmc.ndimage.maximum_filter(image, 3)
        uploads.append(machine.bytes_to_device > before)
    assert uploads == [True, False, True]


def test_the_real_cupy_keeps_a_stream_chosen_by_use(virtual_cupy, torch):
    users, pytorchs = virtual_cupy.cuda.Stream(), virtual_cupy.cuda.Stream()
    torch.stream = pytorchs.ptr
    try:
        users.use()
        found = gmc.maxconvolve(torch.Tensor(virtual_cupy.asarray(A)), virtual_cupy.asarray(B))
        assert virtual_cupy.cuda.get_current_stream().ptr == users.ptr
        assert_identical(found.array.get(), oracle.maxconvolve(A, B))
    finally:
        virtual_cupy.cuda.Stream.null.use()


def test_numpy_structures_join_a_cupy_image(virtual_cupy):
    from scipy import ndimage as theirs

    image, seeds = np.eye(6) + 1, np.eye(6, dtype=bool)
    found = gmc.ndimage.convolve(virtual_cupy.asarray(image), np.ones((3, 3)))
    assert_identical(found.get(), theirs.convolve(image, np.ones((3, 3))))
    cross, mask = gmc.ndimage.generate_binary_structure(2, 1), np.tri(6, dtype=bool)
    found = gmc.ndimage.binary_propagation(virtual_cupy.asarray(seeds), cross, mask)
    assert_identical(found.get(), theirs.binary_propagation(seeds, cross, mask))
