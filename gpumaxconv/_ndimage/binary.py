"""SciPy's binary morphology."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpumaxconv._adapters.scipy_names import PassedThrough
from gpumaxconv._core.arrays import is_dask, is_instance
from gpumaxconv._core.isolation import isolated, untraced
from gpumaxconv._core.types import Array
from gpumaxconv._engine.destination import Destination
from gpumaxconv._morphology.arguments import is_array, parse_output
from gpumaxconv._morphology.binary import Arguments, make_hit_or_miss, make_hole_filling, make_operation
from gpumaxconv._morphology.grey import NAN_ADVICE
from gpumaxconv._morphology.iteration import UNTIL_STABLE
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.remembered import remembered
from gpumaxconv._morphology.run import take_image, take_images
from gpumaxconv._morphology.small import filter_small, is_small
from gpumaxconv._ndimage.apply import apply

F = TypeVar("F", bound=Callable[..., Any])
_DILATION, _EROSION = True, False

_DETAILS = """

    The arguments mean what they do in `scipy.ndimage.{name}`.

    Parameters
    ----------
    input : array_like
        A list, or a NumPy, CuPy, PyTorch or Dask array. Whatever is not zero is true.
    structure : array_like of bool, optional
        The neighbours that take part; by default a cross.
    iterations : int
        How often each step is repeated. Below 1, until nothing changes.
    mask : array_like of bool, optional
        Only its true entries may change.
    output : array, optional
        Where the result goes, which may be `input`.
    border_value : bool
        The value beyond the edges.
    origin : int or sequence of int
        Moves the structure off its centre.
    brute_force : bool
        It changes no result, and is ignored.
    axes : int or sequence of int, optional
        The axes to filter; all by default.

    Examples
    --------
    >>> {name}([0, 1, 1, 1, 0, 1, 0, 0]).astype(int)
    array({example})
    """


def _documented(example: str) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        function.__doc__ = (function.__doc__ or "") + _DETAILS.format(name=function.__name__, example=example)
        return function

    return decorate


def _finish(operation: Operation, inputs: list[Array], destination: Destination, output: Any) -> Any:
    """SciPy heeds an array as output, but not a dtype."""
    lazy_first = max(inputs, key=is_dask)
    out = parse_output(output, lazy_first, bool)[1] if is_array(output) else None
    return apply(operation, inputs, destination, out, NAN_ADVICE)


@isolated
def _run_on_arrays(dilates: tuple[bool, ...], value: Any, given: Arguments, mask: Any, output: Any) -> Any:
    named = {"input": value} if mask is None else {"input": value, "mask": mask}
    inputs, destination = take_images(named, ".filled(0)")
    shape, mask_shape = tuple(inputs[0].shape), tuple(inputs[-1].shape)
    operation = remembered(make_operation, dilates, given, shape, mask is not None)
    if mask_shape != shape:
        raise RuntimeError(f"mask and input must have equal sizes; they are {mask_shape} and {shape}")
    return _finish(operation, inputs, destination, output)


@untraced
def _run(dilates: tuple[bool, ...], value: Any, given: Arguments, mask: Any, output: Any) -> Any:
    if mask is None and output is None and is_small(value):
        operation = remembered(make_operation, dilates, given, value.shape, False)
        if (result := filter_small(operation, value)) is not None:
            return result
    return _run_on_arrays(dilates, value, given, mask, output)


@_documented("[1, 1, 1, 1, 1, 1, 1, 0]")
def binary_dilation(
    input: Any,
    structure: Any = None,
    iterations: int = 1,
    mask: Any = None,
    output: Any = None,
    border_value: Any = 0,
    origin: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Any:
    """True wherever the reflected structure meets a true entry."""
    given = Arguments(structure, iterations, border_value, origin, axes)
    return _run((_DILATION,), input, given, mask, output)


@_documented("[0, 0, 1, 0, 0, 0, 0, 0]")
def binary_erosion(
    input: Any,
    structure: Any = None,
    iterations: int = 1,
    mask: Any = None,
    output: Any = None,
    border_value: Any = 0,
    origin: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Any:
    """True wherever the structure meets only true entries."""
    given = Arguments(structure, iterations, border_value, origin, axes)
    return _run((_EROSION,), input, given, mask, output)


@_documented("[0, 1, 1, 1, 0, 0, 0, 0]")
def binary_opening(
    input: Any,
    structure: Any = None,
    iterations: int = 1,
    output: Any = None,
    origin: Any = 0,
    mask: Any = None,
    border_value: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Any:
    """Erode, and then dilate: it removes what the structure does not fit into."""
    given = Arguments(structure, iterations, border_value, origin, axes)
    return _run((_EROSION, _DILATION), input, given, mask, output)


@_documented("[0, 1, 1, 1, 1, 1, 0, 0]")
def binary_closing(
    input: Any,
    structure: Any = None,
    iterations: int = 1,
    output: Any = None,
    origin: Any = 0,
    mask: Any = None,
    border_value: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Any:
    """Dilate, and then erode: it fills the gaps that the structure does not fit into."""
    given = Arguments(structure, iterations, border_value, origin, axes)
    return _run((_DILATION, _EROSION), input, given, mask, output)


@isolated
def binary_hit_or_miss(
    input: Any,
    structure1: Any = None,
    structure2: Any = None,
    output: Any = None,
    origin1: Any = 0,
    origin2: Any = None,
    *,
    axes: Any = None,
) -> Any:
    """True wherever `structure1` meets only true entries, and `structure2` only false ones.

    The arguments mean what they do in `scipy.ndimage.binary_hit_or_miss`. By default `structure1` is a cross,
    `structure2` is its complement, and `origin2` is `origin1`.

    Examples
    --------
    >>> binary_hit_or_miss([0, 1, 1, 1, 0, 1, 0, 0], [0, 1, 0]).astype(int)
    array([0, 0, 0, 0, 0, 1, 0, 0])
    """
    image, destination = take_image(input, "input", ".filled(0)")
    operation = remembered(make_hit_or_miss, (structure1, structure2), (origin1, origin2), axes, image.shape)
    if output is None and is_small(input) and (result := filter_small(operation, image)) is not None:
        return result
    return _finish(operation, [image], destination, output)


def _is_ours(value: Any, mask: Any = None) -> bool:
    """Other kinds of array go to SciPy, as released. A host mask joins an image on a device."""
    if is_instance(value, "cupy", "ndarray"):
        return bool(value.dtype.kind in "biuf")
    is_plain = type(value) is np.ndarray and value.dtype.kind in "biuf" and value.itemsize <= 8
    return is_plain and (mask is None or _is_ours(mask))


def binary_propagation(
    input: Any,
    structure: Any = None,
    mask: Any = None,
    output: Any = None,
    border_value: Any = 0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Any:
    """Dilate within the mask until nothing changes.

    The arguments mean what they do in `scipy.ndimage.binary_propagation`, which takes any input that is not
    a NumPy or CuPy array.

    Examples
    --------
    >>> binary_propagation([0, 1, 0, 0, 0], mask=[1, 1, 1, 0, 1]).astype(int)
    array([1, 1, 1, 0, 0])
    """
    if not _is_ours(input, mask):
        more = {} if axes is None else {"axes": axes}
        return PassedThrough("binary_propagation")(
            input, structure, mask, output, border_value, origin, **more
        )
    given = Arguments(structure, UNTIL_STABLE, border_value, origin, axes)
    return _run((_DILATION,), input, given, mask, output)


@isolated
def binary_fill_holes(
    input: Any, structure: Any = None, output: Any = None, origin: Any = 0, *, axes: Any = None
) -> Any:
    """True wherever the border cannot be reached through false entries.

    The arguments mean what they do in `scipy.ndimage.binary_fill_holes`, which takes any input that is not
    a NumPy or CuPy array.

    Examples
    --------
    >>> binary_fill_holes([0, 1, 0, 0, 1, 0]).astype(int)
    array([0, 1, 1, 1, 1, 0])
    """
    if not _is_ours(input):
        more = {} if axes is None else {"axes": axes}
        return PassedThrough("binary_fill_holes")(input, structure, output, origin, **more)
    image, destination = take_image(input, "input", ".filled(0)")
    operation = remembered(
        make_hole_filling, Arguments(structure, UNTIL_STABLE, 1, origin, axes), image.shape
    )
    filled = _finish(operation, [image], destination, output)
    return None if is_array(output) else filled
