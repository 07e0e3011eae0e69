"""`distance_transform` against every pair, with its gradients."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpumaxconv as gmc
from tests.conftest import assert_identical, import_or_skip

POWERS = {"sqeuclidean": 2, "cityblock": 1}


def distances(shape, weights, metric, outputs=slice(None)):
    """[output, source]"""
    places = np.indices(shape).reshape(len(shape), -1)
    gaps = abs(places[:, outputs, None] - places[:, None]).astype(float)
    with np.errstate(over="ignore"):
        return sum(weight * gap ** POWERS[metric] for weight, gap in zip(weights, gaps, strict=True))


def draw_costs(shape, rng):
    costs = [
        lambda: rng.random(shape) * rng.choice([1, 1e3, 1e6]),
        lambda: rng.integers(-3, 3, shape) * rng.choice([1.0, 200]),
        lambda: rng.normal(size=shape).cumsum(axis=-1) * 30,
        lambda: rng.choice([0, 5e-324, 1e300, -1e300, 1.7e308, 1], shape, p=[0.2, 0.2, 0.2, 0.01, 0.09, 0.3]),
    ][rng.integers(4)]()
    return np.where(rng.random(shape) < rng.choice([0, 0, 0.3, 0.99, 1]), np.inf, costs)


@given(seed=st.integers(0, 2**32), metric=st.sampled_from(list(POWERS)), repeats=st.booleans())
def test_equals_every_pair(backend, seed, metric, repeats):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.permutation([rng.integers(1, most) for most in (220, 6, 3)[: rng.integers(1, 4)]]))
    costs, weights = (
        draw_costs((2, *shape), rng),
        rng.choice([0, 1, 1, 0.1, 1 / 3, 77, 1e-300, 1e290], len(shape)),
    )
    order = rng.permutation(len(shape))
    options = {"metric": metric, "axes": tuple((order + 1).tolist())}
    if repeats:  # On its own result, a cone ties everywhere.
        costs = gmc.distance_transform(costs, weights[order], **options)
    values, indices = backend.distance_transform(
        costs, weights[order].tolist(), **options, return_indices=True
    )
    assert_identical(backend.distance_transform(costs, weights[order].tolist(), **options), values)
    with gmc.config_context(backend="numpy"):
        assert_identical(
            indices, gmc.distance_transform(costs, weights[order], **options, return_indices=True)[1]
        )
    moves = distances(shape, weights, metric)
    for sources, found, chosen in zip(*(x.reshape(2, -1) for x in (costs, values, indices)), strict=True):
        with np.errstate(over="ignore"):
            pairs = sources + moves
        best, outputs = pairs.argmin(axis=1), np.arange(len(found))
        is_finite = pairs[outputs, best] < np.inf
        assert_identical(found < np.inf, is_finite)
        assert_identical(chosen >= 0, is_finite)
        rounding = 2e-15 * abs(sources[best]) + 2e-15 * moves[outputs, best] + 1e-320
        for claimed in found, pairs[outputs, chosen]:
            assert (abs(claimed[is_finite] - pairs[outputs, best][is_finite]) <= rounding[is_finite]).all()


@pytest.mark.parametrize("metric", POWERS)
def test_rounding_does_not_grow_along_a_line(backend, metric, rng):
    length = 5000 if backend.is_slow else 2_000_000
    costs, outputs = (
        np.where(rng.random(length) < 9 / length, rng.random(length), np.inf),
        rng.integers(0, length, 9),
    )
    expected = (costs + distances((length,), [0.1], metric, outputs)).min(axis=1)
    np.testing.assert_allclose(
        backend.distance_transform(costs, 0.1, metric=metric)[outputs], expected, rtol=4e-16
    )


@pytest.mark.parametrize("shape", [(19, 70), (70, 19), (3, 9, 5), (1, 300)])
def test_cones_side_by_side_are_those_of_each_line_alone(backend, shape, rng):
    for axis in range(len(shape)):
        costs = draw_costs(shape, rng)
        found = backend.distance_transform(costs, 1 / 3, metric="cityblock", axes=axis, return_indices=True)
        lines, values, indices = (np.moveaxis(x, axis, -1).reshape(-1, shape[axis]) for x in (costs, *found))
        with gmc.config_context(backend="numpy"):
            alone = [gmc.distance_transform(x, 1 / 3, metric="cityblock", return_indices=True) for x in lines]
        assert_identical(values, np.stack([line.values for line in alone]))
        assert_identical(indices, np.stack([line.indices for line in alone]))


@pytest.mark.parametrize(
    ("dtype", "expected"), [("f2", "f4"), ("f4", "f4"), (">f8", "f8"), ("u1", "f8"), ("?", "f8")]
)
def test_dtypes(backend, dtype, expected):
    assert_identical(
        backend.distance_transform(np.array([1, 0, 1], dtype), 0.25), np.array([0.25, 0, 0.25], expected)
    )
    assert backend.distance_transform(np.array(1, dtype)).shape == ()


def test_dask(rng):
    costs = (rng.random((3, 40, 50)) * 99).astype("float32")
    expected = gmc.distance_transform(costs, [2, 0.3], axes=(2, 1), return_indices=True)
    lazy = gmc.distance_transform(
        da.from_array(costs, chunks=(1, 40, 50)), [2, 0.3], axes=(2, 1), return_indices=True
    )
    assert_identical(da.compute(*lazy), tuple(expected))
    cut = da.from_array(costs, chunks=(2, 15, 20))
    assert_identical(gmc.distance_transform(cut, [2, 0.3], axes=(2, 1)).compute(), expected.values)
    with pytest.raises(ValueError, match=r"costs\.rechunk"):
        gmc.distance_transform(cut, return_indices=True)


@pytest.mark.parametrize(
    ("costs", "options", "words"),
    [
        ([0, np.nan], {}, r"costs\[1\].*NaN"),
        ([-np.inf], {}, r"costs\[0\].*inf to leave"),
        ([], {}, "empty"),
        ([0], {"weight": -1}, "0 or more"),
        ([0], {"weight": np.inf}, "finite"),
        ([0], {"weight": [1, 2]}, "each of the 1 axes"),
        ([0], {"metric": "euclidean"}, "sqeuclidean"),
        ([0], {"axes": 1}, "axes"),
    ],
)
def test_bad_input(costs, options, words):
    with pytest.raises(ValueError, match=words):
        gmc.distance_transform(costs, **options)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("metric", POWERS)
def test_gradients(metric, rng):
    torch = import_or_skip("torch")
    costs, weights = (torch.tensor(x, requires_grad=True) for x in (9 * rng.random((4, 2, 5)), [0.7, 0.3]))

    class Transform(torch.nn.Module):
        def forward(self, costs, weights):
            return gmc.distance_transform(costs, weights, metric=metric, axes=(2, 0))

    transform, plain = Transform(), (costs.detach(), weights.detach())
    assert torch.autograd.gradcheck(
        transform, (costs, weights.double()), check_forward_ad=True, check_batched_grad=True
    )
    assert transform(costs, weights).equal(transform(*plain))
    expected = torch.autograd.grad(transform(costs, weights).sum(), (costs, weights))
    for function in (
        torch.compile(transform, fullgraph=True, backend="aot_eager"),
        torch.export.export(transform, plain).module(),
    ):
        torch.testing.assert_close(
            torch.autograd.grad(function(costs, weights).sum(), (costs, weights)), expected
        )
    both = torch.vmap(transform, (None, 0))(plain[0], torch.stack([plain[1], 2 * plain[1]]))
    assert both[1].equal(transform(plain[0], 2 * plain[1]))
    assert torch.vmap(transform, (0, None))(plain[0][None], plain[1])[0].equal(both[0])
    holes = torch.tensor([[torch.inf, 1.0, torch.inf], [torch.inf] * 3], requires_grad=True)
    gmc.distance_transform(holes, [weights[0]], metric=metric, axes=1).backward(torch.ones(2, 3))
    assert (holes.grad.tolist(), weights.grad.tolist()) == ([[0, 3, 0], [0, 0, 0]], [2, 0])
