"""The public convolution functions."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from gpumaxconv._arrays import is_dask, take_in
from gpumaxconv._engine import run
from gpumaxconv._job import describe, public_frame
from gpumaxconv._options import EXACT_METHODS, Method, Projection, check_tolerances, parse_method
from gpumaxconv._planner import Plan, make_plan
from gpumaxconv._problem import Goal
from gpumaxconv._semiring import Semiring, parse_semiring

Axes: TypeAlias = int | Sequence[int] | None


class ArgmaxResult(NamedTuple):
    values: Any
    indices: Any


class BoundsResult(NamedTuple):
    lower: Any
    upper: Any


class Options(NamedTuple):
    semiring: Semiring
    goal: Goal
    method: Method


def parse_options(
    semiring: str, method: Method, rtol: float = 0.0, atol: float = 0.0, **wanted: bool
) -> Options:
    ring, method = parse_semiring(semiring), parse_method(method)
    check_tolerances(method, rtol, atol)
    return Options(ring, Goal(ring.plus, rtol=float(rtol), atol=float(atol), **wanted), method)


def _convolve(a: Any, b: Any, mode: str, axes: Axes, options: Options) -> list[Any]:
    (a, b), home = take_in({"a": a, "b": b})
    with home.activate():
        result = run(describe(a, b, public_frame(a, b, mode, axes), *options))
        return [home.give(x if a.ndim or b.ndim else x.reshape(())) for x in result if x is not None]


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
    options = parse_options(semiring, method, rtol, atol)
    if is_dask(a) or is_dask(b):
        from gpumaxconv._scale.lazy import lazy_convolve

        return lazy_convolve(a, b, mode, axes, *options)
    return _convolve(a, b, mode, axes, options)[0]


def argmaxconvolve(
    a: Any,
    b: Any,
    /,
    mode: str = "full",
    *,
    semiring: str = "max-times",
    axes: Axes = None,
    method: str = "auto",
) -> ArgmaxResult:
    """Max-convolve exactly, and say which pair is best. The arguments are those of `maxconvolve`.

    Returns
    -------
    values : array
    indices : array of int64
        The best pair's flat C-order index within the convolved axes of `a`: the lowest on ties, and -1
        where the value is "no pair".

    Examples
    --------
    >>> argmaxconvolve([1, 0, 1], [0, 1], semiring="min-plus")
    ArgmaxResult(values=array([1, 0, 1, 2]), indices=array([0, 1, 1, 2]))
    """
    if not isinstance(method, str) or method not in EXACT_METHODS:
        raise ValueError(f"argmaxconvolve is exact: method must be one of {EXACT_METHODS}; got {method!r}")
    return ArgmaxResult(*_convolve(a, b, mode, axes, parse_options(semiring, method, indices=True)))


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
    return BoundsResult(*_convolve(a, b, mode, axes, options))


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
) -> Plan:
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
    (a, b), home = take_in({"a": a, "b": b})
    with home.activate():
        return make_plan(describe(a, b, public_frame(a, b, mode, axes), *options))
