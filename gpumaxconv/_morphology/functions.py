"""SciPy's ten grey-morphology functions."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import is_dask, is_instance
from gpumaxconv._core.types import Array
from gpumaxconv._engine.intake import take_in
from gpumaxconv._morphology import operations
from gpumaxconv._morphology.element import Arguments, make_element
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.run import apply, take_image

F = TypeVar("F", bound=Callable[..., Any])

_NAN_POLICIES = "raise", "omit"
_NAN_MEND = "input", "pass nan_policy='omit' to leave NaN out, or replace it with a number"
_DETAILS = """

    The arguments mean what they do in `scipy.ndimage.{name}`.

    Parameters
    ----------
    input : array_like
        A list, or a NumPy, CuPy, PyTorch or Dask array. A Dask array stays lazy.
    size : int or sequence of int, optional
        The shape of a flat box.
    footprint : array_like of bool, optional
        The neighbours that take part.{structure}
    output : array or dtype, optional
        Where the result goes, which may be `input`. By default it has the input's dtype.
    mode : {{"reflect", "constant", "nearest", "mirror", "wrap"}}
        How the input goes on beyond its edges. A box may have one mode per axis.
    cval : float
        The value there under "constant".
    origin : int or sequence of int
        Moves the element off its centre.
    axes : int or sequence of int, optional
        The axes to filter; all by default.
    nan_policy : {{"raise", "omit"}}
        "omit" leaves NaN out, and gives NaN where a window holds nothing else.

    Raises
    ------
    OverflowError
        If an integer result would wrap.
    ValueError
        For NaN, unless it is omitted.

    Examples
    --------
    >>> {name}([1, 5, 2, 2, 0, 3], size=3)
    array({example})
    """
_STRUCTURE = "\n    structure : array_like, optional\n        A height for each neighbour."


def _documented(example: str) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        structure = "" if function.__name__.endswith("filter") else _STRUCTURE
        details = _DETAILS.format(name=function.__name__, structure=structure, example=example)
        function.__doc__ = (function.__doc__ or "") + details
        return function

    return decorate


def _output(output: Any, image: Array, takes_dtype: bool) -> tuple[np.dtype[Any], Any]:
    """The result's dtype, and the array to write it to, if there is one."""
    if isinstance(output, type) or not hasattr(output, "shape") or isinstance(output, np.dtype):
        name = str(output).removeprefix("torch.") if is_instance(output, "torch", "dtype") else output
        dtype, output = np.dtype(name) if output is not None and takes_dtype else image.dtype, None
    elif is_dask(image) or is_dask(output):
        raise TypeError(
            "a Dask result is lazy, so it cannot be written to output; pass a dtype, or use dask.array.store"
        )
    elif tuple(output.shape) != tuple(image.shape):
        raise RuntimeError(
            f"output shape not correct: it is {tuple(output.shape)}; give it the input's, {image.shape}"
        )
    elif isinstance(output, np.ndarray) and not output.flags.writeable:
        raise ValueError("output is read-only; pass a writable array, or a dtype")
    elif is_instance(output, "torch", "Tensor"):
        dtype = take_in({"output": output}, may_be_empty=True)[0][0].dtype
    else:
        dtype = np.dtype(output.dtype)
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise RuntimeError(f"output type {dtype} not supported; use real numbers of at most 64 bits")
    return dtype.newbyteorder("="), output


