"""Analytic signals of rows ``(row, time)``: wavelets, bands, and their convolution."""

import math
from functools import partial

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array
from .ends import Continuation, Gaps
from .filters import butterworth


def analytic(rows: Array, start: int) -> Array:
    """Return the analytic signal; a flat row has no phase, so it gives NaN."""
    out = scipy.signal.hilbert(rows)
    out[rows.min(axis=-1) == rows.max(axis=-1)] = np.nan
    return out


def morlet_wavelet(freq: float, n_cycles: float, rate: float) -> Array:
    """Return a Morlet wavelet of zero mean, cut at five standard deviations."""
    sigma = n_cycles / (2 * np.pi * freq)
    half = math.ceil(5 * sigma * rate) - 1
    times = np.arange(-half, half + 1) / rate
    carrier = np.exp(2j * np.pi * freq * times)
    wavelet = (carrier - np.exp(-(n_cycles**2) / 2)) * np.exp(-(times**2) / (2 * sigma**2))
    return 2 * wavelet / np.vdot(carrier, wavelet).real


def analytic_band(freq: float, bandwidth: float, order: int, rate: float) -> Array:
    """Return the impulse response of a zero-phase Butterworth band-pass and the Hilbert transform."""
    sections, reach = butterworth(freq - bandwidth / 2, freq + bandwidth / 2, order, rate)
    size = 2 * scipy.fft.next_fast_len(2 * reach)
    gain = np.abs(scipy.signal.freqz_sos(sections, size // 2)[1]) ** 2
    centre = np.abs(scipy.signal.freqz_sos(sections, np.array([freq]), fs=rate)[1][0]) ** 2
    response = np.roll(scipy.fft.ifft(2 * gain / centre, size), reach)[: 2 * reach + 1]
    half = reach - int(np.argmax(np.abs(response) > 1e-8 * np.abs(response).max()))
    response = response[reach - half : reach + half + 1]
    return response - response.mean()


def _distance_to(marked: Array) -> Array:
    """Return how many samples each is from the nearest marked one in its row."""
    index = np.arange(marked.shape[-1], dtype=float)
    before = np.maximum.accumulate(np.where(marked, index, -np.inf), axis=-1)
    after = np.minimum.accumulate(np.where(marked, index, np.inf)[:, ::-1], axis=-1)[:, ::-1]
    return np.minimum(index - before, after - index)


class Convolver:
    """Convolves rows with several centred kernels. No kernel's result depends on which others there are."""

    def __init__(self, kernels: list[Array], continuation: Continuation) -> None:
        self.kernels, self.continuation = kernels, continuation
        # Kernels within an octave of length share the continuation of the rows, and its transform.
        self._octaves: dict[int, list[int]] = {}
        for number, kernel in enumerate(kernels):
            self._octaves.setdefault(2 ** round(math.log2(max(len(kernel) // 2, 2))), []).append(number)
        self._spectra: dict[int, Array] = {}

    def __reduce__(self) -> tuple[type, tuple[list[Array], Continuation]]:
        return Convolver, (self.kernels, self.continuation)

    @property
    def depth(self) -> int:
        """The samples to each side that the result depends on."""
        longest = max(self._octaves)
        return self._gaps(longest).depth(max(longest, self._reach(longest) + 1))

    def _reach(self, octave: int) -> int:
        return max(len(self.kernels[number]) for number in self._octaves[octave]) // 2

    def _gaps(self, octave: int) -> Gaps:
        return Gaps(self.continuation, max(octave // 8, 1))

    def __call__(self, rows: Array, joins: Array) -> Array:
        """Return ``(row, kernel, time)``."""
        out = np.empty((len(rows), len(self.kernels), rows.shape[1]), complex)
        for octave, numbers in self._octaves.items():
            out[:, numbers] = self._gaps(octave)(
                partial(self._run, octave), rows, joins, [len(numbers)], complex
            )
        return out

    def _spectrum(self, octave: int, size: int) -> Array:
        spectrum = self._spectra.get(octave)
        if spectrum is None or spectrum.shape[1] != size:
            wrapped = np.zeros((len(self._octaves[octave]), size), complex)
            for row, number in zip(wrapped, self._octaves[octave], strict=True):
                half = len(self.kernels[number]) // 2
                row[np.arange(-half, half + 1)] = self.kernels[number]
            spectrum = scipy.fft.fft(wrapped, overwrite_x=True)
            if size * len(self.kernels) <= 2**22:  # Worth keeping where there are many short rows.
                self._spectra[octave] = spectrum
        return spectrum

    def _run(self, octave: int, rows: Array, start: int) -> Array:
        n_samples, reach = rows.shape[1], self._reach(octave)
        size = scipy.fft.next_fast_len(n_samples + 2 * reach)
        padded = scipy.fft.fft(self.continuation.around(rows, reach, reach, octave), size)
        product = padded[:, None] * self._spectrum(octave, size)
        out = scipy.fft.ifft(product, overwrite_x=True)[..., reach : reach + n_samples]
        # Where a row is flat for a kernel's whole reach, only leakage would be left, with a steady phase.
        repeats = rows[:, 1:] == rows[:, :-1]
        if np.count_nonzero(repeats) >= min(octave // 2, n_samples - 1):
            calm = _distance_to(np.pad(~repeats, ((0, 0), (1, 0))))
            for slot, number in enumerate(self._octaves[octave]):
                out[:, slot][calm > len(self.kernels[number]) // 2] = 0
        return out
