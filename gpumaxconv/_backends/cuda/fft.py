"""Real FFTs for convolution, on cuFFT.

A transform owns its plans and frees them with itself. CuPy's plan cache, which is the user's, would
keep up to sixteen of any size.
"""

from typing import Any

from scipy.fft import next_fast_len

from gpumaxconv._core.types import Array


class Vectors:
    def __init__(self, cupy: Any, least_length: int) -> None:
        # An even length keeps every row of a batch aligned for cuFFT's complex loads.
        self.length = 2 * next_fast_len(-(-least_length // 2), real=True)
        self._xp, self._cufft = cupy, cupy.cuda.cufft
        self._plans: dict[tuple[int, int], Any] = {}

    def _run(self, kind: int, source: Array, target: Array, direction: int) -> None:
        key = kind, len(source)
        try:
            if key not in self._plans:
                self._plans[key] = self._cufft.Plan1d(self.length, kind, len(source))
        except self._cufft.CuFFTError as error:
            if "ALLOC_FAILED" not in str(error) and "INTERNAL_ERROR" not in str(error):
                raise
            raise MemoryError(f"cuFFT cannot plan {len(source)} x {self.length} values: {error}") from error
        self._plans[key].fft(source, target, direction)

    def forward(self, signals: Array) -> Array:
        spectra = self._xp.empty((len(signals), self.length // 2 + 1), "complex128")
        self._run(self._cufft.CUFFT_D2Z, signals, spectra, self._cufft.CUFFT_FORWARD)
        return spectra

    def inverse(self, spectra: Array) -> Array:
        signals = self._xp.empty((len(spectra), self.length), "float64")
        spectra = self._xp.ascontiguousarray(spectra)
        self._run(self._cufft.CUFFT_Z2D, spectra, signals, self._cufft.CUFFT_INVERSE)
        signals /= self.length
        return signals
