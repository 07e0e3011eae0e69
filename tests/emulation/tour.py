"""What runs under AddressSanitizer. It needs no CPU kernels, so nothing waits for Numba."""

import itertools

import numpy as np

import gpumaxconv as gmc
from gpumaxconv._backends import pyramid
from gpumaxconv._backends.cuda import kernels
from tests import oracle
from tests.emulation import kernels as emulated_kernels
from tests.emulation import stand_in
from tests.emulation.machine import machine

SHAPES = [
    ((700,), (70,), "full"),
    ((11, 45), (13, 9), "same"),
    ((4, 3, 5), (3, 3, 2), "full"),
    ((300,), (298,), "valid"),
]


def _exact(rng):
    for semiring, dtype, (a_shape, b_shape, mode) in itertools.product(
        oracle.SEMIRINGS[:2], ("f4", "f8", "i8"), SHAPES
    ):
        a, b = (
            (rng.random(shape) * 2.0 ** (31 if semiring == "max-times" else 60)).astype(dtype)
            for shape in (a_shape, b_shape)
        )
        values, indices = oracle.argmaxconvolve(a, b, mode, semiring)
        pyramid.FAN_OUT = 8 if a.ndim == 3 else 64
        for method in "direct", "pruned":
            assert np.array_equal(gmc.maxconvolve(a, b, mode, semiring=semiring, method=method), values)
            assert np.array_equal(
                gmc.argmaxconvolve(a, b, mode, semiring=semiring, method=method).indices, indices
            )


def tour():
    rng = np.random.default_rng(0)
    with stand_in.installed(stand_in.make_module()), gmc.config_context(backend="cupy"):
        _exact(rng)
        a, b = rng.random((2, 3, 150))
        exact, (lower, upper) = oracle.maxconvolve(a, b, axes=1), gmc.maxconvolve_bounds(a, b, axes=1)
        assert ((lower <= exact) & (exact <= upper)).all()
        for method in "piecewise", gmc.Projection(order=8):
            assert np.allclose(gmc.maxconvolve(a, b, axes=1, method=method), exact, rtol=0.02)
        model = rng.random((3, 4)), rng.random((3, 3, 4)), rng.random((5, 3))
        scores = oracle.path_scores(*model)
        assert np.isclose(gmc.viterbi(*model).log_prob, scores.max())
        assert np.allclose(gmc.max_marginals(*model)[0].ravel(), scores.max(axis=(1, 2)))
        missed = set(itertools.chain(*kernels.KERNELS.values())) - {name for name, _, _ in machine.launches}
    print(missed or "every kernel ran")


def run_mutant(old, new):
    source = kernels.source
    assert old in source("direct")
    emulated_kernels.KERNELS = {}
    kernels.source = lambda name: source(name).replace(old, new)
    with stand_in.installed(stand_in.make_module()), gmc.config_context(backend="cupy"):
        gmc.maxconvolve(np.arange(700.0), np.arange(70.0), method="direct")
