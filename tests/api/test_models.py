"""Our calls inside PyTorch models: compiled, checkpointed, saved, and on other versions."""

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv import ndimage
from tests.api.test_processes import python
from tests.conftest import import_or_skip

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:torch")


@pytest.fixture
def torch():
    return import_or_skip("torch")


def _configured(x):
    with gmc.config_context(workers=1):
        return gmc.maxconvolve(x, x)


CALLS = {
    "distances": lambda x: ndimage.distance_transform_edt(x > 0.2),
    "costs": lambda x: gmc.distance_transform(x, 0.1),
    "holes": lambda x: ndimage.binary_fill_holes(x > 0.3),
    "binary": lambda x: ndimage.binary_dilation(x > 0.8),
    "hit or miss": lambda x: ndimage.binary_hit_or_miss(x > 0.5),
    "grey": lambda x: ndimage.grey_opening(x, 3),
    "ball": lambda x: ndimage.rolling_ball(x, radius=2),
    "viterbi": lambda x: gmc.viterbi(x[0], x, x[0, :3]).path,
    "marginals": lambda x: gmc.max_marginals(x[0], x, x[0, :3]),
    "posterior": lambda x: gmc.posterior(x[0], x, x[0, :3]).log_marginals,
    "online": lambda x: gmc.OnlineViterbi(x[0], x[0, :3], lag=1).push(x),
    "tree": lambda x: gmc.ConvolutionTree(x).assignment(),
    "posteriors": lambda x: gmc.ConvolutionTree(x, semiring="sum-product").marginals(9)[0],
    "sums": lambda x: gmc.logconvolve(x, x),
    "tolerant indices": lambda x: gmc.argmaxconvolve(x, x, rtol=1e-3).indices,
    "log total": lambda x: gmc.ConvolutionTree(x).log_total,
    "approximation": lambda x: gmc.maxconvolve(x, x, method=gmc.PNorm(8)),
    "indices": lambda x: gmc.argmaxconvolve(x, x).indices,
    "bounds": lambda x: gmc.maxconvolve_bounds(x, x).lower,
    "deconvolution": lambda x: gmc.maxdeconvolve(x, x[:2, :2]),
    "explain": lambda x: x * gmc.explain(x, x).pairs,
    "configured": _configured,
    "scipy's": lambda x: ndimage.gaussian_filter(x, 1),
}


