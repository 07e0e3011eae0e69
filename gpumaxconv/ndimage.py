"""Grey morphology with SciPy's signatures: change the import, and nothing else.

Results equal SciPy's, with two exceptions. An integer result that would wrap raises `OverflowError`. NaN
raises `ValueError`, unless ``nan_policy="omit"`` leaves it out.
"""

from gpumaxconv._morphology.functions import (
    black_tophat,
    grey_closing,
    grey_dilation,
    grey_erosion,
    grey_opening,
    maximum_filter,
    minimum_filter,
    morphological_gradient,
    morphological_laplace,
    white_tophat,
)
from gpumaxconv._morphology.rolling_ball import rolling_ball

__all__ = [
    "black_tophat",
    "grey_closing",
    "grey_dilation",
    "grey_erosion",
    "grey_opening",
    "maximum_filter",
    "minimum_filter",
    "morphological_gradient",
    "morphological_laplace",
    "rolling_ball",
    "white_tophat",
]
