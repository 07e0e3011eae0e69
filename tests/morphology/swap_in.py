"""A pytest plugin that puts our functions in the place of SciPy's public ones."""

import scipy.ndimage
from scipy._lib import _array_api

from gpumaxconv import ndimage
from gpumaxconv._adapters.scipy_names import PassedThrough

for name in set(ndimage.__all__) - {"rolling_ball"}:
    if isinstance(getattr(ndimage, name), PassedThrough):
        continue
    # The tests look each function up here, to learn which array libraries it supports.
    table = getattr(_array_api, "xp_capabilities_table", {})
    table[getattr(ndimage, name)] = table.get(getattr(scipy.ndimage, name))
    setattr(scipy.ndimage, name, getattr(ndimage, name))
