"""The public deconvolution."""

from typing import Any

from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.options import Method, PNorm
from gpumaxconv._deconvolution.greatest import GreatestSolution
from gpumaxconv._deconvolution.spectra import divide_spectra
from gpumaxconv._engine.eager import Axes, parse_options
from gpumaxconv._engine.executor import run_job
from gpumaxconv._engine.intake import check_integer_sums, take_in
from gpumaxconv._engine.mistakes import check_operands
from gpumaxconv._engine.placement import place, run_on
from gpumaxconv._engine.validation import checked_extremes, public_frame


@isolated
def maxdeconvolve(
    c: Any, b: Any, /, *, semiring: str = "max-times", axes: Axes = None, method: Method = "auto"
) -> Any:
    """Find the greatest `a` (under min-plus, the least) whose full convolution with `b` nowhere beats `c`.

    If `c` is a convolution with `b`, convolving the answer gives `c` back, up to rounding. The answer
    equals the original only at the entries that won some output: the others left no trace in `c`.

    Parameters
    ----------
    c, b : array_like
        `c` is at least as long as `b` on each convolved axis.
    semiring, axes
        As in `maxconvolve`.
    method : str or PNorm or Piecewise or Projection
        ``PNorm(p)`` divides the FFTs of the p-th powers. That inverts a convolution made with the same
        ``PNorm(p)``, and warns where it is ill-conditioned. Other approximations estimate the default answer.

    Returns
    -------
    array
        With ``c.shape - b.shape + 1`` entries along each convolved axis. Integers stay int64 under an
        exact method and a plus semiring. It is infinite if all of `b` is "no pair".

    Examples
    --------
    >>> maxdeconvolve([1, 4, 3, 1], [0, -1], semiring="max-plus")
    array([1, 4, 2])
    """
    ring, _, method = parse_options(semiring, method)
    given = c, b
    (c, b), destination = take_in({"c": c, "b": b}, streamed=("c", "b"))
    frame = public_frame(c, b, "valid", axes, first="c")
    if any(frame.a_shape[axis] < frame.b_shape[axis] for axis in frame.convolved_axes):
        raise ValueError(
            f"c has shape {c.shape} and b has shape {b.shape}, but a full convolution is at least as long as "
            "b on each convolved axis; pass the convolution first"
        )
    with destination.activate():
        checked_extremes({"c": c, "b": b}, ring)
        check_operands(c, b, frame, ring, first="c")
        if ring.plus and isinstance(method, str):
            check_integer_sums(given, (c, b))
        shape = frame.shape if c.ndim or b.ndim else ()
        c, b = c.reshape(frame.a_shape), b.reshape(frame.b_shape)
        if isinstance(method, PNorm):
            p = float(method.p)
            transfer = 2 * 8 * c.size  # There and back, as float64.
            placement = place(
                "deconvolution", destination.xp, lambda on: on.costs.fft_entry * c.size, transfer
            )
            a = run_on(placement, lambda backend: divide_spectra(c, b, frame, ring, p, backend))
        else:
            (a,) = run_job(GreatestSolution(c, b, frame, ring, method), destination.xp, users_budget())
        return destination.give(a.reshape(shape))
