"""SciPy's arguments, checked. Errors have the types that SciPy's have."""

import operator
from collections.abc import Iterable, Sequence
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.arrays import is_dask, is_instance, to_host
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.conversion import EXACT_INTEGERS
from gpumaxconv._engine.intake import take_in
from gpumaxconv._morphology.boundary import MODES
from gpumaxconv._morphology.element import Element


class Arguments(NamedTuple):
    size: Any
    footprint: Any
    structure: Any
    mode: Any
    cval: Any
    origin: Any
    axes: Any
    leading: int = 0  # Batch axes in front, which `axes` does not count.


def as_real(value: Any) -> Any:
    """Fractions, decimals and long doubles as float64. Anything else is left for `take_in` to judge."""
    is_array = type(value) is np.ndarray
    if is_array and value.dtype != object:
        return value.astype(np.float64) if value.dtype == np.longdouble else value
    if not is_array and not isinstance(value, list | tuple | Number):
        return value
    entries = value.ravel().tolist() if is_array else _leaves(value)
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in entries)
    if is_complex or not all(isinstance(entry, Number | np.bool_) for entry in entries):
        return value
    if any(np.asarray(entry).dtype.char in "Og" and not isinstance(entry, int) for entry in entries):
        return np.asarray(value, np.float64)
    return value.tolist() if is_array else value


def _leaves(value: Any) -> list[Any]:
    return [leaf for part in value for leaf in _leaves(part)] if isinstance(value, list | tuple) else [value]


def host_array(value: Any, name: str) -> Array:
    """As SciPy, it also takes numbers that NumPy holds only as objects or as long doubles."""
    mend = f"pass {name}.filled(0), and leave entries out by a footprint"
    (array,), destination = take_in({name: as_real(value)}, may_be_empty=True, masked_mends={name: mend})
    with destination.activate():
        return to_host(array)


def _is_sequence(value: Any) -> bool:
    """The usual types come first, since PyTorch's compiler cannot trace `np.iterable`."""
    if isinstance(value, (tuple, list)):
        return True
    return not isinstance(value, (int, str)) and np.iterable(value)


def parse_axes(axes: Any, rank: int) -> Shape:
    if axes is None:
        return tuple(range(rank))
    try:
        named = tuple([operator.index(axis) for axis in (axes if _is_sequence(axes) else [axes])])
    except TypeError:
        raise TypeError(
            "axes must be None, an integer or a sequence of integers; "
            f"{axes!r} cannot be interpreted as an integer"
        ) from None
    for axis in named:
        if not -rank <= axis < rank:
            raise np.exceptions.AxisError(f"axis {axis} is out of range; use axes from {-rank} to {rank - 1}")
    if len({axis % rank for axis in named}) < len(named):
        raise ValueError(f"axes must be unique; got {named}, so list each once")
    return tuple(axis % rank for axis in named)


def per_axis(value: Any, name: str, count: int) -> list[Any]:
    values = list(value) if _is_sequence(value) else [value] * count
    if len(values) != count:
        raise RuntimeError(
            f"{name}: sequence argument must have length equal to input rank, or to len(axes); "
            f"it has {len(values)} entries, so give one value, or {count}"
        )
    return values


def _is_decomposed(footprint: Any) -> bool:
    """scikit-image writes a decomposed footprint as pairs of an array and a count."""
    if not isinstance(footprint, tuple | list) or not footprint:
        return False
    first = footprint[0]
    is_pair = isinstance(first, tuple | list) and len(first) == 2
    return is_pair and getattr(first[0], "ndim", 0) > 0 and isinstance(first[1], Integral)


def take_footprint(value: Any, name: str) -> Array:
    """A copy, since `output` may be the same array."""
    if _is_decomposed(value):
        raise ValueError(
            f"{name} is a decomposed sequence; pass the plain footprint (decomposition=None), "
            "which is as fast here"
        )
    return host_array(value, name).astype(bool)


def _take_weights(value: Any) -> Array:
    weights = host_array(value, "structure")
    floats = weights.astype(np.float64)
    is_rounded = weights.dtype.kind in "iu" and (abs(floats) >= EXACT_INTEGERS).any()
    return weights.astype(object) if is_rounded else floats


def _footprint_and_weights(given: Arguments, count: int) -> tuple[Array | None, Array | None]:
    weights = None if given.structure is None else _take_weights(given.structure)
    if given.footprint is not None:
        footprint = take_footprint(given.footprint, "footprint")
    elif weights is not None:
        footprint = np.ones(weights.shape, bool)
    else:
        return None, None
    if not footprint.any():
        raise ValueError("All-zero footprint is not supported; set at least one of its entries")
    if footprint.ndim != count:
        if weights is None and footprint.all():
            per_axis(footprint.shape, "footprint.shape", count)
        raise RuntimeError(
            f"footprint.ndim ({footprint.ndim}) must match len(axes) ({count}); "
            "name the axes to filter with axes="
        )
    if weights is None:
        return footprint, None
    if weights.shape != footprint.shape:
        raise RuntimeError(
            f"structure has shape {weights.shape} and footprint has shape {footprint.shape}; make them equal"
        )
    weights = np.where(footprint, weights, 0)
    if (weights != weights).any():
        raise ValueError("structure holds NaN; leave those entries out with footprint=~np.isnan(structure)")
    return footprint, weights


