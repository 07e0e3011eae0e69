"""Morphology's derivatives, and PyTorch's transforms against plain PyTorch formulas."""

# ruff: noqa: F811

import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv import ndimage
from tests.api.test_autograd import assert_differentiable, leaves, pytestmark, torch  # noqa: F401
from tests.conftest import EXAMPLES
from tests.morphology.test_ndimage import NAMES

MODES = "reflect", "constant", "nearest", "mirror", "wrap"


def random_call(rng):
    """A function of the input and perhaps a structure, and their shapes."""
    name, rank = str(rng.choice(NAMES)), int(rng.integers(1, 4))
    shape = tuple(rng.integers(1, 6, rank).tolist())
    axes = rng.permutation(rank)[: rng.integers(1, rank + 1)].tolist()
    widths = rng.integers(1, 8 if len(axes) == 1 else 4, len(axes))
    reach = (widths.min() - 1) // 2
    options = {"mode": str(rng.choice(MODES)), "cval": 0.7, "axes": axes}
    options["origin"] = rng.integers(-reach, reach + 1, len(axes)).tolist()
    is_weighted = not name.endswith("filter") and rng.random() < 0.6
    if rng.random() < 0.5:
        options["footprint"] = rng.random(widths) < 0.7
        options["footprint"].flat[rng.integers(widths.prod())] = True
    elif not is_weighted:
        options["size"] = widths.tolist()
    if is_weighted:
        return lambda x, w: getattr(ndimage, name)(x, structure=w, **options), (shape, tuple(widths))
    return lambda x: getattr(ndimage, name)(x, **options), (shape,)


def test_morphology_is_differentiable(torch, leaves):
    for seed in range(EXAMPLES):
        function, shapes = random_call(np.random.default_rng(seed))
        inputs = leaves(*shapes)
        assert torch.equal(function(*inputs), function(*(x.detach() for x in inputs)))
        assert_differentiable(torch, function, inputs)


def _gradients(torch, seed, dtype):
    rng = np.random.default_rng(seed)
    function, shapes = random_call(rng)
    inputs = [torch.tensor(rng.integers(-2, 3, shape), dtype=dtype, requires_grad=True) for shape in shapes]
    upstream = torch.tensor(rng.integers(0, 99, shapes[0]), dtype=dtype)
    return [x.tolist() for x in torch.autograd.grad(function(*inputs), inputs, upstream)]


