"""The ACF and the spectrum of epochs with missing samples, for data and for simulations alike."""

import numpy as np

from ...core.deferred import scipy
from ...core.engine.blocks import pieces
from ...core.engine.jit import kernel
from ...core.engine.tiles import Sums
from ...core.gaps import runs_of
from ...core.types import Array

#: Epochs are transformed in pieces of so many samples, which stay in the cache.
PIECE_SAMPLES = 2**16
#: The sides of a longer gap are tapered apart, as its edges would spread power over all frequencies.
LONGEST_GAP = 8
_COMPLETE = np.empty((0, 0), bool)


def valid_samples(rows: Array, of_counts: bool = False) -> Array:
    """Return where ``(epoch, time)`` is finite. An epoch that does not vary is missing, unless it counted no spike."""
    valid = np.isfinite(rows)
    if of_counts:
        return valid
    varies = np.max(rows, axis=1, where=valid, initial=-np.inf) > np.min(
        rows, axis=1, where=valid, initial=np.inf
    )
    return valid & varies[:, None]


def lagged_products(rows: Array, n_lags: int) -> Array:
    """Return the sums of ``x[t] x[t + lag]`` along the last axis."""
    size = scipy.fft.next_fast_len(rows.shape[-1] + n_lags - 1, real=True)
    return scipy.fft.irfft(np.abs(scipy.fft.rfft(rows, size)) ** 2, size)[..., :n_lags]


@kernel("f8[:,:,::1]", "b1[:,::1]", "b1", "out f8[:,:,::1]")
def _centre(block: Array, valid: Array, normalise: bool, out: Array) -> None:
    """Remove each epoch's mean, put zeros for what is missing and after the end, and scale to unit energy."""
    size = block.shape[2]
    for series in range(block.shape[0]):
        for epoch in range(block.shape[1]):
            row, target = block[series, epoch], out[series, epoch]
            total = energy = 0.0
            if len(valid) == 0:
                for i in range(size):
                    total += row[i]
                mean = total / size
                for i in range(size):
                    target[i] = row[i] - mean
                    energy += target[i] * target[i]
            else:
                present, count = valid[epoch], 0.0
                for i in range(size):
                    total += row[i] if present[i] else 0.0
                    count += 1.0 if present[i] else 0.0
                mean = total / count
                for i in range(size):
                    target[i] = row[i] - mean if present[i] else 0.0
                    energy += target[i] * target[i]
            if normalise and energy > 0:
                scale = 1 / np.sqrt(energy)
                for i in range(size):
                    target[i] *= scale
            target[size:] = 0


def standardised(rows: Array, valid: Array) -> Array:
    """Return ``(epoch, time)`` with a mean of 0 and a sum of squares of 1, and with zeros where it is not valid."""
    out = np.empty((1, *rows.shape))
    _centre(rows[None], _COMPLETE if valid.all() else valid, True, out)
    return out[0]


@kernel("c16[:,:,::1]")
def _summed_power(spectra: Array) -> Array:
    out = np.zeros((spectra.shape[0], spectra.shape[2]))
    for series in range(spectra.shape[0]):
        for epoch in range(spectra.shape[1]):
            for i in range(spectra.shape[2]):
                value = spectra[series, epoch, i]
                out[series, i] += value.real * value.real + value.imag * value.imag
    return out


class Acf:
    """The mean ACF of epochs whose present samples are ``valid``."""

    def __init__(self, valid: Array, n_lags: int, pairs: bool = True) -> None:
        self.valid = _COMPLETE if valid.all() else np.ascontiguousarray(valid)
        self.size, n_samples = n_lags, valid.shape[1]
        self.n_fft = scipy.fft.next_fast_len(n_samples + n_lags - 1, real=True)
        self.count: Array = np.full(n_lags, float(valid.any(axis=1).sum()))
        self.correction = None
        if pairs and self.valid.size:
            counts = np.rint(lagged_products(valid.astype(float), n_lags))
            share = counts / (n_samples - np.arange(n_lags))
            self.correction = np.divide(share[:, :1], share, out=np.zeros_like(share), where=counts > 0)
            self.count = (counts > 0).sum(axis=0).astype(float)

    def total(self, block: Array, epochs: slice) -> Array:
        """Return the sum over ``epochs`` of ``(series, epoch, time)``; `count` turns it into the mean."""
        centred = np.empty((*block.shape[:2], self.n_fft))
        _centre(block, self.valid[epochs], True, centred)
        spectra = scipy.fft.rfft(centred)
        if self.correction is None:  # The sum of the ACFs is the inverse of the summed power.
            return scipy.fft.irfft(_summed_power(spectra), self.n_fft)[:, : self.size]
        each = scipy.fft.irfft(spectra * spectra.conj(), self.n_fft, overwrite_x=True)[..., : self.size]
        return np.einsum("sel,el->sl", each, self.correction[epochs])


