"""Max-deconvolution: the exact greatest solution, and the paper's FFT division."""

import math
from typing import Any

import numpy as np

from gpumaxconv._api.eager import Axes, parse_options
from gpumaxconv._backends.contours import EPS, NOISE_MARGIN
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import namespace, reduce
from gpumaxconv._core.encoding import FLOAT64, INT64, INT_MAX, Encoding, result_dtype
from gpumaxconv._core.frame import Frame, whole
from gpumaxconv._core.options import Method, PNorm
from gpumaxconv._core.problem import Objective
from gpumaxconv._core.semiring import MAX_PLUS, MAX_TIMES, MIN_PLUS, Semiring
from gpumaxconv._core.types import Array
from gpumaxconv._engine.intake import check_integer_sums, take_in
from gpumaxconv._engine.memory import budget, too_little
from gpumaxconv._engine.mistakes import check_operands
from gpumaxconv._engine.placement import place, run_on
from gpumaxconv._engine.run import run
from gpumaxconv._engine.validation import checked_extremes, describe, public_frame
from gpumaxconv._methods.pnorm.power_sums import as_rows, from_rows, scaled_logs

# The division is ill-conditioned once it amplifies rounding errors to this share of the result's peak.
_TOLERABLE_NOISE = 1e-7


class _Convolver:
    """Convolutions between the shapes of c, b and the answer, all on c's device."""

    def __init__(self, frame: Frame, place: Any) -> None:
        self._place, self.frame = place, frame
        self._reverse = tuple(slice(None, None, 1 if batch else -1) for batch in frame.batch)

    def _run(self, x: Array, y: Array, mode: str, semiring: Semiring, method: Method, indices: bool) -> Array:
        frame = public_frame(x, y, mode, self.frame.convolved_axes)
        result = run(describe(x, y, frame, semiring, Objective(semiring.plus, indices), method))
        return self._place(result.extra if indices else result.values)

    def correlate(
        self, c: Array, b: Array, semiring: Semiring, method: Method, indices: bool = False
    ) -> Array:
        """The best of c[i + j] with b[j], or its index in c."""
        return self._run(c, b[self._reverse], "valid", semiring, method, indices)

    def convolve(self, a: Array, b: Array, semiring: Semiring, method: Method) -> Array:
        return self._run(a, b, "full", semiring, method, False)

    def touches(self, marked: Array, real: Array) -> Array:
        """Which entries of the answer meet a marked entry of c through a real entry of b."""
        return self.correlate(marked.astype("float32"), real.astype("float32"), MAX_TIMES, "auto") > 0

    def binding_entries(self, c: Array, b: Array, indices: Array) -> tuple[Array, Array]:
        """c[i + j] and b[j], given the flat index of i + j within the convolved axes."""
        xp, frame = namespace(c), self.frame
        in_c, in_b = [], []
        for axis, count in enumerate(frame.shape):
            own = xp.arange(count).reshape(-1, *(1,) * (c.ndim - 1 - axis))
            if frame.batch[axis]:
                in_c.append(own % c.shape[axis])
                in_b.append(own % b.shape[axis])
            else:
                in_c.append(indices // frame.index_strides[axis] % c.shape[axis])
                in_b.append(xp.clip(in_c[-1] - own, 0, b.shape[axis] - 1))
        return c[tuple(in_c)], b[tuple(in_b)]


def _integer_solution(c: Array, b: Array, semiring: Semiring, method: Method, convolver: _Convolver) -> Array:
    if max(map(abs, checked_extremes({"b": b}, semiring)[0])) > INT_MAX:
        raise OverflowError("the negative of b does not fit in int64; convert b to float64")
    return convolver.correlate(c, -b.astype("int64"), MAX_PLUS if semiring.negated else MIN_PLUS, method)


def _float_solution(c: Array, b: Array, plus: bool, method: Method, convolver: _Convolver) -> Array:
    """The greatest solution under max-plus or max-times: the least of c[i + j] - b[j], or of the ratios."""
    xp, semiring, exact = namespace(c), MAX_PLUS if plus else MAX_TIMES, isinstance(method, str)
    closed, real = c == semiring.no_pair, b != semiring.no_pair
    c_logs, b_logs = (c, b) if plus else (xp.log(c.astype("float64")), xp.log(b.astype("float64")))
    operands = xp.where(closed, math.inf, c_logs), -b_logs
    if plus or not exact:
        a = convolver.correlate(*operands, MIN_PLUS, method)
        a = a if plus else xp.exp(a).astype(c.dtype)
    else:
        # Logarithms pick the binding pair, and one division then gives its ratio as well as it can be had.
        indices = convolver.correlate(*operands, MIN_PLUS, method, indices=True)
        top, bottom = convolver.binding_entries(c, b, xp.maximum(indices, 0))
        a = xp.where(indices < 0, math.inf, top / bottom)
    # An entry is unbounded if b has no real entry. Otherwise an infinity here is an overflow.
    bounded = reduce("any", real, tuple(convolver.frame.convolved_axes)).reshape(
        [n if batch else 1 for n, batch in zip(b.shape, convolver.frame.batch, strict=True)]
    )
    a = xp.where(bounded, xp.minimum(a, float(np.finfo(c.dtype).max)), a)
    if reduce("any", closed):
        a = xp.where(convolver.touches(closed, real), semiring.no_pair, a)
    if not exact:
        return a

    # Rounding can leave a pair just above c. Lower the entries that reach such an output.
    beaten = convolver.convolve(xp.where(bounded, a, semiring.no_pair), b, semiring, method) > c
    if not reduce("any", beaten):
        return a
    lowered = a
    if not plus:
        c_size, b_size = (reduce("max", xp.abs(xp.where(x > -math.inf, x, 0.0))) for x in (c_logs, b_logs))
        lowered = (a * (1 - 4 * EPS * (1 + c_size + b_size))).astype(a.dtype)
    return xp.where(
        convolver.touches(beaten, real), xp.nextafter(lowered, xp.full_like(a, semiring.no_pair)), a
    )


def _divide_spectra(
    c: Array, b: Array, frame: Frame, semiring: Semiring, p: float, backend: Backend
) -> Array:
    xp, item = backend.xp, frame.item
    needed = 80 * frame.items * math.prod(item.a_shape)
    if needed > (allowed := budget(backend, needed)):
        raise too_little(needed, allowed)
    encoding = Encoding(FLOAT64, result_dtype(c.dtype, b.dtype, exact=False), semiring.negated)
    transform = backend.transform(item.a_shape, math.prod(item.a_shape))
    spectra, tops, norms, scaled = [], [], [], []
    for operand, shape in (c, item.a_shape), (b, item.b_shape):
        logs, top = scaled_logs(
            as_rows(encoding.encode(backend.take(operand, FLOAT64), 0), frame, xp), semiring.plus, xp
        )
        powers, norm = backend.powers(logs, p)
        spectra.append(transform.forward(powers.reshape(-1, *shape)))
        tops.append(top)
        norms.append(norm[:, None])
        scaled.append(logs)

    # Tikhonov regularisation, at the level of b's own rounding errors.
    damped = xp.abs(spectra[1]) ** 2 + (NOISE_MARGIN * EPS * norms[1]) ** 2
    noise = NOISE_MARGIN * EPS * norms[0] * xp.sqrt(reduce("sum", 1 / damped, 1)[:, None] / damped.shape[1])
    quotient = spectra[0] * spectra[1].conj() / damped
    powers = transform.inverse(quotient, whole(item.shape)).reshape(-1, item.size)
    real = scaled[0] > -math.inf
    occupied = reduce("any", real, 1)[:, None]
    drowned = real & (p * scaled[0] < xp.log(noise))
    amplified = occupied & (noise > _TOLERABLE_NOISE * reduce("max", powers, 1)[:, None])
    if reduce("any", amplified) | reduce("any", drowned):
        warn(
            f"the FFT division is ill-conditioned at p={p:g}, so parts of the result are noise; "
            "lower p, or use the exact default method",
            RuntimeWarning,
        )
    logs = xp.log(xp.where(occupied & (powers > noise), powers, 0.0)) / p + (tops[0] - tops[1])
    return encoding.decode(from_rows(logs if semiring.plus else xp.exp(logs), frame, xp))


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
    (c, b), destination = take_in({"c": c, "b": b})
    frame = public_frame(c, b, "valid", axes, first="c")
    if any(frame.a_shape[axis] < frame.b_shape[axis] for axis in frame.convolved_axes):
        raise ValueError(
            f"c has shape {c.shape} and b has shape {b.shape}, but a full convolution is at least as long as "
            "b on each convolved axis; pass the convolution first"
        )
    with destination.activate(), np.errstate(all="ignore"):
        checked_extremes({"c": c, "b": b}, ring)
        check_operands(c, b, frame, ring, first="c")
        if ring.plus and isinstance(method, str):
            check_integer_sums(given, (c, b))
        shape = frame.shape if c.ndim or b.ndim else ()
        c, b = destination.place(c).reshape(frame.a_shape), destination.place(b).reshape(frame.b_shape)
        dtype = result_dtype(c.dtype, b.dtype, exact=ring.plus and isinstance(method, str))
        if isinstance(method, PNorm):
            p = float(method.p)
            placement = place(
                destination.device is not None, lambda on: on.costs.fft_entry * c.size, 16 * c.size
            )
            a = run_on(placement, lambda backend: _divide_spectra(c, b, frame, ring, p, backend))
        elif dtype == INT64:
            a = _integer_solution(c, b, ring, method, _Convolver(frame, destination.place))
        else:
            encoding = Encoding(dtype, dtype, ring.negated)
            operands = encoding.encode(c, 0), encoding.encode(b, 1)
            a = encoding.decode(
                _float_solution(*operands, ring.plus, method, _Convolver(frame, destination.place))
            )
        return destination.give(a.reshape(shape))
