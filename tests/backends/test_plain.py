"""The plain NumPy kernels: right, and used just where they should be."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpumaxconv as gmc
from gpumaxconv._backends.plain import direct
from tests import oracle
from tests.api.test_processes import python
from tests.conftest import assert_identical
from tests.methods.test_exact import check
from tests.strategies import calls


@pytest.mark.parametrize(
    ("most_pairs", "long_signal"), [(direct.MOST_PAIRS, direct.LONG_SIGNAL), (50, 99), (2, 1)]
)
@given(call=calls(longest=(60, 9, 4, 3)))
def test_equals_the_double_loop(plain, exact_method, most_pairs, long_signal, call, monkeypatch):
    monkeypatch.setattr(direct, "LONG_SIGNAL", long_signal)
    monkeypatch.setattr(direct, "MOST_PAIRS", most_pairs)
    check(plain, call.a, call.b, exact_method, **call.options)


@given(seed=st.integers(0, 2**32))
def test_viterbi_equals_the_compiled_one(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    grid = tuple(rng.integers(1, 6, rng.integers(1, 3)))
    model = [
        rng.integers(1, 4, shape) for shape in (grid, (2, 5, *grid), 2 * rng.integers(0, 3, len(grid)) + 1)
    ]
    results = []
    for disabled in False, True:
        monkeypatch.setattr("gpumaxconv._backends.selection.jit_is_disabled", lambda off=disabled: off)
        results.append([*gmc.viterbi(*model, lengths=[5, 3]), gmc.max_marginals(*model, lengths=[5, 3])])
    for pair in zip(*results, strict=True):
        assert_identical(*pair)


def test_small_jobs_do_not_load_llvm_until_that_would_have_paid():
    code = """
        import sys, numpy as np, gpumaxconv as gmc
        from gpumaxconv._backends import selection
        selection.PLAIN_SECONDS *= 100  # So that a busy machine changes nothing.
        a, b = np.random.default_rng(0).random((40, 40)), np.ones((3, 4))
        gmc.maxconvolve(a, b), gmc.argmaxconvolve(a, a[:3, :3]), gmc.maxdeconvolve(a, b), gmc.explain(a, b)
        gmc.viterbi(a[0], a, b[:, 0]), gmc.ConvolutionTree(a).assignment(9), gmc.ndimage.white_tophat(a, 3)
        print({"numba", "llvmlite", "scipy"} & set(sys.modules))
        expected = found = gmc.maxconvolve(a, a[:9, :9])
        while "llvmlite" not in sys.modules:
            found = gmc.maxconvolve(a, a[:9, :9])
        print((found == expected).all())
    """
    assert python(code).stdout == "set()\nTrue\n"


def test_without_a_compiler():
    code = """
        import numpy as np, gpumaxconv as gmc
        from tests import oracle
        a, b = np.random.default_rng(0).random((2, 3000))
        print(gmc.maxconvolve([1.0, -2, 5], [3.0, -4], semiring="max-plus"))
        expected = oracle.maxconvolve(a, b)
        print([(gmc.maxconvolve(a, b, method=m) == expected).all().item() for m in ("auto", "pruned")])
        print(gmc.viterbi(a, [a, b], b[:99]).path.shape, gmc.ConvolutionTree([a, b]).assignment(7).sum())
        for call in lambda: gmc.maxconvolve(a, b, method="projection"), lambda: gmc.maxconvolve_bounds(a, b):
            try:
                call()
            except RuntimeError as error:
                print("NUMBA_DISABLE_JIT turns off; unset it, or use an exact method" in str(error))
        gmc.show_config()
    """
    done = python(code, NUMBA_DISABLE_JIT="1")
    assert done.stdout.startswith("[4. 1. 8. 1.]\n[True, True]\n(2,) 7\nTrue\nTrue\ngpumaxconv"), done.stderr


def test_a_sparse_tree(plain):
    factors = [
        np.r_[0, np.full(weight, -np.inf), profit] for weight, profit in [(300, 5.5), (500, 7), (200, 4)]
    ]
    assert gmc.ConvolutionTree(factors, semiring="max-plus").total[[301, 502, 702]].tolist() == [5.5, 9.5, 11]
    assert_identical(
        plain.maxconvolve(factors[0], np.arange(900.0), semiring="max-plus"),
        oracle.maxconvolve(factors[0], np.arange(900.0), semiring="max-plus"),
    )
