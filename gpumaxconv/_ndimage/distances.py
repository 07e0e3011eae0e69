"""SciPy's Euclidean distance transform."""

from typing import Any

import numpy as np

from gpumaxconv._core.arrays import is_dask, namespace, on_device
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.aliasing import may_share_storage
from gpumaxconv._morphology.arguments import (
    check_output,
    host_array,
    is_array,
    parse_axes,
    parse_dtype,
    per_axis,
)
from gpumaxconv._morphology.distances import Found, Job, transform
from gpumaxconv._morphology.run import deliver, take_image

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


def _check_wishes(job: Job, outs: Found) -> None:
    faults = []
    if not (job.wants_distances or job.wants_indices):
        faults.append("at least one of return_distances/return_indices must be True")
    if outs.distances is not None and not job.wants_distances:
        faults.append("return_distances must be True if distances is supplied")
    if outs.indices is not None and not job.wants_indices:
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


def _target(out: Any, image: Array) -> Array | None:
    """The output itself, if the kernels can work in it."""
    is_beside = isinstance(out, namespace(image).ndarray) and on_device(out) == on_device(image)
    if not is_beside or not out.flags.c_contiguous or may_share_storage(image, out):
        return None
    if on_device(out):
        return out if out.device.id == image.device.id else None
    return np.asarray(out) if out.dtype.isnative and out.flags.aligned else None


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
    job = Job(axes, _parse_sampling(sampling, len(axes)), bool(return_distances), bool(return_indices))
    outs = Found(*(out if is_array(out) else None for out in (distances, indices)))
    _check_wishes(job, outs)
    _check_out(outs.indices, "indices", (len(axes), *image.shape), "int32", image)
    _check_out(outs.distances, "distances", tuple(image.shape), "float64", image)
    if any(image.shape[axis] > _LONGEST_AXIS for axis in axes):
        raise ValueError(f"an axis is longer than {_LONGEST_AXIS}, which int32 cannot index; cut the input")

    wanted = job.wants_distances, job.wants_indices
    if is_dask(image):
        from gpumaxconv._adapters.dask_morphology import lazy_distances

        results = [result for result, own in zip(lazy_distances(job, image), wanted, strict=True) if own]
    else:
        results = []
        with destination.activate():
            targets = Found(*(_target(out, image) for out in outs))
            for values, own, out, target in zip(
                transform(job, image, targets), wanted, outs, targets, strict=True
            ):
                if own and out is None:
                    results.append(destination.give(values))
                elif own and values is not target:
                    deliver(values, destination, out)
    if len(results) == 1:
        return results[0]
    return tuple(results) or None
