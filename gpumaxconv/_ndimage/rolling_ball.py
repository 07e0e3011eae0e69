"""scikit-image's rolling ball: a grey erosion, with nothing beyond the edges."""

import math
from contextlib import nullcontext
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.config import config_context
from gpumaxconv._core.encoding import FLOAT32, FLOAT64
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._morphology.arguments import host_array
from gpumaxconv._morphology.arithmetic import converted, native_dtype
from gpumaxconv._morphology.element import Element
from gpumaxconv._morphology.evaluation import NaNAdvice
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.run import take_image
from gpumaxconv._morphology.windows import Image, anywhere, filtered
from gpumaxconv._ndimage.apply import apply

_NAN_ADVICE = NaNAdvice("image", "pass nansafe=True, or replace it with a number")


class _Rolling(Operation):
    def evaluate(self, image: Image, box: Box) -> Array:
        (element,), xp = self.elements, image.backend.xp
        background = filtered(image, element, box)
        if self.omits_nan:
            is_nan = element.boundary.patch(lambda part: xp.isnan(image.read(part)), box, False)
            if reduce("any", is_nan.values):
                xp.copyto(background, np.nan, where=anywhere(is_nan, element, None, image.backend))
        return background != 0 if self.dtype.kind == "b" else converted(background, self.dtype)


def _ball(radius: Any, shape: Shape) -> Array:
    """Its surface's height, and inf beside it, as far as it can meet an image of this shape."""
    if not isinstance(radius, Real) or not 0 <= float(radius) < math.inf:
        raise ValueError(f"radius must be a finite number, 0 or more; got {radius!r}")
    reaches = [min(math.ceil(float(radius)), max(length - 1, 0)) for length in shape]
    positions = np.indices([2 * reach + 1 for reach in reaches], sparse=True)
    squares = sum((x - float(reach)) ** 2 for x, reach in zip(positions, reaches, strict=True))
    heights = np.sqrt(np.maximum(np.float64(radius) ** 2 - squares, 0))
    return np.where(np.sqrt(squares) <= radius, heights, np.inf)


def _element(depths: Array, shape: Shape) -> Element:
    """Nothing lies beyond the edges, so the kernel is cropped to what can meet the image."""
    shape = tuple(max(length, 1) for length in shape)
    first = tuple(max(-(width // 2), 1 - length) for width, length in zip(depths.shape, shape, strict=True))
    axes = zip(depths.shape, first, shape, strict=True)
    depths = depths[tuple(slice(width // 2 + low, width // 2 + length) for width, low, length in axes)]
    footprint = depths < np.inf
    weights = np.where(footprint, depths, 0).astype(np.float64)
    return Element(
        False, shape, first, depths.shape, ("constant",) * len(shape), math.inf, footprint, weights
    )


def _depths(kernel: Array, rank: int, dtype: Any) -> Array:
    """How far the kernel's surface lies below its centre."""
    if kernel.ndim != rank or kernel.size == 0:
        raise ValueError(
            f"kernel has shape {kernel.shape}; give it the image's {rank} dimensions, none empty"
        )
    kernel = kernel.astype(dtype)
    centre = kernel[tuple(length // 2 for length in kernel.shape)]
    if np.isnan(kernel).any() or not np.isfinite(centre):
        raise ValueError("kernel holds NaN, or its centre is infinite; use heights, and inf beside the shape")
    return np.where(np.isinf(kernel), np.inf, centre - kernel).astype(dtype)


@isolated
def rolling_ball(
    image: Any,
    *,
    radius: float = 100,
    kernel: Any = None,
    nansafe: bool = False,
    workers: int | None = None,
    num_threads: int | None = None,
) -> Any:
    """Estimate an image's background by rolling a ball under it, as `skimage.restoration.rolling_ball` does.

    Parameters
    ----------
    image : array_like
        Of any rank: a list, or a NumPy, CuPy, PyTorch or Dask array.
    radius : float
        Of the ball, if there is no `kernel`.
    kernel : array_like, optional
        The heights of another shape, with inf beside it.
    nansafe : bool
        Give NaN wherever the kernel's box holds one. Otherwise NaN is a `ValueError`.
    workers : int, optional
        CPU threads. None, 0 and negative numbers leave the setting as it is.
    num_threads : int, optional
        scikit-image's older name for `workers`.

    Returns
    -------
    array
        The height of the ball's apex at each pixel, in the image's dtype.

    Examples
    --------
    >>> rolling_ball([1.0, 1.0, 9.0, 1.0, 1.0], radius=1)
    array([1., 1., 2., 1., 1.])
    """
    image, destination = take_image(
        image, "image", ".astype(float).filled(np.inf), which the ball never meets"
    )
    if image.ndim == 0:
        raise ValueError("image is a scalar; pass an array")
    floats = FLOAT32 if native_dtype(image.dtype) == FLOAT32 else FLOAT64
    heights = _ball(radius, image.shape) if kernel is None else host_array(kernel, "kernel")
    element = _element(_depths(heights, image.ndim, floats), image.shape)
    operation = _Rolling((element,), floats, image.dtype.newbyteorder("="), bool(nansafe))
    workers = num_threads if workers is None else workers
    is_default = workers is None or (isinstance(workers, Integral) and workers <= 0)
    with nullcontext() if is_default else config_context(workers=workers):
        return apply(operation, [image], destination, None, _NAN_ADVICE)
