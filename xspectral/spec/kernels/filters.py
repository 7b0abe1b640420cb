"""Filters along rows ``(row, time)``. Each depends only on samples within a known reach."""

import math

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array

#: An impulse response is followed until it has decayed to this share of its size.
_DECAY = 1e-10


def butterworth(low: float | None, high: float | None, order: int, rate: float) -> tuple[Array, int]:
    """Return a filter's second-order sections, and the samples that it takes to decay."""
    kind = "lowpass" if low is None else "highpass" if high is None else "bandpass"
    edges = [low, high] if kind == "bandpass" else low or high
    zeros, poles, gain = scipy.signal.butter(order, edges, kind, output="zpk", fs=rate)
    reach = math.ceil(math.log(_DECAY) / math.log(max(np.abs(poles).max(), 0.1))) + 6 * order + 4
    return scipy.signal.zpk2sos(zeros, poles, gain), reach


def _without_gaps(rows: Array) -> tuple[Array, Array | None]:
    """Return the rows with zeros for what is not finite, and where that is, if anywhere."""
    rows = np.asarray(rows, float)
    missing = ~np.isfinite(rows)
    return (np.where(missing, 0, rows), missing) if missing.any() else (rows, None)


def _distance_to(marked: Array) -> Array:
    """Return how many samples each is from the nearest marked one in its row."""
    index = np.arange(marked.shape[-1], dtype=float)
    before = np.maximum.accumulate(np.where(marked, index, -np.inf), axis=-1)
    after = np.minimum.accumulate(np.where(marked, index, np.inf)[:, ::-1], axis=-1)[:, ::-1]
    return np.minimum(index - before, after - index)


def _is_flat(rows: Array) -> Array:
    return rows.min(axis=-1) == rows.max(axis=-1)


def zero_phase(rows: Array, sections: Array, reach: int, passes_level: bool) -> Array:
    """Filter forwards and backwards. Samples within ``reach`` of a NaN are NaN."""
    rows, missing = _without_gaps(rows)
    level = rows[:, :1]  # Removing it keeps a flat row exactly flat.
    padding = None if rows.shape[1] > 6 * len(sections) + 3 else rows.shape[1] - 1
    out = scipy.signal.sosfiltfilt(sections, rows - level, padlen=padding)
    if passes_level:
        out += level
    if missing is not None:
        out[_distance_to(missing) <= reach] = np.nan
    return out


def polyphase_taps(up: int, down: int) -> Array:
    """Return SciPy's anti-aliasing filter, with each of its ``up`` branches scaled to one gain at 0 Hz.

    Unequal gains would turn an offset into tones that are coherent across channels.
    """
    fastest = max(up, down)
    taps = (
        scipy.signal.firwin(20 * fastest + 1, 1 / fastest, window=("kaiser", 5.0))
        if fastest > 1
        else np.ones(1)
    )
    branch = np.arange(len(taps)) % up
    return taps / (up * np.bincount(branch, taps)[branch])


def polyphase(rows: Array, up: int, down: int, taps: Array) -> Array:
    """Resample by ``up / down``, holding the first and the last value beyond the ends."""
    rows = np.asarray(rows, float)
    out = scipy.signal.resample_poly(rows, up, down, axis=-1, window=taps, padtype="edge")
    flat = _is_flat(rows)
    out[flat] = rows[flat, :1]
    return out


def analytic(rows: Array) -> Array:
    """Return the analytic signal; a flat row has no phase, so it gives NaN."""
    out = scipy.signal.hilbert(np.asarray(rows, float))
    out[_is_flat(rows)] = np.nan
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


class Convolver:
    """Convolves rows with several centred kernels. Samples within a kernel's reach of a NaN are NaN."""

    def __init__(self, kernels: list[Array], hold_edges: bool) -> None:
        self.kernels = kernels
        self.hold_edges = hold_edges
        self.reach = max(map(len, kernels)) // 2
        self._spectra: dict[int, Array] = {}

    def __reduce__(self) -> tuple[type, tuple[list[Array], bool]]:
        return Convolver, (self.kernels, self.hold_edges)

    def _spectrum(self, number: int, size: int) -> Array:
        spectrum = self._spectra.get(number)
        if spectrum is None or len(spectrum) != size:
            half = len(self.kernels[number]) // 2
            wrapped = np.zeros(size, complex)
            np.add.at(wrapped, np.arange(-half, half + 1) % size, self.kernels[number])
            spectrum = scipy.fft.fft(wrapped)
            if size * len(self.kernels) <= 2**22:  # Worth keeping where there are many short rows.
                self._spectra[number] = spectrum
        return spectrum

    def __call__(self, rows: Array) -> Array:
        """Return ``(row, kernel, time)``."""
        rows, missing = _without_gaps(rows)
        n_samples, changes = rows.shape[1], np.diff(rows, prepend=rows[:, :1]) != 0
        shortest = min(min(map(len, self.kernels)) // 2, n_samples - 1)
        # Where a row is flat for a kernel's whole reach, only leakage would be left, with a steady phase.
        calm = _distance_to(changes) if (n_samples - changes.sum(axis=1) > shortest).any() else None
        to_gap = None if missing is None else _distance_to(missing)
        out = np.empty((len(rows), len(self.kernels), n_samples), complex)
        transforms: dict[int, Array] = {}
        for number, kernel in enumerate(self.kernels):
            reach = len(kernel) // 2
            # Short kernels get short transforms, in a few sizes that kernels can share.
            room = min(self.reach, -(-reach // (n_samples // 4 + 1)) * (n_samples // 4 + 1))
            size = scipy.fft.next_fast_len(n_samples + room * (1 + self.hold_edges))
            if size not in transforms:
                transforms = {size: scipy.fft.fft(self._padded(rows, size))}
            product = transforms[size] * self._spectrum(number, size)
            out[:, number] = scipy.fft.ifft(product, overwrite_x=True)[:, :n_samples]
            if calm is not None:
                out[:, number][calm > reach] = 0
            if to_gap is not None:
                out[:, number][to_gap <= reach] = np.nan
        return out

    def _padded(self, rows: Array, size: int) -> Array:
        n_samples = rows.shape[1]
        padded = np.zeros((len(rows), size))
        padded[:, :n_samples] = rows
        if self.hold_edges:
            middle = (n_samples + size) // 2
            padded[:, n_samples:middle], padded[:, middle:] = rows[:, -1:], rows[:, :1]
        return padded


def smoothed(rows: Array, weights: Array) -> Array:
    """Return a moving average whose weights are renormalised at the edges."""
    rows = rows.astype(np.result_type(rows, float), copy=False)
    total = scipy.ndimage.correlate1d(np.ones(rows.shape[-1]), weights, mode="constant")
    return scipy.ndimage.correlate1d(rows, weights, axis=-1, mode="constant") / total
