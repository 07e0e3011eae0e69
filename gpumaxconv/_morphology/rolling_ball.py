"""scikit-image's rolling ball: a grey erosion, with nothing beyond the edges."""

import math
from contextlib import nullcontext
from numbers import Real
from typing import Any

import numpy as np

from gpumaxconv._backends.shifts import window_sources
from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.config import config_context
from gpumaxconv._core.types import Array, Box
from gpumaxconv._morphology.arithmetic import converted
from gpumaxconv._morphology.boundary import extended, make_margin
from gpumaxconv._morphology.element import Element, host_array
from gpumaxconv._morphology.operations import Image, Operation
from gpumaxconv._morphology.run import apply, take_image
from gpumaxconv._morphology.windows import anywhere, weighted


def _ball(radius: Any, rank: int) -> Array:
    """Its surface's height, and inf beside it."""
    if not isinstance(radius, Real) or not 0 <= float(radius) < math.inf:
        raise ValueError(f"radius must be a finite number, 0 or more; got {radius!r}")
    reach = math.ceil(float(radius))
    squares = sum((x - float(reach)) ** 2 for x in np.indices((2 * reach + 1,) * rank, sparse=True))
    return np.where(np.sqrt(squares) <= radius, np.sqrt(np.maximum(float(radius) ** 2 - squares, 0)), np.inf)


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


def rolling_ball(
    image: Any, *, radius: float = 100, kernel: Any = None, nansafe: bool = False, workers: int | None = None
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
        CPU threads.

    Returns
    -------
    array
        The height of the ball's apex at each pixel, in the image's dtype.

    Examples
    --------
    >>> rolling_ball([1.0, 1.0, 9.0, 1.0, 1.0], radius=1)
    array([1., 1., 2., 1., 1.])
    """
    image, destination = take_image(image, "image")
    if image.ndim == 0:
        raise ValueError("image is a scalar; pass an array")
    floats = np.dtype("float32" if image.dtype.kind == "f" and image.dtype.itemsize <= 4 else "float64")
    depths = _depths(
        _ball(radius, image.ndim) if kernel is None else host_array(kernel, "kernel"), image.ndim, floats
    )
    axes = zip(image.shape, depths.shape, strict=True)
    margins = tuple(make_margin(max(length, 1), -(width // 2), width, "constant") for length, width in axes)
    element = Element(False, depths.shape, margins, math.inf, depths < np.inf, depths)

    def evaluate(source: Image, box: Box, dtype: np.dtype[Any]) -> Array:
        xp, spoilt = source.backend.xp, None
        sources = window_sources(margins, box, depths.shape, source.shape)
        block = extended(
            lambda part: source.read(part).astype(floats, copy=False), sources, floats.type(np.inf), xp
        )
        if nansafe and reduce("any", is_nan := xp.isnan(block)):
            spoilt = anywhere(is_nan, element._replace(footprint=None), source.backend)
            xp.copyto(block, np.inf, where=is_nan)
        background = weighted(block, element, depths < np.inf, depths, source.backend)
        if spoilt is not None:
            xp.copyto(background, np.nan, where=spoilt)
        return background != 0 if dtype.kind == "b" else converted(background, dtype)

    with nullcontext() if workers is None else config_context(workers=workers):
        mend = "image", "pass nansafe=True, or replace it with a number"
        return apply(
            Operation((element,), evaluate),
            image,
            destination,
            image.dtype.newbyteorder("="),
            None,
            False,
            mend,
        )