def parse_mode(mode: Any) -> str:
    if not isinstance(mode, str) or mode not in MODES:
        raise RuntimeError(f"boundary mode not supported: {mode!r}; use one of {tuple(MODES)}")
    return MODES[mode]


def window_start(width: int, origin: int, axis: int) -> int:
    if not 0 <= width // 2 + origin < width:
        raise ValueError(
            f"invalid origin along axis {axis}; use one from {-(width // 2)} to {(width - 1) // 2}"
        )
    return -(width // 2 + origin)


def reflected_origin(origin: int, width: int) -> int:
    return -origin if width % 2 else -origin - 1


def parse_origins(origin: Any, count: int) -> list[int]:
    given = per_axis(origin, "origin", count)
    if not all(hasattr(shift, "__index__") for shift in given):
        raise TypeError(f"origin must be an integer, or one for each axis; got {origin!r}")
    return [int(shift) for shift in given]


def window_starts(
    widths: Sequence[int], origins: list[int], axes: Shape, rank: int, reflected: bool, is_box: bool = False
) -> dict[int, int]:
    """By axis. SciPy takes the axes of any footprint but a box in rising order, and ignores a box's axes of
    width 1. It takes the origins in rising order too, if every axis is filtered.
    """
    if reflected:
        origins = [reflected_origin(origin, width) for origin, width in zip(origins, widths, strict=True)]
    width_order = axes if is_box else sorted(axes)
    origin_of = dict(zip(width_order if len(axes) == rank else axes, origins, strict=True))
    placed = zip(width_order, widths, strict=True)
    return {
        axis: window_start(width, origin_of[axis], axis) for axis, width in placed if width > 1 or not is_box
    }


def make_element(given: Arguments, shape: Shape, greatest: bool, reflected: bool = False) -> Element:
    """A dilation's element is `reflected` about its origin."""
    rank = len(shape) - given.leading
    axes = tuple(axis + given.leading for axis in parse_axes(given.axes, rank))
    footprint, weights = _footprint_and_weights(given, len(axes))
    sizes = list(map(int, per_axis(given.size, "size", len(axes)))) if footprint is None else footprint.shape
    origins = parse_origins(given.origin, len(axes))
    is_box = weights is None and (footprint is None or footprint.all())
    if not is_box and not isinstance(given.mode, str) and isinstance(given.mode, Iterable):
        raise RuntimeError("A sequence of modes is not supported for non-separable footprints; pass one mode")
    mode_of = dict(zip(axes, per_axis(given.mode, "mode", len(axes)), strict=True))

    size_of = dict(zip(axes if is_box else sorted(axes), sizes, strict=True))
    starts = window_starts(sizes, origins, axes, rank, reflected, is_box)
    shape = tuple(max(length, 1) for length in shape) or (1,)
    span, first, modes = [1] * len(shape), [0] * len(shape), ["nearest"] * len(shape)
    for axis in axes:
        if size_of[axis] > 1 or not is_box:
            span[axis] = size_of[axis]
            modes[axis] = parse_mode(mode_of[axis])
            first[axis] = starts[axis]

    def placed(array: Array) -> Array:
        return (np.flip(array) if reflected else array).reshape(span)

    if weights is not None:
        weights = placed(weights if greatest else -weights) if weights.any() else None
    footprint = None if is_box else placed(footprint)
    cval = int(given.cval) if isinstance(given.cval, Integral) else float(given.cval)
    return Element(greatest, shape, tuple(first), tuple(span), tuple(modes), cval, footprint, weights)


def parse_dtype(dtype: Any) -> np.dtype[Any]:
    """NumPy's or PyTorch's."""
    if is_instance(dtype, "torch", "dtype"):
        dtype = str(dtype).removeprefix("torch.").replace("bfloat16", "float32")
    parsed: np.dtype[Any] = np.dtype(dtype)
    if parsed.kind not in "biuf" or parsed.itemsize > 8:
        raise RuntimeError(f"output type {parsed} not supported; use real numbers of at most 64 bits")
    return parsed if parsed.isnative else parsed.newbyteorder("=")


def is_array(output: Any) -> bool:
    """Or else it is a dtype, or None."""
    return not isinstance(output, (type, np.dtype)) and hasattr(output, "shape")  # As PyTorch can trace it.


def check_output(output: Any, shape: Shape, image: Array, name: str = "output") -> None:
    if is_dask(image) or is_dask(output):
        raise TypeError(
            f"a Dask result is lazy, so it cannot be written to {name}; pass a dtype, or use dask.array.store"
        )
    if tuple(output.shape) != tuple(shape):
        raise RuntimeError(
            f"{name} shape not correct: it is {tuple(output.shape)}; give it the shape {shape}"
        )
    if isinstance(output, np.ndarray) and not output.flags.writeable:
        raise ValueError(f"{name} is read-only; pass a writable array, or a dtype")
    if not hasattr(output, "dtype") or not hasattr(output, "__setitem__"):
        raise TypeError(
            f"{name} is a {type(output).__name__}; pass an array, and assign that to it afterwards"
        )


def parse_output(output: Any, image: Array, default: Any) -> tuple[np.dtype[Any], Any]:
    """The result's dtype, and the array to write it to, if there is one."""
    if not is_array(output):
        return parse_dtype(default if output is None else output), None
    check_output(output, image.shape, image)
    return parse_dtype(output.dtype), output
