"""Gradients in PyTorch."""

import numpy as np
import pytest

import gpumaxconv as gmc
from tests import oracle
from tests.api.test_processes import python
from tests.conftest import import_or_skip

CALLS = [
    ((6,), (3,), "full", None),
    ((3, 4), (4, 2), "same", None),
    ((3, 3, 2), (2, 2, 2), "valid", None),
    ((2, 1, 5), (3, 2), "same", -1),
    ((4, 2, 3), (2, 1, 2), "full", (0, 2)),
    ((), (), "full", None),
]


# PyTorch's own modules warn as its transforms import them.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def assert_differentiable(torch, function, inputs):
    every_way = {"check_forward_ad": True, "check_batched_grad": True, "check_batched_forward_grad": True}
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, **every_way)
    twice = {"check_fwd_over_rev": True, "check_batched_grad": True}
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True, **twice)


@pytest.fixture
def torch():
    return import_or_skip("torch")


@pytest.fixture
def leaves(torch, rng):
    return lambda *shapes: [
        torch.tensor(rng.random(shape) + 0.1, dtype=torch.float64, requires_grad=True) for shape in shapes
    ]


@pytest.mark.parametrize("semiring", oracle.SEMIRINGS)
@pytest.mark.parametrize(("a_shape", "b_shape", "mode", "axes"), CALLS)
def test_gradcheck(backend, torch, leaves, a_shape, b_shape, mode, axes, semiring):
    def convolve(a, b):
        return gmc.maxconvolve(a, b, mode, semiring=semiring, axes=axes)

    operands = leaves(a_shape, b_shape)
    assert torch.autograd.gradcheck(convolve, operands)
    if backend.name == "numpy":
        assert_differentiable(torch, convolve, operands)


def test_second_derivatives(torch, leaves):
    assert torch.autograd.gradgradcheck(lambda a, b: gmc.argmaxconvolve(a, b).values, leaves((5,), (3,)))


def test_a_small_operand_sums_many_terms(backend, torch, leaves):
    assert torch.autograd.gradcheck(
        lambda a, b: gmc.maxconvolve(a, b, axes=(1, 2)), leaves((3, 5, 4), (2, 2)), fast_mode=True
    )


@pytest.mark.parametrize(("a_shape", "b_shape", "mode", "axes"), CALLS[1::2])
def test_opcheck(torch, leaves, a_shape, b_shape, mode, axes):
    from gpumaxconv._adapters.pytorch import convolution as autograd

    a, b = leaves(a_shape, b_shape)
    options = mode, "max-times", None if axes is None else [axes], "auto"
    reports = [
        torch.library.opcheck(autograd.with_indices, (a, b.detach().float().requires_grad_(), *options)),
        torch.library.opcheck(
            autograd.values_only, (a.detach().int(), b.detach().half(), *options, 0.0, 0.0)
        ),
    ]
    assert {outcome for report in reports for outcome in report.values()} == {"SUCCESS"}


def test_a_tie_goes_to_the_lowest_index(backend, torch):
    a, b = torch.ones(3, requires_grad=True), torch.ones(2, requires_grad=True)
    gmc.maxconvolve(a, b, semiring="max-plus").backward(torch.tensor([1.0, 10, 100, 1000]))
    assert (a.grad.tolist(), b.grad.tolist()) == ([11, 100, 1000], [1, 1110])


@pytest.mark.parametrize("semiring", oracle.SEMIRINGS)
def test_an_output_with_no_pair_gives_nothing(backend, torch, semiring):
    absent = oracle.NO_PAIR[semiring]
    a, b = torch.tensor([absent, 1.0, absent], requires_grad=True), torch.tensor([1.0], requires_grad=True)
    gmc.maxconvolve(a, b, semiring=semiring).backward(torch.tensor([np.nan, 2, np.inf]))
    assert (a.grad.tolist(), b.grad.tolist()) == ([0, 2, 0], [2])


def test_strides_dtypes_and_other_operands(torch, leaves):
    a, b = leaves((5, 6), (3, 2))
    assert torch.autograd.gradcheck(lambda a, b: gmc.maxconvolve(a.T[::2], b.T, "same").T, (a, b))
    for dtype in torch.float16, torch.bfloat16, torch.float32:
        short = torch.tensor([1.0, 2.0], dtype=dtype, requires_grad=True)
        for other in [3, 1], np.array([3.0, 1.0]), torch.tensor([3, 1]):
            (gradient,) = torch.autograd.grad(gmc.maxconvolve(other, short).sum(), short)
            assert (gradient.dtype, gradient.tolist()) == (dtype, [3, 4])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: gmc.maxconvolve(x, x, rtol=0.1),
        lambda x: gmc.maxconvolve(x, x, method="projection"),
        lambda x: gmc.maxconvolve_bounds(x, x)[0],
        lambda x: gmc.maxdeconvolve(x, x),
        lambda x: gmc.viterbi(x, x[None], x).path,
        lambda x: gmc.ConvolutionTree([x, x]).total,
        lambda x: gmc.ndimage.rolling_ball(x, radius=1),
        lambda x: gmc.ndimage.distance_transform_edt(x),
        lambda x: gmc.ndimage.grey_dilation(x, 2, output="int32"),
        lambda x: gmc.ndimage.grey_dilation(x.detach(), 2, mode="constant", cval=x[0]),
    ],
)
def test_any_other_call_needs_grad_mode_off(torch, call):
    parameter = torch.nn.Parameter(torch.tensor([1.0, 2.0, 3.0]))
    with pytest.raises(ValueError, match=r"requires grad.*detach\(\).*no_grad"):
        call(parameter)
    with torch.no_grad():
        assert torch.equal(call(parameter), call(parameter.detach()))


def test_compiles_without_a_graph_break_as_its_first_use(torch):
    code = """
        import warnings; warnings.simplefilter("ignore")
        import torch, gpumaxconv as gmc
        def model(x, w):
            dilated = gmc.maxconvolve(2 * x, w, "same", semiring="max-plus", axes=(-2, -1))
            return (gmc.argmaxconvolve(dilated.abs(), w.abs(), axes=[-2, -1]).values ** 2).sum()
        compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
        w = torch.rand(3, 2, requires_grad=True)
        for shape in (2, 6, 7), (3, 8, 5):
            x = torch.rand(shape, requires_grad=True)
            found, expected = (torch.autograd.grad(f(x, w), (x, w)) for f in (compiled, model))
            with torch.no_grad():
                print(all(map(torch.allclose, (compiled(x, w), *found), (model(x, w), *expected))))
    """
    done = python(code)
    assert done.stdout == "True\nTrue\n", done.stderr
