"""Real FFTs for convolution, on SciPy."""

import numpy as np
import scipy.fft

from gpumaxconv._backends.cpu.jit import kernel
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import at, smaller
from gpumaxconv._backends.flattened import Flattened
from gpumaxconv._backends.protocol import Transform
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Array, Box, Shape

FOLD_FROM = 1 << 15
_COLUMN_LENGTH = 128
_RUN = 64
_LEAST_AXIS = 16  # Transforms shorter than this are mostly overhead.
_TWIDDLE_SECONDS = 2e-9  # Roughly, per entry. It only decides how the work is shared among threads.


@kernel
def _twiddle(rows: Array, coarse: Array, fine: Array, first: int, stop: int) -> None:
    """Multiply by the twiddle factors, which are kept as two small tables of factors."""
    length = rows.shape[1]
    for row in range(first, stop):
        frequency = row % len(fine)
        factors = at(fine, frequency * _RUN)
        for run in range(coarse.shape[1]):
            values = at(rows, row * length + run * _RUN)
            shared = coarse[frequency, run]
            for i in range(smaller(_RUN, length - run * _RUN)):
                values[i] *= shared * factors[i]


def _workers(array: Array) -> int:
    return worker_count() if array.size >= FOLD_FROM else 1


class _Vectors:
    """SciPy neither threads nor vectorises a single transform.

    A long one is therefore folded into a matrix and done as columns, twiddle factors, then rows, which
    measured about three times as fast on two cores. The spectrum stays transposed.
    """

    def __init__(self, least_length: int) -> None:
        self._folded = least_length >= FOLD_FROM
        if not self._folded:
            self.length = scipy.fft.next_fast_len(least_length, real=True)
            return
        width = scipy.fft.next_fast_len(-(-least_length // _COLUMN_LENGTH), real=True)
        self.length = _COLUMN_LENGTH * width
        frequencies = np.arange(_COLUMN_LENGTH // 2 + 1)[:, None]
        steps = np.arange(0, width, _RUN), np.arange(_RUN)
        self._factors = [np.exp(-2j * np.pi * (frequencies * step / self.length)) for step in steps]

    def _apply_factors(self, spectra: Array, factors: list[Array]) -> None:
        rows = spectra.reshape(-1, spectra.shape[-1])
        seconds = rows.size * _TWIDDLE_SECONDS
        run_ranges(lambda first, stop: _twiddle(rows, *factors, first, stop), len(rows), seconds)

    def forward(self, signals: Array) -> Array:
        workers = _workers(signals)
        if not self._folded:
            return scipy.fft.rfft(signals, workers=workers)
        spectra = scipy.fft.rfft(signals.reshape(len(signals), _COLUMN_LENGTH, -1), axis=1, workers=workers)
        self._apply_factors(spectra, self._factors)
        return scipy.fft.fft(spectra, overwrite_x=True, workers=workers).reshape(len(signals), -1)

    def inverse(self, spectra: Array) -> Array:
        workers = _workers(spectra)
        if not self._folded:
            return scipy.fft.irfft(spectra, self.length, overwrite_x=True, workers=workers)
        spectra = spectra.reshape(len(spectra), _COLUMN_LENGTH // 2 + 1, -1)
        spectra = scipy.fft.ifft(spectra, overwrite_x=True, workers=workers)
        self._apply_factors(spectra, [table.conj() for table in self._factors])
        return scipy.fft.irfft(spectra, axis=1, overwrite_x=True, workers=workers).reshape(len(spectra), -1)


class _Tensors:
    """One axis at a time, which spares the rows that are all padding, and those outside the window."""

    def __init__(self, padded: Shape) -> None:
        self._lengths = [scipy.fft.next_fast_len(length, real=True) for length in padded]

    def forward(self, tensors: Array) -> Array:
        workers = _workers(tensors)
        spectra = scipy.fft.rfft(tensors, self._lengths[-1], workers=workers)
        for axis in range(len(self._lengths) - 1, 0, -1):
            spectra = scipy.fft.fft(spectra, self._lengths[axis - 1], axis, overwrite_x=True, workers=workers)
        return spectra.reshape(len(tensors), -1)

    def inverse(self, spectra: Array, window: Box) -> Array:
        workers = _workers(spectra)
        spectra = spectra.reshape(len(spectra), *self._lengths[:-1], -1)
        for axis, part in enumerate(window[:-1], 1):
            spectra = scipy.fft.ifft(spectra, axis=axis, overwrite_x=True, workers=workers)
            spectra = spectra[(slice(None),) * axis + (part,)]
        return scipy.fft.irfft(spectra, self._lengths[-1], overwrite_x=True, workers=workers)[..., window[-1]]


def choose_transform(padded: Shape, least_length: int) -> Transform:
    if len(padded) > 1 and min(padded) >= _LEAST_AXIS:
        return _Tensors(padded)
    return Flattened(_Vectors(least_length), padded, np)