def test_ties_fall_alike_everywhere(backend, torch, request):
    seeds = range(EXAMPLES // 2)
    found = [[_gradients(torch, seed, dtype) for seed in seeds] for dtype in (torch.float32, torch.float64)]
    request.getfixturevalue("plain")
    assert found == [
        [_gradients(torch, seed, dtype) for seed in seeds] for dtype in (torch.float32, torch.float64)
    ]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("window", [{"size": 3}, {"structure": [0.0, 0.0, 0.0]}], ids=["flat", "weighted"])
def test_cval_nan_and_infinities(torch, dtype, window):
    values = [-5, -6, np.nan, np.nan, np.nan, -2, np.inf, -np.inf, -3, -4]
    x = torch.tensor(values, dtype=getattr(torch, dtype), requires_grad=True)
    with pytest.raises(ValueError, match=r"input\[2\] is NaN"):
        ndimage.grey_dilation(x, **window)
    ndimage.grey_dilation(x, **window, mode="constant", nan_policy="omit").backward(torch.ones_like(x))
    assert x.grad.tolist() == [1, 1, 0, 0, 0, 1, 3, 0, 1, 0]


def test_many_items_in_blocks_and_threads(torch, monkeypatch):
    monkeypatch.setattr("gpumaxconv._backends.plain.backend.OnHost.cached_entries", 20_000)
    x = torch.randperm(5 * 3 * 90 * 70).float().reshape(5, 3, 90, 70).sub(40_000).requires_grad_()
    (expected,) = torch.autograd.grad(torch.nn.functional.max_pool2d(x, 9, 1, 4).sum(), x)
    for window in {"size": 9}, {"structure": np.zeros((9, 9))}:
        found = ndimage.grey_dilation(x, **window, mode="nearest", axes=(2, 3))
        assert torch.equal(torch.autograd.grad(found.sum(), x)[0], expected)


def _windows(x):
    return x.roll(1, -1), x, x.roll(-1, -1)


def plain_opening(x, w):
    stack = sys.modules["torch"].stack
    eroded = (stack(_windows(x), -1) - w).amin(-1)
    return (stack(_windows(eroded), -1) + w.flip(0)).amax(-1)


PAIRS = {
    "maxconvolve": (
        lambda x, w: gmc.maxconvolve(x, w, "valid", axes=-1),
        lambda x, w: (sys.modules["torch"].stack(_windows(x), -1)[..., 1:-1, :] * w.flip(0)).amax(-1),
    ),
    "opening": (lambda x, w: ndimage.grey_opening(x, structure=w, mode="wrap", axes=-1), plain_opening),
    "flat filter": (
        lambda x, w: ndimage.maximum_filter1d(x * w.sum(), 3, mode="wrap"),
        lambda x, w: sys.modules["torch"].stack(_windows(x * w.sum())).amax(0),
    ),
}


def _loss(f):
    return lambda x, w: (f(x, w) ** 3).sum()


def _dual(torch, f, x, w):
    forward = torch.autograd.forward_ad
    with forward.dual_level():
        return forward.unpack_dual(f(forward.make_dual(x, x.cos()), forward.make_dual(w, w.sin()))).tangent


def _backward(torch, f, x, w):
    inputs = x.clone().requires_grad_(), w.clone().requires_grad_()
    return f(x, w), torch.autograd.grad(_loss(f)(*inputs), inputs)


def _exported(torch, f, x, w):
    module = type("Model", (torch.nn.Module,), {"forward": lambda _, x, w: f(x, w)})()
    shapes = {1: torch.export.Dim.AUTO}, None
    return _backward(
        torch,
        torch.export.export(module, (x, w), dynamic_shapes=shapes).module(),
        torch.cat([x, x.cos()], 1),
        w,
    )


def _compiled(torch, f):
    torch.compiler.reset()
    return torch.compile(f, fullgraph=True, backend="aot_eager")


def _traced(torch, f, x, w):
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.trace(f, (x, w))(x.cos().abs(), w)


def _graphed(torch, f, x, w):
    from torch.fx.experimental.proxy_tensor import make_fx

    return make_fx(f)(x, w)(x.cos().abs(), w)


TRANSFORMS = {
    "forward mode": _dual,
    "grad": lambda t, f, x, w: t.func.grad(_loss(f), (0, 1))(x, w),
    "vjp": lambda t, f, x, w: t.func.vjp(f, x, w)[1](f(x, w)),
    "jvp": lambda t, f, x, w: t.func.jvp(f, (x, w), (x.cos(), w.sin())),
    "jacrev": lambda t, f, x, w: t.func.jacrev(f, (0, 1))(x, w),
    "jacfwd": lambda t, f, x, w: t.func.jacfwd(f, (0, 1))(x, w),
    "hessian": lambda t, f, x, w: t.func.hessian(_loss(f), (0, 1))(x, w),
    "jacrev twice": lambda t, f, x, w: t.func.jacrev(t.func.jacrev(_loss(f), 1))(x, w),
    "jacfwd twice": lambda t, f, x, w: t.func.jacfwd(t.func.jacfwd(_loss(f), 1))(x, w),
    "vmap of the input": lambda t, f, x, w: t.vmap(f, (1, None))(x.T, w),
    "vmap of the weights": lambda t, f, x, w: t.vmap(f, (None, 0))(x, t.stack([w, w.sin()])),
    "vmap twice": lambda t, f, x, w: t.vmap(t.vmap(f, (0, None)), (None, 1))(x, t.stack([w, w.sin()], 1)),
    "gradients per sample": lambda t, f, x, w: t.vmap(t.func.grad(_loss(f), 1), (0, None))(x, w),
    "backward through vmap": lambda t, f, x, w: _backward(t, t.vmap(f), x, t.stack([w, w.sin()])),
    "compile": lambda t, f, x, w: _backward(t, _compiled(t, f), x, w),
    "compile of grad": lambda t, f, x, w: _compiled(t, t.func.grad(_loss(f)))(x, w),
    "export": _exported,
    "jit.trace": _traced,
    "make_fx": _graphed,
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_transforms_equal_plain_pytorch(torch, leaves, transform, name):
    x, w = (leaf.detach() for leaf in leaves((2, 7), (3,)))
    torch.testing.assert_close(*(TRANSFORMS[transform](torch, f, x, w) for f in PAIRS[name]))


@pytest.mark.parametrize(
    "transform", ["forward mode", "jvp", "grad", "vmap of the input", "make_fx", "export"]
)
def test_other_functions_refuse(torch, leaves, transform):
    x, w = (leaf.detach() for leaf in leaves((2, 7), (3,)))
    with pytest.raises((ValueError, RuntimeError), match="only an exact maxconvolve"):
        TRANSFORMS[transform](torch, lambda x, _: ndimage.rolling_ball(x, radius=1), x, w)


def test_vmap_is_one_call(torch, monkeypatch):
    from gpumaxconv._adapters.pytorch import convolution

    calls, convolve = [], convolution.convolve
    monkeypatch.setattr(convolution, "convolve", lambda a, *rest: calls.append(a.shape) or convolve(a, *rest))
    torch.vmap(gmc.maxconvolve, (0, None))(torch.rand(5, 9), torch.rand(3))
    assert calls == [(5, 9)]


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # opcheck reads it.
def test_opcheck(torch, leaves):
    from gpumaxconv._adapters.pytorch import index_maps, morphology

    x, w = leaves((2, 4, 5), (3, 2))
    winners, index_map = (
        torch.tensor([2, -1, 0], dtype=torch.int32),
        index_maps.as_index_map([index_maps.forward_axis(3)]),
    )
    rest = "reflect", 0.0, [0, 0], [1, 2], 0, None, False
    checks = [
        (morphology.values_only, (x, w, None, "white", None, *rest)),
        (morphology.values_only, (x.detach().mul(9).byte(), None, None, "closing", [3, 3], *rest)),
        (morphology.with_winners, (x, w, None, "erosion", None, *rest)),
        (morphology.with_winners, (x, None, None, "maximum", [2, 3], *rest)),
        (index_maps.gather, (*leaves(3), winners, index_map)),
        (index_maps.scatter, (*leaves(3), winners, index_map, [3])),
    ]
    for operator, arguments in checks:
        assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}
        assert torch.Tag.cudagraph_unsafe in operator.tags


def test_results_are_aligned(torch):
    from gpumaxconv._adapters.pytorch.convolution import values_only

    lattice = torch.rand(1 << 16) * (torch.arange(1 << 16) % 3 == 0)
    assert values_only(lattice, lattice, "same", "max-times", None, "auto", 0.0, 0.0).data_ptr() % 16 == 0


def test_deterministic_sums_stay_off_the_gpu(emulated, torch, leaves, monkeypatch):
    x, w = leaves((50,), (3,))
    with gmc.config_context(backend="cupy"):
        loss = gmc.maxconvolve(x, w, semiring="max-plus").sum()
        monkeypatch.setattr("tests.emulation.kernels.RawKernel.__call__", None)
        monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
        assert torch.autograd.grad(loss, w)[0].sum() == 52


def test_each_pool_gives_back_what_starves_the_other(monkeypatch):
    from gpumaxconv._backends.cuda import pools

    freed, idle = [], 1 << 30
    cuda = SimpleNamespace(
        is_initialized=lambda: True,
        memory_stats_as_nested_dict=lambda _: {
            "reserved_bytes": {"all": {"current": idle + 5}},
            "allocated_bytes": {"all": {"current": 5}},
        },
        empty_cache=lambda: freed.append("torch"),
    )
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(cuda=cuda))
    pool = SimpleNamespace(free_bytes=lambda: idle, free_all_blocks=lambda: freed.append("cupy"))
    for left, expected in (2 * idle, []), (idle // 2, ["torch", "cupy"]):
        runtime = SimpleNamespace(memGetInfo=lambda left=left: (left, 8 * idle))
        device = SimpleNamespace(runtime=runtime, Device=lambda: SimpleNamespace(id=0))
        cupy = SimpleNamespace(cuda=device, get_default_memory_pool=lambda: pool)
        pools.reclaim_from_torch(cupy)
        pools.return_to_torch(cupy)
        assert freed == expected
