"""A pytest plugin that puts our functions in the place of SciPy's public ones."""

import scipy.ndimage

from gpumaxconv import ndimage

for name in set(ndimage.__all__) - {"rolling_ball"}:
    setattr(scipy.ndimage, name, getattr(ndimage, name))
