"""Binary morphology against SciPy's."""

import dask.array
import numpy as np
import pytest
from scipy import ndimage as theirs

import gpumaxconv as gmc
from gpumaxconv import ndimage as ours
from gpumaxconv._morphology import iteration
from tests.conftest import EXAMPLES, assert_identical, shrunk
from tests.morphology.test_ndimage import SCIPY_HAS_AXES

STEPPED = "binary_dilation", "binary_erosion", "binary_opening", "binary_closing"


def blobs(rng, shape, sigma=2.0):
    return theirs.gaussian_filter(rng.normal(size=shape), sigma) > 0


def _origins(rng, shape):
    return [int(rng.integers(-(n // 2), (n - 1) // 2 + 1)) for n in shape]


def random_case(rng):
    rank = int(rng.integers(1, 5))
    shape = rng.integers(1, [200, 40, 14, 7][rank - 1], rank)
    image = (blobs(rng, shape) ^ (rng.random(shape) < 0.02)).astype(rng.choice(list("?Bhfd")))
    if image.dtype.kind == "f":
        image[image > 0] = rng.choice([np.nan, np.inf, -2.5])
    axes = tuple(sorted(rng.permutation(rank)[: rng.integers(1, rank + 1)].tolist()))
    structure = rng.random(rng.integers(1, 6, len(axes))) < rng.choice(
        [0, 0.4, 0.8, 1], p=[0.1, 0.3, 0.4, 0.2]
    )
    origin = _origins(rng, structure.shape)
    if rng.random() < 0.2:
        return "binary_hit_or_miss", image, {"structure1": structure, "origin1": origin, "axes": axes}
    iterations = int(rng.choice([1, 1, 2, 7, 40, 0]))
    if iterations == 0 or rng.random() < 0.5:
        structure[tuple(np.add(structure.shape, 2 * np.array(origin)) // 2)] = True
    options = {"structure": structure, "origin": origin, "iterations": iterations, "axes": axes}
    options["border_value"] = int(rng.integers(2))
    if rng.random() < 0.5:
        options["mask"] = blobs(rng, shape, 1.0) | (rng.random(shape) < 0.5)
    return str(rng.choice(STEPPED)), image, options


def _without_axes(options, rank):
    """The same call, for a SciPy whose binary functions have no `axes`."""
    options = dict(options)
    axes = options.pop("axes")
    others = [axis for axis in range(rank) if axis not in axes]
    suffix = "1" if "structure1" in options else ""
    structure = options.get("structure" + suffix, theirs.generate_binary_structure(len(axes), 1))
    origin = np.zeros(rank, int)
    origin[list(axes)] = options.get("origin" + suffix, 0)
    return options | {
        "structure" + suffix: np.expand_dims(structure, others),
        "origin" + suffix: origin.tolist(),
    }


def expected(name, image, options):
    """SciPy's quicker way reads outside an image that is narrower than the structure."""
    if "axes" in options and not SCIPY_HAS_AXES:
        options = _without_axes(options, image.ndim)
    force = {} if name == "binary_hit_or_miss" else {"brute_force": True}
    return getattr(theirs, name)(image, **options, **force)


def check_cases(seed, count):
    for number in range(count):
        name, image, options = random_case(np.random.default_rng([seed, number]))
        assert_identical(getattr(ours, name)(image, **options), expected(name, image, options))


@pytest.fixture
def eager_fronts(monkeypatch):
    monkeypatch.setattr(iteration, "BURST", 1)
    monkeypatch.setattr(iteration, "_VISITS_AT_ONCE", 50)
    monkeypatch.setattr(iteration, "_repays_front", lambda *_: True)


def test_equals_scipy(backend):
    with shrunk():
        check_cases(0, EXAMPLES)


def test_fronts_equal_scipy(backend, eager_fronts):
    check_cases(1, 2 * EXAMPLES)


def test_the_plain_kernels_equal_scipy(plain, eager_fronts):
    check_cases(2, EXAMPLES)


def test_a_long_way_through_a_maze_takes_few_filters(backend, monkeypatch):
    maze = np.zeros((61, 200), bool)
    maze[::2], maze[1::4, -1], maze[3::4, 0] = True, True, True
    seed, steps, step = np.zeros_like(maze), [], iteration.step
    seed[0, 0] = True
    monkeypatch.setattr(iteration, "step", lambda *arguments: steps.append(1) or step(*arguments))
    assert_identical(ours.binary_dilation(seed, iterations=-1, mask=maze), maze)
    assert len(steps) == (1 if backend.name == "numpy" else iteration.BURST)  # A CPU floods at once.
    assert ours.binary_dilation(seed, iterations=777, mask=maze).sum() == 778


@pytest.mark.parametrize("shape", [(700,), (9, 63), (9, 64), (40, 300), (7, 8, 129)])
@pytest.mark.parametrize("density", [0, 0.3, 0.6, 0.99, 1])
def test_floods_across_words_equal_scipy(backend, shape, density, rng, monkeypatch):
    monkeypatch.setattr(iteration, "_VISITS_AT_ONCE", 200)
    mask, seeds = rng.random(shape) < density, rng.random(shape) < 0.003
    structure = rng.random((3,) * (len(shape) - 1) + (131,)) < 0.01
    structure[(1,) * (len(shape) - 1)][64:67] = True
    for given in None, structure:
        found = ours.binary_propagation(backend.put(seeds), given, backend.put(mask))
        # SciPy's own front corrupts memory under a structure that is longer than the image.
        assert_identical(backend.get(found), theirs.binary_dilation(seeds, given, 0, mask, brute_force=True))


def test_blocks_and_chunks_change_nothing(rng):
    image, mask = blobs(rng, (300, 400), 4), rng.random((300, 400)) < 0.9
    for name in STEPPED:
        options = {"iterations": 11, "mask": mask, "border_value": 1}
        wanted = expected(name, image, options)
        with gmc.config_context(max_memory=600_000):
            assert_identical(getattr(ours, name)(image, **options), wanted)
        for lazy_mask in mask, dask.array.from_array(mask, 77):
            lazy = getattr(ours, name)(
                dask.array.from_array(image, (64, 99)), **{**options, "mask": lazy_mask}
            )
            assert_identical(lazy.compute(), wanted)
    lazy = ours.binary_hit_or_miss(dask.array.from_array(image, 50), np.tri(3))
    assert_identical(lazy.compute(), theirs.binary_hit_or_miss(image, np.tri(3)))


def test_unbounded_repeats_need_whole_axes(rng):
    image, mask = rng.random((3, 200, 200)) < 0.01, blobs(rng, (3, 200, 200))
    options = {"iterations": 0, "mask": mask, "axes": (1, 2)}
    with pytest.raises(ValueError, match=r"rechunk\(\{1: -1\}\)"):
        ours.binary_dilation(dask.array.from_array(image, (1, 100, 200)), **options)
    lazy = ours.binary_dilation(dask.array.from_array(image, (1, 200, 200)), **options)
    assert_identical(lazy.compute(), expected("binary_dilation", image, options))
    with gmc.config_context(max_memory=100_000), pytest.raises(MemoryError, match="max_memory"):
        ours.binary_dilation(image, **options)


def test_the_output_may_be_the_input_or_the_mask(rng):
    image, mask = blobs(rng, (300, 400)), blobs(rng, (300, 400))
    wanted = theirs.binary_dilation(image, iterations=3, mask=mask)
    for side in 0, 1:
        arrays = image.copy(), mask.copy()
        with gmc.config_context(max_memory=200_000):
            ours.binary_dilation(arrays[0], iterations=3, mask=arrays[1], output=arrays[side])
        assert_identical(arrays[side], wanted)


def test_a_cycle_is_an_error():
    with pytest.raises(ValueError, match="never stops changing"):
        ours.binary_dilation([0, 0, 1, 0, 0], [1, 0, 1], iterations=0)


def test_a_changed_structure_is_not_mistaken_for_the_last(rng):
    image, structure = blobs(rng, (20, 20)), np.ones((3, 3), bool)
    for position in np.ndindex(3, 3):
        structure[position] = False
        assert_identical(ours.binary_erosion(image, structure), theirs.binary_erosion(image, structure))


@pytest.mark.parametrize("name", STEPPED)
def test_empty_and_scalar_input(name):
    for image in np.zeros((0, 3)), np.array(2.0):
        for mask in None, image:
            assert_identical(getattr(ours, name)(image, mask=mask), getattr(theirs, name)(image, mask=mask))
