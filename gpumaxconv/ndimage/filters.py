"""For as long as SciPy has `scipy.ndimage.filters`, its names lead to ours."""

from gpumaxconv._adapters.scipy_names import fill_submodule

fill_submodule(globals())
