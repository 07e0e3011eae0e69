"""Grey morphology with extreme values, long windows and tiny blocks, against Python's own numbers."""

import math

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv import ndimage
from gpumaxconv._backends import selection
from gpumaxconv._engine import executor
from gpumaxconv._morphology import small, windows
from tests.conftest import EXAMPLES, assert_identical
from tests.morphology.test_ndimage import MODES

PAD_MODES = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}


def erode_or_dilate(image, dilates, footprint, structure, mode, cval, add):
    """On arrays of objects, for odd windows."""
    reach = [(width // 2,) * 2 for width in footprint.shape]
    numbers = np.arange(image.size).reshape(image.shape)
    numbers = (
        np.pad(numbers, reach, constant_values=-1)
        if mode == "constant"
        else np.pad(numbers, reach, PAD_MODES[mode])
    )
    extended = np.array([*image.flat, cval], object)[numbers]
    if dilates:
        footprint, structure = np.flip(footprint), np.flip(structure)
    out = np.empty(image.shape, object)
    for x in np.ndindex(image.shape):
        window = extended[tuple(slice(i, i + width) for i, width in zip(x, footprint.shape, strict=True))]
        sums = map(add, window[footprint], structure[footprint] if dilates else -structure[footprint])
        out[x] = max(sums) if dilates else min(sums)
    return out


def expected_result(name, image, *element):
    def step(values, dilates):
        return erode_or_dilate(values, dilates, *element)

    image = image.astype(object)
    if name == "morphological_gradient":
        return step(image, True) - step(image, False)
    if name == "white_tophat":
        return image - step(step(image, False), True)
    return step(step(image, True), False) if name == "grey_closing" else step(image, name == "grey_dilation")


def draw(dtype, rng):
    rank = int(rng.integers(1, 5))
    shape = rng.integers(1, (12, 6, 4, 3)[rank - 1], rank)
    span = 2 * rng.integers(0, (16, 6, 3, 2)[rank - 1], rank) + 1
    if dtype.kind == "f":
        info, names = np.finfo(dtype), ["grey_dilation", "grey_erosion", "grey_closing"]
        pool = [info.max, info.min, info.smallest_subnormal, np.inf, -np.inf, 0, 1, 2, 3]
        cvals = [np.inf, -np.inf, float(info.max), float(info.smallest_subnormal), 1]
    else:
        info = np.iinfo(dtype)
        names = ["grey_dilation", "grey_erosion", "grey_closing", "white_tophat", "morphological_gradient"]
        centre = [info.min + 9, info.max - 9, info.max // 2, 20][rng.integers(4)]
        pool = [centre + k for k in range(-3, 4)] + [[], [info.min], [info.max]][rng.integers(3)]
        cvals = [math.inf, -math.inf, info.max, info.min, info.min - 1, centre]
    image = np.array([pool[k] for k in rng.integers(len(pool), size=shape.prod())], dtype).reshape(shape)
    footprint = rng.random(span) < rng.choice([0.02, 0.5, 1])
    footprint.flat[rng.integers(footprint.size)] = True
    structure = rng.integers(-2, 3, span) * rng.integers(2)
    return (
        str(rng.choice(names)),
        image,
        footprint,
        structure,
        str(rng.choice(MODES)),
        cvals[rng.integers(len(cvals))],
    )


@pytest.mark.parametrize("dtype", ["uint8", "int16", "int32", "int64", "uint64", "float32", "float64"])
def test_extreme_values_in_every_kind_of_filter(backend, dtype, monkeypatch):
    dtype, reached = np.dtype(dtype), set()
    for path in "_tap_by_tap", "_convolved", "flat", "filter_fused":
        original = getattr(windows, path)
        monkeypatch.setattr(windows, path, lambda *args, f=original: reached.add(f.__name__) or f(*args))

    def add(value, weight):
        with np.errstate(over="ignore"):
            return float(dtype.type(value) + dtype.type(weight)) if dtype.kind == "f" else value + weight

    for seed in range(6 * EXAMPLES if backend.name == "numpy" else 2 * EXAMPLES):
        name, image, footprint, structure, mode, cval = draw(dtype, np.random.default_rng(seed))
        expected = expected_result(name, image, footprint, structure.astype(object), mode, cval, add)
        options = {"footprint": footprint, "mode": mode, "cval": cval}
        if structure.any():
            options["structure"] = structure
        with monkeypatch.context() as patch:
            if seed % 4:
                patch.setattr(small, "_MOST_ENTRIES", 0)
            if seed % 3 == 0:
                patch.setattr(windows, "is_fused", lambda *_: False)
            if seed % 2:
                patch.setattr(executor, "_plan", lambda job, shape, *_: ((2,) * len(shape), 1, [None]))
            if dtype.kind == "f" or all(
                np.iinfo(dtype).min <= x <= np.iinfo(dtype).max for x in expected.flat
            ):
                assert_identical(getattr(ndimage, name)(image, **options), expected.astype(dtype))
            else:
                with pytest.raises(OverflowError):
                    getattr(ndimage, name)(image, **options)
    assert reached >= (
        {"_tap_by_tap", "_convolved", "flat"} if backend.name == "numpy" else {"_convolved", "flat"}
    )
    assert ("filter_fused" in reached) == (backend.xp is not np and dtype.kind == "f")


def _outcome(function, image, options):
    try:
        return function(image, **options)
    except (OverflowError, ValueError) as error:
        return type(error)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint16", "int32", "uint32", "float32", "float64"])
def test_the_short_way_with_weights_equals_the_general_one(dtype, monkeypatch):
    dtype, backend, calls = np.dtype(dtype), selection.compiled(), []
    original = backend.filter_taps
    monkeypatch.setattr(backend, "filter_taps", lambda *args: calls.append(1) or original(*args))
    names = ["grey_dilation", "grey_erosion", "grey_opening", "black_tophat", "morphological_laplace"]
    for seed in range(6 * EXAMPLES):
        rng = np.random.default_rng(seed)
        _, image, footprint, _, mode, cval = draw(dtype, rng)
        if seed % 2:
            image, cval = rng.uniform(30, 90, 3 * np.array(image.shape)).astype(dtype), 50
        if dtype.kind == "f" and seed % 7 == 0:
            image.flat[rng.integers(image.size)] = np.nan
        structure = rng.normal(size=footprint.shape) * rng.choice([1e-40, 3, 3, 3, 1e11, 1e38])
        origin = [rng.integers(-(width // 2), width // 2 + 1) for width in footprint.shape]
        options = {"footprint": footprint, "structure": structure, "mode": mode, "cval": cval}
        options |= {"origin": origin, "nan_policy": str(rng.choice(["raise", "omit"]))}
        function = getattr(ndimage, names[rng.integers(len(names))])
        with gmc.config_context(backend="numpy"), monkeypatch.context() as patch:
            found = _outcome(function, image, options)
            patch.setattr(small, "_MOST_ENTRIES", 0)
            np.testing.assert_array_equal(found, _outcome(function, image, options), strict=True)
    assert len(calls) > 2 * EXAMPLES
