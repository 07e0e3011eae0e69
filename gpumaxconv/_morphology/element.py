"""SciPy's arguments for a structuring element, checked. Errors have the types that SciPy's have."""

import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.shifts import Margin, Step
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.intake import take_in
from gpumaxconv._methods import chords
from gpumaxconv._morphology.boundary import MODES, make_margin


class Element(NamedTuple):
    """out[x] is the best, over the footprint's p, of the extended image at x + first + p, plus a weight."""

    greatest: bool
    span: Shape
    margins: tuple[Margin, ...]
    cval: float
    footprint: Array | None = None  # None for a box.
    weights: Array | None = None  # float64, or None if it is flat.

    @property
    def steps(self) -> tuple[Step, ...]:
        return (
            chords.box_steps(self.span) if self.footprint is None else chords.footprint_steps(self.footprint)
        )

    @property
    def holds_origin(self) -> bool:
        return self.footprint is None or bool(self.footprint[tuple(-margin.first for margin in self.margins)])


class Arguments(NamedTuple):
    size: Any
    footprint: Any
    structure: Any
    mode: Any
    cval: Any
    origin: Any
    axes: Any


def host_array(value: Any, name: str) -> Array:
    (array,), destination = take_in({name: value}, may_be_empty=True)
    with destination.activate():
        return to_host(array)


def _axes(axes: Any, rank: int) -> Shape:
    if axes is None:
        return tuple(range(rank))
    try:
        named = tuple(map(operator.index, axes if np.iterable(axes) else [axes]))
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


def _per_axis(value: Any, name: str, count: int) -> list[Any]:
    is_sequence = np.iterable(value) and not isinstance(value, str)
    values = list(value) if is_sequence else [value] * count
    if len(values) != count:
        raise RuntimeError(
            f"{name}: sequence argument must have length equal to input rank, or to len(axes); "
            f"it has {len(values)} entries, so give one value, or {count}"
        )
    return values


def _footprint_and_weights(given: Arguments, count: int) -> tuple[Array | None, Array | None]:
    footprint = (
        None if given.footprint is None else host_array(given.footprint, "footprint").astype(bool, copy=False)
    )
    weights = None if given.structure is None else host_array(given.structure, "structure").astype(np.float64)
    if footprint is None:
        footprint = None if weights is None else np.ones(weights.shape, bool)
    if footprint is None:
        return None, None
    if not footprint.any():
        raise ValueError("All-zero footprint is not supported; set at least one of its entries")
    if footprint.ndim != count:
        if weights is None and footprint.all():
            _per_axis(footprint.shape, "footprint.shape", count)
        raise RuntimeError(
            f"footprint.ndim ({footprint.ndim}) must match len(axes) ({count}); "
            "name the axes to filter with axes="
        )
    if weights is not None and weights.shape != footprint.shape:
        raise RuntimeError(
            f"structure has shape {weights.shape} and footprint has shape {footprint.shape}; make them equal"
        )
    if weights is not None and np.isnan(weights[footprint]).any():
        raise ValueError("structure holds NaN; leave those entries out with footprint=~np.isnan(structure)")
    return footprint, weights


def make_element(given: Arguments, shape: Shape, greatest: bool, reflected: bool = False) -> Element:
    """A dilation's element is `reflected` about its origin."""
    axes = _axes(given.axes, len(shape))
    footprint, weights = _footprint_and_weights(given, len(axes))
    sizes = (
        [int(size) for size in _per_axis(given.size, "size", len(axes))]
        if footprint is None
        else footprint.shape
    )
    origins = [operator.index(origin) for origin in _per_axis(given.origin, "origin", len(axes))]
    if reflected:
        origins = [-origin - (size % 2 == 0) for origin, size in zip(origins, sizes, strict=True)]
    is_box = weights is None and (footprint is None or footprint.all())
    if not is_box and not isinstance(given.mode, str) and isinstance(given.mode, Iterable):
        raise RuntimeError("A sequence of modes is not supported for non-separable footprints; pass one mode")
    modes = _per_axis(given.mode, "mode", len(axes))

    # Any other footprint's axes are the filtered ones in rising order, as are its origins if none is left.
    span_of = dict(zip(axes if is_box else sorted(axes), sizes, strict=True))
    origin_of = dict(zip(axes if is_box or len(axes) < len(shape) else sorted(axes), origins, strict=True))
    span, margins = tuple(max(span_of.get(axis, 1), 1) for axis in range(len(shape))), []
    for axis, (length, width) in enumerate(zip(shape, span, strict=True)):
        mode, origin = (
            (modes[axes.index(axis)], origin_of[axis])
            if axis in axes and (width > 1 or not is_box)
            else ("nearest", 0)
        )
        if not isinstance(mode, str) or mode not in MODES:
            raise RuntimeError(f"boundary mode not supported: {mode!r}; use one of {MODES}")
        if not 0 <= width // 2 + origin < width:
            raise ValueError(
                f"invalid origin along axis {axis}; use one from {-(width // 2)} to {(width - 1) // 2}"
            )
        margins.append(make_margin(max(length, 1), -(width // 2 + origin), width, mode))
    element = Element(
        greatest, span or (1,), tuple(margins) or (make_margin(1, 0, 1, "nearest"),), float(given.cval)
    )
    if is_box or footprint is None:
        return element
    footprint, weights = (
        x if x is None else (np.flip(x) if reflected else x).reshape(element.span)
        for x in (footprint, weights)
    )
    if weights is not None and weights[footprint].any():
        element = element._replace(weights=weights if greatest else -weights)
    return element._replace(footprint=footprint)
