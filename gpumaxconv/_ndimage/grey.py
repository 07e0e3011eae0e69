"""SciPy's grey morphology, and its maximum and minimum filters."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

from gpumaxconv._core.arrays import is_instance
from gpumaxconv._core.isolation import isolated, untraced
from gpumaxconv._engine.tensors import needs_operator, refuse_untracked
from gpumaxconv._morphology.arguments import Arguments, parse_mode, parse_output, window_start
from gpumaxconv._morphology.grey import NAN_ADVICE, RECIPES, check_call, heeded_output, make_operation
from gpumaxconv._morphology.remembered import remembered
from gpumaxconv._morphology.run import take_image
from gpumaxconv._morphology.small import filter_small, is_small
from gpumaxconv._ndimage.apply import apply

F = TypeVar("F", bound=Callable[..., Any])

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


@isolated
def _run_on_arrays(name: str, value: Any, given: Arguments, output: Any, nan_policy: str) -> Any:
    image, destination = take_image(value, "input", RECIPES[name].masked_mend)
    output = heeded_output(name, output)
    dtype, out = parse_output(output, image, image.dtype)
    operation = remembered(make_operation, name, given, image.shape, image.dtype, dtype, nan_policy == "omit")
    result = apply(operation, [image], destination, out, NAN_ADVICE)
    wants_torch_dtype = is_instance(output, "torch", "dtype") and is_instance(result, "torch", "Tensor")
    return result.to(output) if wants_torch_dtype else result  # NumPy has no bfloat16.


@untraced
def _run_untraced(name: str, value: Any, given: Arguments, output: Any, nan_policy: str) -> Any:
    if output is None and is_small(value):
        dtype, omits_nan = value.dtype, nan_policy == "omit"
        operation = remembered(make_operation, name, given, value.shape, dtype, dtype, omits_nan)
        if (result := filter_small(operation, value)) is not None:
            return result
    return _run_on_arrays(name, value, given, output, nan_policy)


def _run(name: str, value: Any, given: Arguments, output: Any, nan_policy: str) -> Any:
    check_call(name, given, nan_policy)
    if type(given.cval) is not float and is_instance(given.cval, "torch", "Tensor"):
        refuse_untracked(given.cval, "cval")
    if needs_operator(value, given.structure):
        from gpumaxconv._adapters.pytorch.morphology import filter_tensors

        return filter_tensors(name, value, given, output, nan_policy == "omit")
    return _run_untraced(name, value, given, output, nan_policy)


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


def _along(size: int, axis: int, mode: Any, cval: float, origin: int) -> Arguments:
    if size < 1:
        raise RuntimeError(f"incorrect filter size: {size}; give 1 or more")
    parse_mode(mode)
    window_start(operator.index(size), origin, axis)
    return Arguments(size, None, None, mode, cval, origin, (axis,))


def maximum_filter1d(
    input: Any,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: int = 0,
    *,
    nan_policy: str = "raise",
) -> Any:
    """`maximum_filter` along one axis, with the arguments of `scipy.ndimage.maximum_filter1d`.

    Examples
    --------
    >>> maximum_filter1d([1, 5, 2, 2, 0, 3], 3)
    array([5, 5, 5, 2, 3, 3])
    """
    return _run("maximum", input, _along(size, axis, mode, cval, origin), output, nan_policy)


def minimum_filter1d(
    input: Any,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: Any = "reflect",
    cval: float = 0.0,
    origin: int = 0,
    *,
    nan_policy: str = "raise",
) -> Any:
    """`minimum_filter` along one axis, with the arguments of `scipy.ndimage.minimum_filter1d`.

    Examples
    --------
    >>> minimum_filter1d([1, 5, 2, 2, 0, 3], 3)
    array([1, 1, 2, 0, 0, 0])
    """
    return _run("minimum", input, _along(size, axis, mode, cval, origin), output, nan_policy)