def _operation(name: str, given: Arguments, image: Array, dtype: np.dtype[Any]) -> Operation:
    if given.size is None and given.footprint is None and given.structure is None:
        if name in ("maximum", "minimum"):
            raise RuntimeError("no footprint provided; pass size or footprint")
        raise ValueError("size, footprint, or structure must be specified")
    if given.size is not None and given.footprint is not None:
        warn("ignoring size because footprint is set")
    if name in ("maximum", "minimum", "erosion"):
        return operations.single(make_element(given, image.shape, name == "maximum"))
    dilation = make_element(given, image.shape, greatest=True, reflected=True)
    if name == "dilation":
        return operations.single(dilation)
    erosion = make_element(given, image.shape, greatest=False)
    order = (erosion, dilation) if name in ("opening", "white") else (dilation, erosion)
    if name in ("opening", "closing"):
        return operations.in_sequence(*order)
    is_tophat = name in ("white", "black")
    if dtype.kind == "b" and not (is_tophat and image.dtype.kind == "b"):
        raise TypeError("booleans cannot be subtracted; pass input.astype('int8'), and no boolean output")
    if image.dtype.kind == "f" != dtype.kind:
        raise TypeError(f"a difference of floats cannot be cast to {dtype}; pass a float output")
    return operations.tophat(*order) if is_tophat else operations.gradient(*order, laplace=name == "laplace")


def _run(name: str, value: Any, given: Arguments, output: Any, nan_policy: str) -> Any:
    if not isinstance(nan_policy, str) or nan_policy not in _NAN_POLICIES:
        raise ValueError(f"nan_policy must be one of {_NAN_POLICIES}; got {nan_policy!r}")
    image, destination = take_image(value, "input")
    # SciPy's gradient and Laplacian heed an array as output, but not a dtype.
    dtype, out = _output(output, image, takes_dtype=name not in ("gradient", "laplace"))
    return apply(
        _operation(name, given, image, dtype), image, destination, dtype, out, nan_policy == "omit", _NAN_MEND
    )


@_documented("[5, 5, 5, 2, 3, 3]")
def grey_dilation(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """The greatest of each neighbour plus its height, under the reflected element."""
    return _run(
        "dilation", input, Arguments(size, footprint, structure, mode, cval, origin, axes), output, nan_policy
    )


@_documented("[1, 1, 2, 0, 0, 0]")
def grey_erosion(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """The least of each neighbour minus its height."""
    return _run(
        "erosion", input, Arguments(size, footprint, structure, mode, cval, origin, axes), output, nan_policy
    )


@_documented("[1, 2, 2, 2, 0, 0]")
def grey_opening(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """An erosion and then a dilation, which removes peaks narrower than the element."""
    return _run(
        "opening", input, Arguments(size, footprint, structure, mode, cval, origin, axes), output, nan_policy
    )


@_documented("[5, 5, 2, 2, 2, 3]")
def grey_closing(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """A dilation and then an erosion, which fills valleys narrower than the element."""
    return _run(
        "closing", input, Arguments(size, footprint, structure, mode, cval, origin, axes), output, nan_policy
    )


@_documented("[4, 4, 3, 2, 3, 3]")
def morphological_gradient(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """The dilation minus the erosion."""
    return _run(
        "gradient", input, Arguments(size, footprint, structure, mode, cval, origin, axes), output, nan_policy
    )


@_documented("[ 4, -4,  3, -2,  3, -3]")
def morphological_laplace(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """The dilation plus the erosion, minus twice the input."""
    return _run(
        "laplace", input, Arguments(size, footprint, structure, mode, cval, origin, axes), output, nan_policy
    )


@_documented("[0, 3, 0, 0, 0, 3]")
def white_tophat(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """The input minus its opening."""
    return _run(
        "white", input, Arguments(size, footprint, structure, mode, cval, origin, axes), output, nan_policy
    )


@_documented("[4, 0, 0, 0, 2, 0]")
def black_tophat(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """The closing minus the input."""
    return _run(
        "black", input, Arguments(size, footprint, structure, mode, cval, origin, axes), output, nan_policy
    )


@_documented("[5, 5, 5, 2, 3, 3]")
def maximum_filter(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """The greatest neighbour."""
    return _run(
        "maximum", input, Arguments(size, footprint, None, mode, cval, origin, axes), output, nan_policy
    )


@_documented("[1, 1, 2, 0, 0, 0]")
def minimum_filter(
    input: Any,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
    nan_policy: str = "raise",
) -> Any:
    """The least neighbour."""
    return _run(
        "minimum", input, Arguments(size, footprint, None, mode, cval, origin, axes), output, nan_policy
    )
