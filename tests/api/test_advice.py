"""Likely mistakes get a warning, and every mend that a message suggests works."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpumaxconv as gmc
from gpumaxconv import maxconvolve as convolve
from gpumaxconv import ndimage
from tests import oracle
from tests.conftest import assert_identical, import_or_skip

INF, NAN, ONES = np.inf, np.nan, np.ones(3)


@pytest.mark.parametrize(
    ("a_shape", "b_shape", "axes", "mend"),
    [
        ((5, 5, 3), (3, 3), (0, 1), "b[..., None]"),
        ((5, 1), (3,), 0, "b[..., None]"),
        ((2, 5, 3), (3,), 1, "b[None, :, None]"),
    ],
)
def test_axes_that_miss_the_kernels_own(backend, a_shape, b_shape, axes, mend, rng):
    a, b = rng.random(a_shape), rng.random(b_shape)
    with pytest.warns(UserWarning, match="is not convolved") as caught:
        assert_identical(backend.maxconvolve(a, b, axes=axes), oracle.maxconvolve(a, b, axes=axes))
    assert str(caught[0].message).endswith(f"pass {mend}")
    assert backend.maxconvolve(a, eval(mend), axes=axes).shape[-2] == 7


@pytest.mark.parametrize(
    "function",
    [
        gmc.argmaxconvolve,
        gmc.maxconvolve_bounds,
        gmc.maxdeconvolve,
        gmc.explain,
        lambda a, *b, **c: convolve(da.from_array(a), *b, **c),
    ],
)
def test_every_function_warns_at_the_users_line(function):
    with pytest.warns(UserWarning, match="is not convolved") as caught:
        function(np.ones((5, 1)), ONES, axes=0)
    with pytest.warns(UserWarning, match="boolean"):
        function(np.ones(5), ONES > 0, semiring="min-plus")
    assert caught[0].filename == __file__


def test_a_mask_taken_for_weights(backend):
    a, b = np.array([0, 9, 0, 0]), np.array([True, False, True])
    with pytest.warns(UserWarning, match=r"np.where\(b, 0, -np.inf\).*b.astype\(int\)"):
        assert backend.maxconvolve(a, b, "same", semiring="max-plus").tolist() == [10, 9, 10, 1]
    assert backend.maxconvolve(a, np.where(b, 0, -INF), "same", semiring="max-plus").tolist() == [9, 0, 9, 0]
    assert backend.maxconvolve(a, b.astype(int), "same", semiring="max-plus").tolist() == [10, 9, 10, 1]
    assert (
        backend.maxconvolve(a, b, "same").tolist()
        == ndimage.grey_dilation(a, footprint=b, mode="constant").tolist()
    )


def test_a_column_of_observations(backend):
    model, column = (ONES, np.eye(3) + 0.1, ONES), np.array([[0], [1], [2]])
    for function in backend.viterbi, backend.max_marginals:
        with pytest.warns(UserWarning, match=r"3 sequences of one step.*\.ravel\(\)"):
            function(*model, observations=column)
    assert backend.viterbi(*model, observations=column.ravel()).path.tolist() == [0, 1, 2]


@pytest.mark.parametrize(("log", "advised"), [(False, 1), (True, 0)])
def test_a_missing_step(backend, log, advised):
    likelihood = np.array([[1, 2, 1], [NAN] * 3])
    with pytest.raises(ValueError, match=f"{advised} throughout a step whose observation is missing"):
        backend.viterbi(ONES, likelihood, ONES, log=log)
    assert backend.viterbi(ONES, np.nan_to_num(likelihood, nan=advised), ONES, log=log).path[0] == 1


def within(call, **settings):
    with gmc.config_context(**settings):
        return call()


MASKED, SPARSE = np.ma.array(np.uint8([5, 7]), mask=[0, 1]), scipy.sparse.csr_array(np.eye(2))
TABLE, LAZY, HUGE = pd.DataFrame({"x": [1, 2], "y": [3, 4]}), da.ones(3), np.array([2**62, 1])
UNSIZED, BIG_TREE = da.ones(3)[da.ones(3) > 0], [[2**60, 0, 0], [1, 0]]
PLUS, DEAD = {"semiring": "max-plus"}, ([1, 0, 0], [[1, 0, 0], [0, 0, 1]])
Tree = gmc.ConvolutionTree
# What goes wrong, the words that advise a mend, and that mend.
MENDS = [
    (
        lambda: convolve(MASKED, [0], **PLUS),
        ".astype(float).filled(-np.inf)",
        lambda: convolve(MASKED.astype(float).filled(-INF), [0], **PLUS),
    ),
    (lambda: convolve(SPARSE, [[1]]), "a.toarray()", lambda: convolve(SPARSE.toarray(), [[1]])),
    (lambda: Tree(TABLE), "factors.to_numpy()", lambda: Tree(TABLE.to_numpy().T)),
    (lambda: Tree({"x": ONES}), "list(factors.values())", lambda: Tree(list({"x": ONES}.values()))),
    (lambda: Tree([0.5]), "a sequence of arrays", lambda: Tree([[0.5]])),
    (lambda: Tree([[1], [[1]]]), "make them equal", lambda: Tree([[[1]], [[1]]])),
    (lambda: Tree([HUGE, HUGE]), "convert the factors to float64", lambda: Tree([HUGE * 1.0] * 2)),
    (
        lambda: Tree([ONES]).max_marginals([1]),
        "shape of .total",
        lambda: Tree([ONES]).max_marginals(Tree([ONES]).total),
    ),
    (
        lambda: Tree(BIG_TREE, limit=1, **PLUS).max_marginals([0, 0]),
        "crop the factors",
        lambda: Tree([x[:2] for x in BIG_TREE], limit=1, **PLUS).max_marginals([0, 0]),
    ),
    (
        lambda: Tree([[1, 0, 1]]).assignment(1),
        "see .total",
        lambda: Tree([[1, 0, 1]]).assignment(Tree([[1, 0, 1]]).total.argmax()),
    ),
    (lambda: gmc.argmaxconvolve(LAZY, ONES), ".compute()", lambda: gmc.argmaxconvolve(LAZY.compute(), ONES)),
    (
        lambda: convolve(UNSIZED, ONES),
        "compute_chunk_sizes()",
        lambda: convolve(UNSIZED.copy().compute_chunk_sizes(), ONES),
    ),
    (lambda: convolve([[1], [1, 2]], [[1]]), "same length", lambda: convolve([[1, 0], [1, 2]], [[1]])),
    (lambda: convolve(ONES * 1j, ONES), "real numbers", lambda: convolve(abs(ONES * 1j), ONES)),
    (lambda: convolve([NAN, 1], ONES), "or with 0", lambda: convolve([0, 1], ONES)),
    (lambda: convolve([INF, 1], ONES, **PLUS), "or -inf", lambda: convolve([-INF, 1], ONES, **PLUS)),
    (lambda: convolve([-1], ONES), "semiring='max-plus'", lambda: convolve([-1], ONES, **PLUS)),
    (lambda: convolve(HUGE, HUGE), "convert them to float64", lambda: convolve(HUGE * 1.0, HUGE * 1.0)),
    (lambda: convolve(np.eye(3), ONES), "axes=", lambda: convolve(np.eye(3), ONES, axes=-1)),
    (
        lambda: convolve(np.eye(3), np.eye(2), axes=1),
        "add that axis to axes",
        lambda: convolve(np.eye(3), np.eye(2), axes=(0, 1)),
    ),
    (
        lambda: convolve(np.eye(3, 1), np.eye(1, 3), "valid"),
        "use 'full'",
        lambda: convolve(np.eye(3, 1), np.eye(1, 3), "full"),
    ),
    (lambda: convolve(ONES, ONES, axes=(0, 0)), "list each once", lambda: convolve(ONES, ONES, axes=(0,))),
    (
        lambda: convolve(ONES, ONES, method="piecewise", rtol=0.1),
        "method='auto'",
        lambda: convolve(ONES, ONES, method="auto", rtol=0.1),
    ),
    (
        lambda: within(lambda: convolve(np.arange(99), ONES), max_memory=9),
        "raise max_memory",
        lambda: within(lambda: convolve(np.arange(99), ONES), max_memory=9999),
    ),
    (
        lambda: gmc.maxdeconvolve([1], ONES),
        "pass the convolution first",
        lambda: gmc.maxdeconvolve(ONES, [1]),
    ),
    (
        lambda: gmc.maxdeconvolve([0], [-(2**63)], **PLUS),
        "convert b to float64",
        lambda: gmc.maxdeconvolve([0], [-(2.0**63)], **PLUS),
    ),
    (
        lambda: gmc.viterbi(-ONES, [ONES], ONES),
        "log=True",
        lambda: gmc.viterbi(-ONES, [ONES], ONES, log=True),
    ),
    (lambda: gmc.viterbi(ONES, ONES, ONES), "(..., steps, 3)", lambda: gmc.viterbi(ONES, [ONES], ONES)),
    (
        lambda: gmc.viterbi(ONES, [ONES], [1, 1]),
        "pad it to an odd length",
        lambda: gmc.viterbi(ONES, [ONES], [0, 1, 1]),
    ),
    (lambda: gmc.viterbi(*DEAD, ONES), "widen the transition", lambda: gmc.viterbi(*DEAD, np.ones(5))),
    (
        lambda: gmc.viterbi(*DEAD, ONES),
        "a small floor",
        lambda: gmc.viterbi(DEAD[0], np.add(DEAD[1], 1e-9), ONES),
    ),
    (
        lambda: gmc.viterbi(ONES, [ONES], ONES, observations=[1]),
        "from 0 to 0",
        lambda: gmc.viterbi(ONES, [ONES], ONES, observations=[0]),
    ),
    (
        lambda: gmc.viterbi(ONES, [ONES], ONES, lengths=2),
        "from 1 to the 1",
        lambda: gmc.viterbi(ONES, [ONES], ONES, lengths=1),
    ),
    (
        lambda: ndimage.maximum_filter(np.eye(3), footprint=[1, 0, 1]),
        "axes=",
        lambda: ndimage.maximum_filter(np.eye(3), footprint=[1, 0, 1], axes=1),
    ),
    (
        lambda: ndimage.maximum_filter(ONES, 2, origin=1),
        "from -1 to 0",
        lambda: ndimage.maximum_filter(ONES, 2, origin=-1),
    ),
    (
        lambda: ndimage.grey_dilation(ONES, structure=[0, NAN]),
        "footprint=~np.isnan(structure)",
        lambda: ndimage.grey_dilation(ONES, structure=[0, NAN], footprint=~np.isnan([0, NAN])),
    ),
    (
        lambda: ndimage.morphological_gradient(ONES > 0, 2),
        "astype('int8')",
        lambda: ndimage.morphological_gradient((ONES > 0).astype("int8"), 2),
    ),
    (
        lambda: ndimage.white_tophat(ONES, 2, output=int),
        "a float output",
        lambda: ndimage.white_tophat(ONES, 2, output=float),
    ),
    (
        lambda: ndimage.maximum_filter(LAZY, 2, output=ONES.copy()),
        "dask.array.store",
        lambda: da.store(ndimage.maximum_filter(LAZY, 2), ONES.copy(), compute=False),
    ),
]


@pytest.mark.parametrize(("fault", "words", "mend"), MENDS, ids=[words for _, words, _ in MENDS])
def test_the_advice_works(fault, words, mend):
    with pytest.raises((ValueError, TypeError, OverflowError, MemoryError, RuntimeError)) as error:
        fault()
    assert words in str(error.value)
    assert mend() is not None


def test_a_sparse_tensor():
    tensor = import_or_skip("torch").ones(2).to_sparse()
    with pytest.raises(TypeError, match=r"\.to_dense\(\)"):
        convolve(tensor, [2])
    assert convolve(tensor.to_dense(), [2]).tolist() == [2, 2]
