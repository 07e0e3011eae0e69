"""The paper's deconvolution: divide the spectra of the p-th powers."""

import math

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import backend_of
from gpumaxconv._backends.tables.contours import EPS, NOISE_MARGIN
from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import namespace, reduce
from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.encoding import FLOAT64, Encoding, result_dtype
from gpumaxconv._core.frame import Frame, whole
from gpumaxconv._core.semiring import Semiring
from gpumaxconv._core.types import Array
from gpumaxconv._engine.memory import too_little, usable
from gpumaxconv._methods.pnorm.power_sums import as_rows, from_rows, scaled_logs

# The division is ill-conditioned once it amplifies rounding errors to this share of the result's peak.
_TOLERABLE_NOISE = 1e-7
_ENTRY_BYTES = 80


def divide_spectra(c: Array, b: Array, frame: Frame, semiring: Semiring, p: float, backend: Backend) -> Array:
    xp, item = backend.xp, frame.item
    needed = _ENTRY_BYTES * frame.items * math.prod(item.a_shape)
    budget = users_budget()
    if needed > (allowed := usable(budget, backend, needed)):
        raise too_little(needed, allowed, budget)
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
    present = scaled[0] > -math.inf
    occupied = reduce("any", present, 1)[:, None]
    drowned = present & (p * scaled[0] < xp.log(noise))
    amplified = occupied & (noise > _TOLERABLE_NOISE * reduce("max", powers, 1)[:, None])
    if reduce("any", amplified) | reduce("any", drowned):
        warn(
            f"the FFT division is ill-conditioned at p={p:g}, so parts of the result are noise; "
            "lower p, or use the exact default method",
            RuntimeWarning,
        )
    logs = xp.log(xp.where(occupied & (powers > noise), powers, 0.0)) / p + (tops[0] - tops[1])
    values = from_rows(logs if semiring.plus else xp.exp(logs), frame, xp)
    # To narrow the result on a device would flush subnormal numbers.
    return encoding.decode(backend_of(namespace(c)).take(values))
