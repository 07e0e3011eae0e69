"""Every name of `scipy.ndimage` is here, and calls that are small or repeated stay cheap."""

import inspect
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage as theirs

from gpumaxconv import ndimage as ours
from tests.api.test_processes import python
from tests.conftest import assert_identical


def test_every_name_is_there_with_scipys_arguments():
    imported = {}
    exec("from gpumaxconv.ndimage import *", imported)
    # SciPy 1.14 also lists its deprecated submodules.
    for name in (name for name in theirs.__all__ if callable(getattr(theirs, name))):
        assert name in dir(ours)
        wanted = list(inspect.signature(getattr(theirs, name)).parameters)
        assert list(inspect.signature(imported[name]).parameters)[: len(wanted)] == wanted
    assert ours.label.__doc__ == theirs.label.__doc__
    assert pickle.loads(pickle.dumps(ours.label))([1, 0, 1])[1] == 2
    with pytest.raises(AttributeError, match="gaussian_blur"):
        _ = ours.gaussian_blur


def test_a_cupy_array_goes_to_cupyx(emulated, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupyx.scipy.ndimage", SimpleNamespace(label=lambda input: input.shape))
    assert ours.label(input=emulated.asarray(np.eye(3))) == (3, 3)
    with pytest.raises(NotImplementedError, match=r"array\.get\(\)"):
        ours.watershed_ift(emulated.asarray(np.eye(3)), None)


@pytest.mark.parametrize("name", ["maximum_filter1d", "minimum_filter1d"])
def test_filters_along_one_axis(backend, name, rng):
    image = rng.integers(0, 99, (9, 30, 4))
    for axis, size, mode in (0, 1, "wrap"), (1, 8, "mirror"), (-1, 9, "constant"), (-3, 4, "reflect"):
        options = {"axis": axis, "mode": mode, "cval": 50, "origin": (size - 1) // 2}
        assert_identical(
            getattr(ours, name)(image, size, **options), getattr(theirs, name)(image, size, **options)
        )


def test_a_loop_of_small_calls_moves_on_to_the_compiled_kernels():
    code = """
        import sys, numpy as np
        from gpumaxconv import ndimage
        image, calls = np.eye(32), 0
        while "llvmlite" not in sys.modules and calls < 100_000:
            ndimage.binary_dilation(image), ndimage.maximum_filter(image, 3)
            calls += 1
        print(10 < calls < 100_000)
    """
    assert python(code).stdout == "True\n"
