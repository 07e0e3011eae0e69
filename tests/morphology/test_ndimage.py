"""`gpumaxconv.ndimage` against SciPy and scikit-image."""

import doctest
import inspect
import re

import dask.array as da
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import ndimage as theirs
from skimage import data, restoration

import gpumaxconv as gmc
from benchmarks.cases import traced
from gpumaxconv import ndimage as ours
from gpumaxconv._engine import executor
from tests.conftest import assert_identical, import_or_skip, shrunk

NAMES = [name for name in ours.__all__ if re.search("^grey_|^morphological_|_tophat$|mum_filter$", name)]
SCIPY_HAS_AXES = "axes" in inspect.signature(theirs.grey_opening).parameters  # From 1.15.
MODES = ["reflect", "constant", "nearest", "mirror", "wrap"]
DTYPES = [
    "bool",
    "uint8",
    "int8",
    "uint16",
    "int16",
    "int32",
    "uint32",
    "int64",
    "uint64",
    "float32",
    "float64",
]


def disc(radius, rank=2):
    return sum((x - radius) ** 2 for x in np.indices((2 * radius + 1,) * rank, sparse=True)) <= radius**2


def on(backend, name, image, **options):
    return backend.get(getattr(ours, name)(backend.put(image), **options))


def draw_call(rng, dtypes=DTYPES):
    name, dtype, rank = str(rng.choice(NAMES)), np.dtype(rng.choice(dtypes)), int(rng.integers(1, 5))
    shape = rng.integers(1, (200, 25, 9, 5)[rank - 1], rank)
    image = (rng.random(shape) * 100 + 10).astype(dtype) if dtype.kind != "b" else rng.random(shape) < 0.5
    axes = tuple(rng.permutation(rank)[: rng.integers(1, rank + 1)].tolist()) if rng.random() < 0.4 else None
    span = rng.integers(1, (30, 9, 5, 4)[rank - 1], rank if axes is None else len(axes))
    options = {"mode": str(rng.choice(MODES)), "cval": float(rng.choice([0, 50, 20.5])), "axes": axes}
    kind = rng.choice(["size", "footprint", "structure"][: 2 + (not name.endswith("filter"))])
    footprint = rng.random(span) < rng.choice([0.3, 0.9])
    footprint.flat[rng.integers(footprint.size)] = True
    if kind == "size":
        options.update(size=tuple(span.tolist()), mode=rng.choice(MODES, len(span)).tolist())
    else:
        options["footprint"] = footprint
    if kind == "structure":
        options.update(structure=rng.random(span) * 4, cval=50.0)
    if axes is None or kind == "size":
        options["origin"] = [int(rng.integers(-(n // 2), (n + 1) // 2)) for n in span]
    if dtype.kind == "b":
        name, options["cval"] = name if "morphological" not in name else "grey_opening", 1.0
    return name, image, options


def expected_or_overflow(name, image, options):
    """SciPy's result, or None if it wraps."""
    function = getattr(theirs, name)
    if image.dtype.kind not in "iu":
        return function(image, **options)
    wide = function(image.astype("int64"), **options)
    return wide.astype(image.dtype) if (wide.astype(image.dtype).astype(float) == wide).all() else None


def check_call(backend, seed, dtypes=DTYPES):
    name, image, options = draw_call(np.random.default_rng(seed), dtypes)
    if not SCIPY_HAS_AXES:
        assume(options.pop("axes") is None)
    # SciPy reads out of bounds where a footprint reflects more than once, so it gets no such call.
    if (
        "footprint" in options
        and options["mode"] == "reflect"
        and max(options["footprint"].shape) > 4 * min(image.shape)
    ):
        options["mode"] = "mirror"
    try:
        expected = expected_or_overflow(name, image, options)
    except ValueError:  # With `axes` out of order, an even length can move the origin of another axis.
        with pytest.raises(ValueError, match="invalid origin"):
            on(backend, name, image, **options)
        return
    if expected is None:
        with pytest.raises(OverflowError, match="astype"):
            on(backend, name, image, **options)
        return
    assert_identical(on(backend, name, image, **options), expected)
    own = backend.xp.asarray(image.copy())
    assert getattr(ours, name)(own, output=own, **options) is own
    assert_identical(backend.get(own), expected)


@pytest.mark.parametrize("dtype", DTYPES)
@given(seed=st.integers(0, 2**32))
def test_equals_scipy(backend, dtype, seed):
    check_call(backend, seed, [dtype])


@pytest.mark.parametrize("mode", MODES)
@given(seed=st.integers(0, 2**32))
def test_a_window_beyond_its_axes_stays_within_its_item(backend, mode, seed):
    rng = np.random.default_rng(seed)
    batch = rng.integers(0, 9, rng.integers((2, 1, 1), (4, 6, 6))).astype(float)
    span = rng.integers(1, 2 * np.array(batch.shape[1:]) + 4)
    footprint = rng.random(span) < 0.4
    footprint.flat[rng.integers(footprint.size)] = True
    structure = rng.integers(0, 4, span) if rng.random() < 0.5 else None
    options = {"footprint": footprint, "structure": structure, "mode": mode, "cval": 4.0}
    for name in "grey_dilation", "grey_erosion":
        expected = np.array([getattr(theirs, name)(item, **options) for item in batch])
        assert_identical(on(backend, name, batch, axes=(1, 2), **options), expected)


@given(seed=st.integers(0, 2**32))
def test_equals_scipy_in_plain_numpy(plain, seed):
    check_call(plain, seed)


@given(seed=st.integers(0, 2**32))
def test_equals_scipy_in_tiny_blocks(backend, seed, monkeypatch):
    def halves(job, shape, outs, *_):
        block = tuple(n if job.is_whole(axis) else -(-n // 2) for axis, n in enumerate(shape))
        return executor._Plan(block, 1, [None] * len(outs))

    monkeypatch.setattr(executor, "_plan", halves)
    with shrunk():
        check_call(backend, seed, ["uint8", "float32", "float64"])


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
@pytest.mark.parametrize(
    "element", [{"size": (3, 3, 1)}, {"size": (40, 17, 1)}, {"footprint": disc(9)[..., None]}]
)
def test_a_photograph_that_spans_many_tiles(backend, dtype, element):
    image = data.astronaut()[: 70 if backend.is_slow else None].astype(dtype)
    for name in "grey_dilation", "white_tophat":
        assert_identical(on(backend, name, image, **element), getattr(theirs, name)(image, **element))


@pytest.mark.parametrize("output", ["float64", "int16", "uint8"])
@pytest.mark.parametrize("name", NAMES)
def test_other_output_dtypes(backend, name, output, rng):
    image = rng.integers(40, 90, (9, 11)).astype("int32")
    options = {"footprint": disc(1), "mode": "constant", "cval": 60.5}
    options.update({} if name.endswith("filter") else {"structure": rng.random((3, 3)) * 3})
    wide = "float64" if output == "float64" else "int32"
    expected = getattr(theirs, name)(image, output=np.empty(image.shape, wide), **options)
    if output == "uint8" and expected.min() < 0:
        with pytest.raises(OverflowError):
            on(backend, name, image, output=backend.xp.empty(image.shape, output), **options)
        return
    assert_identical(
        on(backend, name, image, output=backend.xp.empty(image.shape, output), **options),
        expected.astype(output),
    )
    assert (
        on(backend, name, image, output=wide, **options).dtype
        == getattr(theirs, name)(image, output=wide, **options).dtype
    )


def test_the_recipes_that_went_wrong(backend):
    assert on(backend, "grey_erosion", np.uint8([50, 10, 50]), structure=np.uint8([1, 2, 1])).tolist() == [
        9,
        8,
        9,
    ]
    assert on(backend, "grey_opening", np.array([0, 5, 5, 0, 0]), structure=np.zeros(2)).tolist() == [
        0,
        5,
        5,
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("name", "image", "options", "expected"),
    [
        ("grey_dilation", np.uint8([250, 0]), {"structure": [10]}, [260, 10]),
        ("grey_erosion", np.uint16([5, 20]), {"structure": [10]}, [-5, 10]),
        ("morphological_laplace", np.uint8([3, 9, 1]), {"size": 3}, [6, -8, 8]),
        ("morphological_gradient", np.int8([-100, 100]), {"size": 3}, [200, 200]),
        ("morphological_gradient", np.int64([-(2**62), 2**62]), {"size": 3}, [2.0**63] * 2),
        ("maximum_filter", np.uint8([1, 2]), {"size": 3, "mode": "constant", "cval": 300}, [300, 300]),
    ],
)
def test_a_result_that_would_wrap_is_refused_with_a_mend_that_works(backend, name, image, options, expected):
    own = backend.xp.asarray(image.copy())
    with pytest.raises(OverflowError, match="does not fit") as error:
        getattr(ours, name)(own, output=own, **options)
    assert_identical(backend.get(own), image)
    wider = str(error.value).split("astype('")[1].split("'")[0]
    assert on(backend, name, image.astype(wider), **options).tolist() == expected


def test_large_integers_keep_their_bits(backend):
    image = np.array([2**62 + 1, 2**62 + 3, 5])
    assert on(backend, "grey_dilation", image, structure=[1, 0, 0]).tolist() == [
        2**62 + 4,
        2**62 + 3,
        2**62 + 3,
    ]
    assert (
        on(backend, "minimum_filter", image.astype("uint64") * np.uint64(2), size=2).tolist()[1] == 2**63 + 2
    )


@pytest.mark.parametrize(
    "element", [{"size": 3}, {"footprint": disc(1)}, {"structure": np.arange(9).reshape(3, 3)}]
)
def test_infinities(backend, element, rng):
    image = rng.choice([-np.inf, 1, 2, np.inf], (9, 12), p=[0.4, 0.25, 0.25, 0.1])
    for name, cval in ("grey_dilation", -np.inf), ("grey_erosion", np.inf), ("grey_closing", np.inf):
        options = {"mode": "constant", "cval": cval, **element}
        assert_identical(on(backend, name, image, **options), getattr(theirs, name)(image, **options))


@pytest.mark.parametrize("element", [{"size": 3}, {"structure": [0.0, 1.0, 0.0]}])
def test_nan(backend, element):
    image, lift = np.array([1, np.nan, 3, np.nan, np.nan, np.nan, 2]), "structure" in element
    with pytest.raises(ValueError, match=r"input\[1\] is NaN; pass nan_policy='omit'"):
        on(backend, "grey_opening", image, **element)
    expected = [1 + lift, 3, 3 + lift, 3, np.nan, 2, 2 + lift]
    assert_identical(on(backend, "grey_dilation", image, nan_policy="omit", **element), np.array(expected))
    with pytest.raises(ValueError, match="cval is NaN"):
        on(backend, "grey_dilation", np.ones(3), mode="constant", cval=np.nan, **element)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"size": (3, 3, 3)},
        {"size": 3, "mode": "edge"},
        {"size": 3, "origin": 2},
        {"size": 3, "axes": 2},
        {"size": 3, "axes": (0, 0)},
        {"size": 3, "axes": 0.5},
        {"size": 3, "output": np.empty(3)},
        {"size": 3, "output": complex},
        {"footprint": [[[1, 0, 1]]]},
        {"footprint": np.zeros((2, 2))},
        {"footprint": np.eye(2), "mode": ["wrap", "wrap"]},
    ],
)
@pytest.mark.parametrize("name", ["grey_dilation", "grey_erosion", "maximum_filter", "black_tophat"])
def test_errors_have_scipys_types(name, options):
    if "axes" in options and not SCIPY_HAS_AXES:
        pytest.skip("this SciPy has no axes argument")
    with pytest.raises((TypeError, ValueError, RuntimeError)) as error:
        getattr(theirs, name)(np.ones((4, 5)), **options)
    with pytest.raises(error.type):
        getattr(ours, name)(np.ones((4, 5)), **options)


@pytest.mark.parametrize("name", NAMES)
def test_signatures_are_scipys(name):
    def described(function):
        return [
            (p.name, p.default, p.kind)
            for p in inspect.signature(function).parameters.values()
            if p.name != "axes"
        ]

    assert described(getattr(ours, name))[:-1] == described(getattr(theirs, name))


@pytest.mark.parametrize("name", [name for name in ours.__all__ if inspect.isfunction(getattr(ours, name))])
def test_docstrings(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(ours, name).__doc__, dict(vars(ours)), name, None, 0
    )
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 1)


def test_empty_scalar_and_strided_input(backend, rng):
    assert_identical(on(backend, "grey_opening", np.ones((0, 3), "uint8"), size=2), np.ones((0, 3), "uint8"))
    assert_identical(on(backend, "maximum_filter", np.array(3.0), size=2), np.array(3.0))
    image = rng.random((20, 30))
    for form in image.T, image[::2, ::-3], image.astype(">f8"):
        np.testing.assert_array_equal(ours.grey_closing(form, size=4), theirs.grey_closing(form, size=4))


@pytest.mark.parametrize("dtype", ["uint8", "float16", "float32", "float64"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((40, 50), {"radius": 7}),
        ((60,), {"radius": 2.5}),
        ((7, 8, 9), {"radius": 3}),
        ((9, 9), {"radius": 20}),
        ((30, 30), {"kernel": restoration.ellipsoid_kernel((6, 9), 30)}),
    ],
)
def test_rolling_ball_equals_scikit_images(backend, shape, options, dtype, rng):
    image = (rng.random(shape) * 200).astype(dtype)
    assert_identical(
        on(backend, "rolling_ball", image, workers=1, **options), restoration.rolling_ball(image, **options)
    )


def test_rolling_ball_and_nan(backend, rng):
    image = rng.random((20, 20))
    image[5, 7] = np.nan
    options = {"radius": 3, "nansafe": True}
    assert_identical(
        on(backend, "rolling_ball", image, **options), restoration.rolling_ball(image, **options)
    )
    with pytest.raises(ValueError, match=r"image\[5, 7\] is NaN; pass nansafe=True"):
        on(backend, "rolling_ball", image, radius=3)


@given(seed=st.integers(0, 2**32))
def test_dask_arrays_stay_lazy(seed):
    rng = np.random.default_rng(seed)
    name, image, options = draw_call(rng, ["float32", "float64"])
    chunks = [int(rng.integers(-(-n // 3), n + 1)) for n in image.shape]
    try:
        expected = getattr(ours, name)(image, **options)
    except ValueError:  # As in check_call.
        with pytest.raises(ValueError, match="invalid origin"):
            getattr(ours, name)(da.from_array(image, chunks), **options)
        return
    lazy = getattr(ours, name)(da.from_array(image, chunks), **options)
    assert (type(lazy), lazy.dtype, lazy.chunksize) == (da.Array, image.dtype, tuple(chunks))
    assert_identical(lazy.compute(scheduler="synchronous"), expected)


def test_dask_names_a_nan_only_when_it_is_computed(rng):
    image = rng.random((12, 12))
    image[7, 9] = np.nan
    lazy = da.from_array(image, 5)
    np.testing.assert_array_equal(
        ours.rolling_ball(lazy, radius=2, nansafe=True), ours.rolling_ball(image, radius=2, nansafe=True)
    )
    assert (
        ours.white_tophat(lazy, 3).name != ours.grey_opening(lazy, 3).name != ours.grey_opening(lazy, 4).name
    )
    with pytest.raises(ValueError, match=r"input\[7, 9\] is NaN"):
        ours.grey_erosion(lazy, 3).compute()


def test_tensors(rng):
    torch = import_or_skip("torch")
    image = rng.integers(0, 255, (9, 9)).astype("uint8")
    tensor = torch.from_numpy(image.copy())
    found = ours.grey_dilation(tensor, footprint=torch.ones(3, 3), output=torch.int16)
    assert_identical(found.numpy(), theirs.grey_dilation(image, 3, output="int16"))
    assert ours.white_tophat(tensor, 3, output=tensor) is tensor
    assert_identical(tensor.numpy(), theirs.white_tophat(image, 3))


@pytest.mark.parametrize("workers", [1, 64])
@pytest.mark.parametrize("name", ["grey_dilation", "white_tophat", "morphological_laplace"])
@pytest.mark.parametrize(
    "element", [{"footprint": disc(6)}, {"structure": np.arange(25.0).reshape(5, 5) / 3}]
)
def test_the_budget_is_kept(name, element, workers, rng):
    image, budget = rng.random((1200, 1000), "float32"), 3 << 20
    expected = getattr(ours, name)(image, **element)
    with gmc.config_context(max_memory=budget, workers=workers, backend="numpy"):
        result, peak = traced(lambda: getattr(ours, name)(image, **element))
    assert peak - result.nbytes <= budget
    assert_identical(result, expected)


@pytest.mark.parametrize(("element", "most"), [({"footprint": disc(200)}, 2), ({"size": 5}, 0.2)])
def test_memory_is_neither_a_padded_copy_nor_the_footprint_squared(element, most, rng):
    image = rng.integers(0, 250, (2048, 2048), "uint8")
    with gmc.config_context(workers=2, backend="numpy"):
        result, peak = traced(lambda: ours.grey_dilation(image, **element))
    assert peak - result.nbytes <= most * image.nbytes


def test_a_small_image_does_not_ask_what_memory_is_free(monkeypatch, rng):
    """Asking takes as long as the job."""
    monkeypatch.setattr("gpumaxconv._core.machine._number", lambda *_: pytest.fail("it asked"))
    image, structure = rng.random((256, 256)), rng.random((5, 5))
    with gmc.config_context(backend="numpy"):
        found = ours.grey_opening(image, structure=structure)
    assert_identical(found, theirs.grey_opening(image, structure=structure))


def test_a_fractional_origin_is_named():
    torch = import_or_skip("torch")
    for image in np.ones(4), torch.ones(4, requires_grad=True):
        with pytest.raises(TypeError, match="origin must be an integer"):
            ours.maximum_filter(image, 3, origin=0.7)
    with pytest.raises(TypeError, match="origin must be an integer"):
        ours.binary_dilation([1, 0], origin=0.7)