#: The mean height of a raised cosine. Hann's ends at 0, so far less leaks down a steep spectrum.
HAMMING, HANN = 0.54, 0.5


def _raised_cosine(size: int, level: float) -> Array:
    return level - (1 - level) * np.cos(2 * np.pi * np.arange(size) / size)


def spectrum_tapers(valid: Array, level: float = HAMMING) -> Array:
    """Return windows ``(epoch, time)`` of unit energy. The sides of a long gap are tapered apart."""
    tapers = np.tile(_raised_cosine(valid.shape[1], level), (len(valid), 1))
    for row in np.flatnonzero(~valid.all(axis=1)):
        for start, stop in runs_of(valid[row], longest_gap=LONGEST_GAP):
            tapers[row, start:stop] = _raised_cosine(stop - start, level)
    tapers *= valid
    return tapers / np.maximum(np.linalg.norm(tapers, axis=1, keepdims=True), 1e-300)


class Spectrum:
    """The mean density of epochs, from their tapered periodograms."""

    def __init__(self, valid: Array, rate: float, level: float = HAMMING) -> None:
        self.valid = _COMPLETE if valid.all() else np.ascontiguousarray(valid)
        self.size = valid.shape[1] // 2 + 1
        self.count: Array = np.full(self.size, float(valid.any(axis=1).sum()))
        tapers = spectrum_tapers(valid if self.valid.size else valid[:1], level)
        self.tapers = np.broadcast_to(tapers, valid.shape)
        bins = np.arange(self.size)
        self.scale = np.where((bins == 0) | (2 * bins == valid.shape[1]), 1, 2) / rate

    def total(self, block: Array, epochs: slice) -> Array:
        """Return the sum over ``epochs`` of ``(series, epoch, time)``; `count` turns it into the mean."""
        centred = np.empty(block.shape)
        _centre(block, self.valid[epochs], False, centred)
        centred *= self.tapers[epochs]
        return _summed_power(scipy.fft.rfft(centred)) * self.scale


def _lomb_scargle_total(rows: Array, valid: Array, rate: float) -> Array:
    """On an even grid, Lomb's sums are Fourier transforms: of the data at f and of the mask at 2f."""
    centred, bins = np.empty((1, *rows.shape)), np.arange(rows.shape[1] // 2 + 1)
    _centre(rows[None], valid, False, centred)
    doubled = scipy.fft.fft(valid.astype(float))[:, 2 * bins % rows.shape[1]]
    n_valid, size = valid.sum(axis=1, keepdims=True), np.abs(doubled)
    sums = np.stack([n_valid + size, n_valid - size])
    cosine, sine = np.divide(2 / rate, sums, out=np.zeros_like(sums), where=sums > 1e-9 * n_valid)
    turned = scipy.fft.rfft(centred[0]) * np.exp(-0.5j * np.angle(doubled))
    return (turned.real**2 * cosine + turned.imag**2 * sine).sum(axis=0)


def summary_sums(kind: str, size: int, rate: float, block: Array) -> Sums:
    """Sum ``(batch, epoch, time)``. ``kind`` is ``"psd"``, ``"hann"``, ``"lomb"``, or the ACF's rule for gaps."""
    total, count = np.zeros((2, len(block), size))
    for batch in range(len(block)):
        for (epochs,) in pieces(block.shape[1:2], PIECE_SAMPLES // block.shape[2]):
            rows = np.ascontiguousarray(block[batch, epochs], float)
            valid = valid_samples(rows)
            if kind == "lomb" and (gappy := valid.any(axis=1) & ~valid.all(axis=1)).any():
                total[batch] += _lomb_scargle_total(rows[gappy], valid[gappy], rate)
                count[batch] += gappy.sum()
                valid[gappy] = False
            level = {"psd": HAMMING, "lomb": HAMMING, "hann": HANN}.get(kind)
            summary = Spectrum(valid, rate, level) if level else Acf(valid, size, kind == "pairs")
            total[batch] += summary.total(rows[None], slice(None))[0]
            count[batch] += summary.count
    return total, count


def finish_summary(sums: Sums, n_samples: int) -> Array:
    """Return the mean over the epochs that have a value; NaN if none has."""
    return sums[0] / sums[1]
