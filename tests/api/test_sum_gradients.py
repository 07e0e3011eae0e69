"""PyTorch's derivatives of `logconvolve`."""

import io

import numpy as np
import pytest

import gpumaxconv as gmc
from tests.conftest import import_or_skip

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture
def torch():
    return import_or_skip("torch")


def tensors(torch, *shapes):
    rng = np.random.default_rng(0)
    return [torch.tensor(3 * rng.normal(size=shape), requires_grad=True) for shape in shapes]


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize(
    ("shapes", "axes"),
    [(((7,), (4,)), None), (((2, 3), (4, 5)), None), (((3, 1, 5), (2, 4)), -1), (((), ()), None)],
)
def test_gradcheck(torch, shapes, axes, mode):
    assert torch.autograd.gradcheck(
        lambda a, b: gmc.logconvolve(a, b, mode, axes=axes),
        tensors(torch, *shapes),
        check_forward_ad=True,
        check_batched_forward_grad=True,
    )


def dense(torch, a, b):
    rows = [torch.nn.functional.pad(x + b, (i, len(a) - 1 - i), value=-torch.inf) for i, x in enumerate(a)]
    return torch.stack(rows).logsumexp(0)


def test_gradients_are_right_in_the_tails_and_pass_nothing_through_holes(torch):
    a = -(torch.linspace(-90, 90, 300).double() ** 2)
    b, upstream = a[100:200] / 3, torch.randn(399, generator=torch.Generator().manual_seed(0)).double()
    found, expected = (
        torch.func.vjp(function, a, b)[1](upstream)
        for function in (gmc.logconvolve, lambda a, b: dense(torch, a, b))
    )
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-10)
    holes = torch.tensor([0, -torch.inf, -torch.inf, 1], requires_grad=True)
    gmc.logconvolve(holes, [0.0, 0.0]).backward(torch.ones(5).double())
    assert holes.grad.tolist() == pytest.approx([2, 0, 0, 2])


def test_transforms_compile_export_and_checkpoints(torch):
    a, b = (x.detach().float() for x in tensors(torch, (3, 6), (4,)))

    class Loss(torch.nn.Module):
        def forward(self, a, b):
            return gmc.logconvolve(a, b, "same", axes=-1).sin().sum()

    loss, expected = Loss(), torch.func.grad(Loss(), (0, 1))(a, b)
    assert gmc.logconvolve(a.clone().requires_grad_(), b, axes=-1).equal(gmc.logconvolve(a, b, axes=-1))
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss), (0, None))(a, b), expected[0])
    torch.testing.assert_close(torch.func.jacfwd(loss, (0, 1))(a, b), expected)
    torch.export.save(torch.export.export(loss, (a, b)), saved := io.BytesIO())
    for function in (
        torch.compile(loss, fullgraph=True, backend="aot_eager"),
        torch.export.load(saved).module(),
        lambda *x: import_or_skip("torch.utils.checkpoint").checkpoint(loss, *x, use_reentrant=False),
    ):
        leaves = a.clone().requires_grad_(), b.clone().requires_grad_()
        torch.testing.assert_close(torch.autograd.grad(function(*leaves), leaves), expected)


def test_a_second_derivative_is_an_error_and_nan_is_passed_on(torch):
    a, b = tensors(torch, 5, 2)
    (gradient,) = torch.autograd.grad(gmc.logconvolve(a, b).sum(), a, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        gradient.sum().backward()
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.func.jacfwd(torch.func.jacfwd(lambda a: gmc.logconvolve(a, b.detach()).sum()))(a.detach())
    gmc.logconvolve(a, b).backward(torch.tensor([torch.nan, 1, 1, 1, 1, 1]).double())
    assert a.grad.isnan().tolist() == [True, False, False, False, False]
