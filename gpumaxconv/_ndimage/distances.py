"""SciPy's Euclidean distance transform."""

import itertools
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import is_dask
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.destination import Destination
from gpumaxconv._morphology.arguments import (
    check_output,
    host_array,
    is_array,
    parse_axes,
    parse_dtype,
    per_axis,
)
from gpumaxconv._morphology.distances import Distances, Request
from gpumaxconv._morphology.run import run_into, take_image

_MOST_ANISOTROPY = 1e100  # Beyond it, the square of the finest spacing could underflow.
_LONGEST_AXIS = np.iinfo(np.int32).max


def _parse_sampling(sampling: Any, count: int) -> tuple[float, ...]:
    if sampling is None:
        return (1.0,) * count
    is_array_like = hasattr(sampling, "shape") and not isinstance(sampling, np.generic)
    given = per_axis(
        host_array(sampling, "sampling").tolist() if is_array_like else sampling, "sampling", count
    )
    spacings = tuple(abs(float(spacing)) for spacing in given)
    if not all(0 < spacing < np.inf and max(spacings) / spacing <= _MOST_ANISOTROPY for spacing in spacings):
        raise ValueError(
            f"sampling is {given}; give finite spacings that are not 0, within a factor of "
            f"{_MOST_ANISOTROPY:g} of each other, and leave an axis out with axes="
        )
    return spacings


def _check_wishes(request: Request, distances: Any, indices: Any) -> None:
    faults = []
    if not (request.wants_distances or request.wants_indices):
        faults.append("at least one of return_distances/return_indices must be True")
    if distances is not None and not request.wants_distances:
        faults.append("return_distances must be True if distances is supplied")
    if indices is not None and not request.wants_indices:
        faults.append("return_indices must be True if indices is supplied")
    if faults:
        raise RuntimeError(", ".join(faults))


def _check_out(out: Any, name: str, shape: Shape, dtype: str, image: Array) -> None:
    if out is None:
        return
    if tuple(out.shape) != shape:
        raise RuntimeError(
            f"{name} array has wrong shape: it is {tuple(out.shape)}; give it the shape {shape}"
        )
    check_output(out, shape, image, name)
    if parse_dtype(out.dtype) != dtype:
        raise RuntimeError(f"{name} array must be {dtype}; it is {out.dtype}")


def _transform(request: Request, image: Array, destination: Destination, outs: list[Any]) -> list[Any]:
    if image.size:
        return run_into(Distances(request, image), destination, outs)
    return [
        destination.give(np.empty((*output.planes, *image.shape), output.dtype)) for output in request.outputs
    ]


@isolated
def distance_transform_edt(
    input: Any,
    sampling: Any = None,
    return_distances: bool = True,
    return_indices: bool = False,
    distances: Any = None,
    indices: Any = None,
    *,
    axes: Any = None,
) -> Any:
    """Each entry's Euclidean distance to the nearest zero, in linear time.

    The arguments mean what they do in `scipy.ndimage.distance_transform_edt`. An item with no zero has
    distances of inf, and indices of -1.

    Parameters
    ----------
    input : array_like
        A list, or a NumPy, CuPy, PyTorch or Dask array. Dask's must have one chunk along each of `axes`.
    sampling : float or sequence of float, optional
        The spacing along each of `axes`; 1 by default.
    return_distances, return_indices : bool
        Which results are wanted. With both, they come as a tuple.
    distances, indices : array, optional
        Where those go, in place of being returned: float64, and int32 of shape ``(len(axes), *input.shape)``.
    axes : int or sequence of int, optional
        The axes along which to measure; all by default. The others are batch axes.

    Examples
    --------
    >>> distance_transform_edt([1, 1, 0, 1], sampling=0.5)
    array([1. , 0.5, 0. , 0.5])
    """
    if type(input) is np.ndarray and (input.dtype.kind not in "biuf" or input.itemsize > 8):
        input = input.astype(bool)  # SciPy asks only whether an entry is true.
    image, destination = take_image(input, "input", ".filled(1)")
    image = image if image.ndim else image.reshape(1)
    axes = parse_axes(axes, image.ndim)
    request = Request(
        axes, _parse_sampling(sampling, len(axes)), bool(return_distances), bool(return_indices)
    )
    distances, indices = (out if is_array(out) else None for out in (distances, indices))
    _check_wishes(request, distances, indices)
    _check_out(indices, "indices", (len(axes), *image.shape), "int32", image)
    _check_out(distances, "distances", tuple(image.shape), "float64", image)
    if any(image.shape[axis] > _LONGEST_AXIS for axis in axes):
        raise ValueError(f"an axis is longer than {_LONGEST_AXIS}, which int32 cannot index; cut the input")

    outs = list(itertools.compress((distances, indices), (request.wants_distances, request.wants_indices)))
    if is_dask(image):
        from gpumaxconv._adapters.dask_morphology import lazy_distances

        found = lazy_distances(request, image)
    else:
        with destination.activate():
            found = _transform(request, image, destination, outs)
    results = [values for values, out in zip(found, outs, strict=True) if out is None]
    if len(results) == 1:
        return results[0]
    return tuple(results) or None