@pytest.mark.parametrize("as_numpy", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_plain_compile_around_any_function(torch, name, as_numpy):
    def model(x):
        return 2 * torch.as_tensor(CALLS[name]((x + 0).numpy() if as_numpy else x + 0))

    torch.compiler.reset()
    x = torch.rand(6, 7, generator=torch.Generator().manual_seed(0))
    assert torch.equal(torch.compile(model, backend="aot_eager")(x), model(x))


WHOLE_GRAPHS = {
    "size": lambda x: ndimage.grey_opening(x, size=(3, 2), mode=["wrap", "constant"], cval=0.5),
    "footprint": lambda x: ndimage.grey_dilation(x, footprint=[[1, 0, 1]], origin=(0, 1)),
    "structure": lambda x: ndimage.grey_erosion(x, structure=[0.5, 0.0, 1.0], axes=(1,)),
    "output": lambda x: ndimage.maximum_filter(x, 3, output=np.float64),
    "one axis": lambda x: ndimage.minimum_filter1d(x, 3, axis=0),
    "a list": lambda x: gmc.maxconvolve(x, [[1.0, 2.0]], "same", rtol=0.0),
    "sums": lambda x: gmc.logconvolve(x, x, axes=[0], atol=1e-6),
    "a weight": lambda x: gmc.distance_transform(x, 0.1),
    "weights": lambda x: gmc.distance_transform(x, (0.1, 2), metric="cityblock", axes=[1, 0]),
}


@pytest.mark.parametrize("name", WHOLE_GRAPHS)
def test_options_break_no_graph(torch, name):
    torch.compiler.reset()
    call, x = WHOLE_GRAPHS[name], torch.rand(6, 7, generator=torch.Generator().manual_seed(0))
    assert torch.equal(torch.compile(call, fullgraph=True, backend="aot_eager")(x), call(x))


@pytest.mark.parametrize("use_reentrant", [False, True])
@pytest.mark.parametrize(
    "layer", [lambda x, s: ndimage.grey_dilation(x, structure=s), lambda x, s: gmc.maxconvolve(x, s)]
)
def test_checkpointing(torch, layer, use_reentrant):
    checkpoint = import_or_skip("torch.utils.checkpoint").checkpoint
    x, s = torch.rand(6, 7, requires_grad=True), torch.rand(3, 3, requires_grad=True)
    expected = torch.autograd.grad(layer(x, s).square().sum(), (x, s))
    checkpoint(layer, x, s, use_reentrant=use_reentrant).square().sum().backward()
    assert all(map(torch.equal, (x.grad, s.grad), expected))


def test_a_saved_export_loads_in_a_new_process(torch, tmp_path):
    class Model(torch.nn.Module):
        def forward(self, x):
            return gmc.maxconvolve(ndimage.grey_opening(x, 2), x)

    x = torch.tensor([1.0, 5, 2, 2])
    torch.export.save(torch.export.export(Model(), (x,)), tmp_path / "model.pt2")
    code = f"""
        import warnings; warnings.simplefilter("ignore")
        import torch, gpumaxconv.pytorch
        print(torch.export.load("{tmp_path}/model.pt2").module()(torch.tensor({x.tolist()})).tolist())
    """
    assert python(code).stdout == f"{Model()(x).tolist()}\n"


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinity_makes_no_false_ties(backend, torch, sign):
    x = (sign * torch.tensor([np.inf, 0, 0, 2e38, 3e38, 2.5e38])).requires_grad_()
    found = (ndimage.grey_dilation if sign > 0 else ndimage.grey_erosion)(x, structure=[0.0, 0, 0])
    winners = [torch.autograd.grad(value, x, retain_graph=True)[0].argmax().item() for value in found]
    assert winners == [0, 0, 3, 4, 4, 4]


@pytest.mark.parametrize("name", ["white_tophat", "grey_dilation", "morphological_laplace", "grey_closing"])
@pytest.mark.parametrize(
    ("dtype", "output"),
    [("float16", None), ("float32", "float64"), ("float64", "float32"), ("float32", "bfloat16")],
)
def test_values_do_not_depend_on_requires_grad(torch, name, dtype, output):
    x, s = torch.rand(9, 9).to(getattr(torch, dtype)), torch.rand(3, 3, dtype=torch.float64)

    def layer(x):
        return getattr(ndimage, name)(x, structure=s, output=output and getattr(torch, output))

    expected, found = layer(x), layer(x.clone().requires_grad_())
    assert (found.dtype, found.requires_grad, torch.equal(found, expected)) == (expected.dtype, True, True)
    value, tangent = torch.func.jvp(layer, (x,), (torch.ones_like(x),))
    assert torch.equal(value, expected)
    assert (tangent == name.startswith("grey")).all()
    assert torch.vmap(torch.func.grad(lambda x: layer(x).sum()))(x[None]).shape == (1, 9, 9)


def test_bfloat16_as_output(torch):
    x = torch.rand(9)
    assert torch.equal(
        ndimage.maximum_filter(x, 3, output=torch.bfloat16), ndimage.maximum_filter(x, 3).bfloat16()
    )
    assert ndimage.maximum_filter(x.bfloat16(), 3).dtype == torch.float32


def test_explain_takes_a_tensor_that_requires_grad(torch):
    assert gmc.explain(torch.ones(5, requires_grad=True), [1.0]).pairs == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("torch.__version__ = '2.5.1+cpu'", "PyTorch 2.8 or later, and this is 2.5.1"),
        ("del torch._functorch.utils.enable_single_level_autograd_function", "private name"),
    ],
)
def test_a_pytorch_that_cannot_serve(torch, change, message):
    code = f"""
        import torch, torch._functorch.utils, gpumaxconv as gmc
        {change}
        print(gmc.maxconvolve(torch.ones(2), [2.0]).tolist())
        try:
            gmc.maxconvolve(torch.ones(2, requires_grad=True), [2.0])
        except RuntimeError as error:
            print({message!r} in str(error), hasattr(torch.ops.gpumaxconv, "gather"))
    """
    assert python(code).stdout == "[2.0, 2.0]\nTrue False\n"


@pytest.mark.parametrize(
    "name",
    [
        "_C._functorch.is_functorch_wrapped_tensor",
        "_C._functorch.is_legacy_batchedtensor",
        "_C._TorchDispatchModeKey",
        "_C._get_dispatch_mode",
        "_C._dispatch_tls_is_dispatch_key_included",
        "_C.DispatchKey",
        "_C._are_functorch_transforms_active",
        "_subclasses.FakeTensor",
    ],
)
def test_an_ordinary_tensor_needs_no_private_name(torch, name, monkeypatch):
    monkeypatch.delattr(f"torch.{name}")
    assert gmc.maxconvolve(torch.ones(2), [2.0]).tolist() == [2, 2]
    assert ndimage.binary_dilation(torch.ones(2)).all()
