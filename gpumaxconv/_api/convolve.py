"""The public convolution functions."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from gpumaxconv._api.explanation import Explanation, explanation
from gpumaxconv._core.arrays import is_dask, is_instance
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.options import EXACT_METHODS, Method, Projection
from gpumaxconv._core.semiring import parse_semiring
from gpumaxconv._engine.eager import Axes, Options, convolve, make_call, parse_options, parse_sum_options
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.tensors import needs_operator


class ArgmaxResult(NamedTuple):
    values: Any
    indices: Any


class BoundsResult(NamedTuple):
    lower: Any
    upper: Any


def _through_torch(a: Any, b: Any, *options: Any) -> tuple[Any, ...] | None:
    """The results of our PyTorch operators, if a gradient or the compiler needs them."""
    if not needs_operator(a, b):
        return None
    parse_semiring(options[1])
    from gpumaxconv._adapters.pytorch.convolution import convolve_tensors

    return convolve_tensors(a, b, *options)


@isolated
def _values(a: Any, b: Any, mode: str, axes: Axes, parse: Callable[..., Options], *given: Any) -> Any:
    options = parse(*given)
    if "dask.array" in sys.modules and (is_dask(a) or is_dask(b)):
        from gpumaxconv._adapters.dask_convolution import lazy_convolve

        return lazy_convolve(a, b, mode, axes, *options)
    return convolve(a, b, mode, axes, options)[0]


@isolated
def _argmaxconvolve(a: Any, b: Any, mode: str, axes: Axes, *given: Any) -> ArgmaxResult:
    return ArgmaxResult(*convolve(a, b, mode, axes, parse_options(*given, indices=True)))


def maxconvolve(
    a: Any,
    b: Any,
    /,
    mode: str = "full",
    *,
    semiring: str = "max-times",
    axes: Axes = None,
    method: Method = "auto",
    rtol: float = 0.0,
    atol: float = 0.0,
) -> Any:
    """Max-convolve two arrays: ``c[m] = max_i a[i] * b[m - i]``.

    Parameters
    ----------
    a, b : array_like
        Real arrays of any rank: lists, or NumPy, CuPy, PyTorch or Dask arrays. They are never written to.
    mode : {"full", "same", "valid"}
        As in `scipy.signal.convolve`. Nothing outside an array takes part.
    semiring : {"max-times", "max-plus", "min-plus"}
        Entries are finite, and >= 0 under max-times. 0, -inf and +inf respectively mean "no pair".
    axes : int or sequence of int, optional
        The axes to convolve; all by default. The others are batch axes, which broadcast.
    method : {"auto", "direct", "pruned", "piecewise", "projection"} or PNorm or Piecewise or Projection
        The first three are bit-identical to the double loop. The rest are FFT approximations.
    rtol, atol : float
        With an exact method, allow ``|result - exact| <= atol + rtol * |exact|`` at every output.

    Returns
    -------
    array
        Of the inputs' kind and on their device. Two integer arrays give int64 under an exact method.
        PyTorch can differentiate it in both operands, under an exact method with no tolerance.

    Raises
    ------
    ValueError
        For NaN, a forbidden infinity or sign, empty input or a bad option.
    TypeError
        For complex, object, string or masked input.
    OverflowError
        If an integer result might not fit in int64.
    MemoryError
        If the result, or the smallest block of work, does not fit.

    Examples
    --------
    >>> maxconvolve([1, 0, 0, 2], [1, 3])
    array([1, 3, 0, 2, 6])
    >>> maxconvolve([0.0, 0.0, 5.0, 0.0, 0.0], [0.0, -1.0], "same", semiring="max-plus")
    array([0., 0., 5., 4., 0.])
    """
    if tensors := _through_torch(a, b, mode, semiring, axes, method, rtol, atol, False):
        return tensors[0]
    return _values(a, b, mode, axes, parse_options, semiring, method, rtol, atol)


def argmaxconvolve(
    a: Any,
    b: Any,
    /,
    mode: str = "full",
    *,
    semiring: str = "max-times",
    axes: Axes = None,
    method: str = "auto",
    rtol: float = 0.0,
    atol: float = 0.0,
) -> ArgmaxResult:
    """Max-convolve, and say which pair is best. The arguments are those of `maxconvolve`.

    Returns
    -------
    values : array
    indices : array of int64
        The best pair's flat C-order index within the convolved axes of `a`: the lowest on ties, and -1
        where the value is "no pair". With a tolerance, it is any pair that has the value returned.

    Examples
    --------
    >>> argmaxconvolve([1, 0, 1], [0, 1], semiring="min-plus")
    ArgmaxResult(values=array([1, 0, 1, 2]), indices=array([0, 1, 1, 2]))
    """
    if not isinstance(method, str) or method not in EXACT_METHODS:
        raise ValueError(f"argmaxconvolve is exact: method must be one of {EXACT_METHODS}; got {method!r}")
    if tensors := _through_torch(a, b, mode, semiring, axes, method, rtol, atol, True):
        return ArgmaxResult(*tensors)
    return _argmaxconvolve(a, b, mode, axes, semiring, method, rtol, atol)


def logconvolve(
    a: Any, b: Any, /, mode: str = "full", *, axes: Axes = None, method: str = "auto", atol: float = 1e-9
) -> Any:
    """Convolve in logarithms: ``c[m] = log(sum_i exp(a[i] + b[m - i]))``, right in the tails too.

    Parameters
    ----------
    a, b : array_like
        Logarithms: finite, or -inf for 0. Their kinds, `mode`, `axes` and the errors are as in `maxconvolve`.
    method : {"auto", "direct"}
        "auto" uses FFTs wherever their noise is within `atol`.
    atol : float
        Every output is this near the exact logarithm, apart from rounding, however far out in a tail.

    Returns
    -------
    array of float
        Exactly -inf where there is no pair. PyTorch can differentiate it once, in both operands.

    Examples
    --------
    >>> logconvolve([0.0, -5000.0], [0.0, -5000.0]).round(3).tolist()
    [0.0, -4999.307, -10000.0]
    """
    if needs_operator(a, b):
        from gpumaxconv._adapters.pytorch.sums import logconvolve_tensors

        return logconvolve_tensors(a, b, mode, axes, method, atol)
    return _values(a, b, mode, axes, parse_sum_options, method, atol)


@isolated
def maxconvolve_bounds(
    a: Any,
    b: Any,
    /,
    mode: str = "full",
    *,
    semiring: str = "max-times",
    axes: Axes = None,
    p_max: float = 512,
) -> BoundsResult:
    """Enclose `maxconvolve` at every output, FFT noise included, at the cost of `Projection(p_max)`.

    Returns
    -------
    lower, upper : array of float
        Both are exact where there is no pair.

    Examples
    --------
    >>> lower, upper = maxconvolve_bounds([1.0, 0.5], [1.0, 0.9])
    >>> bool(lower[1] <= 0.9 <= upper[1])
    True
    """
    options = parse_options(semiring, Projection(p_max, order=1, affine=False), bounds=True)
    return BoundsResult(*convolve(a, b, mode, axes, options))


@isolated
def explain(
    a: Any,
    b: Any,
    /,
    mode: str = "full",
    *,
    semiring: str = "max-times",
    axes: Axes = None,
    method: Method = "auto",
    rtol: float = 0.0,
    atol: float = 0.0,
) -> Explanation:
    """Say what `maxconvolve` would do with these arguments, without doing it.

    Returns
    -------
    plan
        Printable, with the attributes `method`, `backend`, `reason`, `pairs` and `memory` (bytes).

    Examples
    --------
    >>> explain([1.0, 2.0], [3.0, 4.0]).method
    'direct'
    """
    options = parse_options(semiring, method, rtol, atol)
    a, b = (x.detach() if is_instance(x, "torch", "Tensor") else x for x in (a, b))
    (a, b), destination = take_in({"a": a, "b": b}, streamed=("a", "b"))
    with destination.activate():
        return explanation(make_call(a, b, mode, axes, options))
