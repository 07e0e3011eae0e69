"""Small windows on floats as a single operation, on a back end that has one. See tables/taps.py."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import ShiftKernels
from gpumaxconv._backends.tables.shifts import FlatFilter, Step
from gpumaxconv._backends.tables.taps import LARGEST_WEIGHT, Window
from gpumaxconv._core.encoding import FLOAT32, FLOAT64
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._morphology.boundary import Patch
from gpumaxconv._morphology.element import Element


def is_fused(element: Element, shape: Shape, dtype: np.dtype[Any], backend: ShiftKernels) -> bool:
    taps = math.prod(element.span) if element.footprint is None else int(np.count_nonzero(element.footprint))
    if dtype not in (FLOAT32, FLOAT64) or not taps or not backend.takes_window(shape, element.span, taps + 1):
        return False
    weights = [] if element.weights is None else element.weights[element.footprint].tolist()
    if element.unrounded is not None:
        weights.append(math.inf if element.unrounded.is_widened else element.unrounded.weight)
    return all(abs(weight) <= LARGEST_WEIGHT for weight in weights)


def filter_fused(
    patch: Patch, element: Element, wanted: int, backend: ShiftKernels, place_strides: Shape = ()
) -> tuple[Array, Any]:
    """As `filter_window` gives it."""
    footprint = np.ones(element.span, bool) if element.footprint is None else element.footprint
    # Winning taps are counted from the window's far end.
    shifts = np.argwhere(footprint)[::-1]
    weights = np.zeros(len(shifts)) if element.weights is None else element.weights[footprint][::-1]
    if unrounded := element.unrounded:
        shifts, weights = np.vstack([shifts, unrounded.position]), np.append(weights, unrounded.weight)
    shapes = patch.values.shape, patch.out_shape
    job = FlatFilter(*shapes, (Step(True, shifts),), element.span, patch.margins, element.greatest, False)
    window = Window(job, wanted, weights.astype(np.float64), int(unrounded is not None), place_strides)
    return backend.filter_window(window, backend.xp.ascontiguousarray(patch.values), patch.fill)
