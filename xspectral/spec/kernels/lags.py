"""From spectra to curves along lags, which are counted in samples."""

from dataclasses import dataclass

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array

#: At lag 0 an antisymmetrised pattern vanishes, so its shape is taken from just beside it.
_NEARLY_ZERO = 1e-3


def lag_strength(spectra: Array, first_bin: int, n_fft: int, lags: Array) -> Array:
    """Return the modulus of the inverse transform of rows that start at ``first_bin``, at ``lags``."""
    padded = np.zeros((len(spectra), n_fft), complex)
    padded[:, first_bin : first_bin + spectra.shape[1]] = spectra
    return np.abs(scipy.fft.ifft(padded, overwrite_x=True)[:, lags])


@dataclass(frozen=True)
class Patterns:
    """What a pure delay leaves along f2 in a band, once the bispectrum is summed over f1."""

    bins: range
    n_fft: int
    antisym: bool
    phase_only: bool

    def at(self, lags: Array) -> Array:
        """Return ``(lag, bin)``, each row of unit norm."""
        size = len(self.bins)
        turns = -2j * np.pi / self.n_fft * np.where(lags == 0, _NEARLY_ZERO, lags)[:, None]
        patterns = np.exp(turns * np.array(self.bins))
        if self.antisym:
            # Each f1 adds exp(-i w2 lag) - exp(-i w1 lag), whose last factor depends only on f1 - f2.
            terms = 1 - np.exp(turns * np.arange(1 - size, size))
            if self.phase_only:
                terms /= np.maximum(np.abs(terms), 1e-9)
            totals = np.cumsum(np.pad(terms, [(0, 0), (1, 0)]), axis=1)[:, ::-1]
            patterns *= totals[:, :size] - totals[:, size:]
        return patterns / np.linalg.norm(patterns, axis=1, keepdims=True)

    def strength(self, spectra: Array, first_bin: int, lags: Array) -> Array:
        """Return how well rows match each lag's pattern, on the scale of `lag_strength`."""
        own = spectra[:, self.bins.start - first_bin : self.bins.stop - first_bin]
        parts = np.array_split(lags, 1 + len(lags) * len(self.bins) // 2**19)
        matches = np.hstack([np.abs(own @ self.at(part).conj().T) for part in parts])
        return matches * (np.sqrt(len(self.bins)) / self.n_fft)

    def errors(self, curves: Array, lags: Array, peaks: Array) -> Array:
        """Return about the standard error of each curve's peak, from how it differs from a pure delay's curve."""
        errors = np.full(len(curves), np.nan)
        reach = 2.5 * self.n_fft / len(self.bins)
        for row in np.flatnonzero(np.isfinite(peaks)):
            near = np.flatnonzero(np.abs(lags - peaks[row]) < reach)
            near = near[:: 1 + len(near) // 200]
            pure = np.abs(
                self.at(np.r_[peaks[row] + 0.5, peaks[row] - 0.5, lags[near]]).conj()
                @ self.at(peaks[[row]])[0]
            )
            bend = 4 * (2 - pure[0] - pure[1])
            top = np.argmax(curves[row, near])
            misfit = curves[row, near] / curves[row, near[top]] * pure[2 + top] - pure[2:]
            errors[row] = np.sqrt(np.mean(misfit**2) / bend)
        return errors


def correlations(weighting: str | None, weights: Array, n_fft: int, lags: Array, rows: Array) -> Array:
    """Return ``(row, lag)`` from rows of a cross-spectrum and two powers. ``weights`` is 1 within the band."""
    cross, powers = rows[:, 0], rows[:, 1:].real
    if weighting is None:
        totals = scipy.fft.irfft(powers * weights, n_fft)[..., 0]
        spectra = cross / np.sqrt(totals.prod(axis=1, keepdims=True))
    else:
        size = np.abs(cross) if weighting == "phase" else np.sqrt(powers.prod(axis=1))
        spectra = cross / np.where(size == 0, np.inf, size) / scipy.fft.irfft(weights, n_fft)[0]
        spectra = spectra if weighting == "phase" else 2j * spectra.imag
        spectra[~np.all(np.any(powers > 0, axis=2), axis=1)] = np.nan
    return scipy.fft.irfft(spectra.conj() * weights, n_fft)[:, lags]
