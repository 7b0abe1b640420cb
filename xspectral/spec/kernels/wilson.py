"""Wilson's factorisation of cross-spectra ``(batch, freq, k, k)``, and the directed measures that follow from it.

The bins run from 0 Hz to Nyquist. No measure here changes if all of a matrix is multiplied by a number at each
frequency, so that number is divided out first. That undoes the one-sided doubling, the dent that removing the mean
leaves, and a filter that all channels share.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.engine.blocks import pieces
from ...core.engine.jit import kernel
from ...core.types import Array
from ...core.warning import warn

DIRECTED_KINDS = ("gpdc", "pdc", "dtf")
NO_FILTERS = (
    "The factorisation needs every frequency, so values are wrong in the pass band too. Pass the unfiltered signal, "
    "and select frequencies afterwards."
)
_MAX_ITERATIONS, _TOLERANCE = 60, 1e-7
#: Channels follow from one another if their coherency has a smaller eigenvalue: at one bin, or on average.
_SINGULAR, _NEARLY_SINGULAR = 1e-10, 1e-5
#: No brain's spectrum falls by so large a factor within an octave.
_CLIFF = 1e4


@kernel("c16[:,:,:,::1]", "c16[:,:,:,::1]")
def _whitened_pairs(factor: Array, spectra: Array) -> Array:
    out = np.empty(factor.shape, np.complex128)
    for batch in range(len(factor)):
        for freq in range(factor.shape[1]):
            a, b = factor[batch, freq, 1, 1], -factor[batch, freq, 0, 1]
            c, d = -factor[batch, freq, 1, 0], factor[batch, freq, 0, 0]
            xx, xy, yy = (
                spectra[batch, freq, 0, 0].real,
                spectra[batch, freq, 0, 1],
                spectra[batch, freq, 1, 1].real,
            )
            determinant = a * d - b * c
            scale = 1 / (determinant.real**2 + determinant.imag**2)
            p, q = a * xx + b * xy.conjugate(), a * xy + b * yy
            r, s = c * xx + d * xy.conjugate(), c * xy + d * yy
            out[batch, freq, 0, 0] = (p * a.conjugate() + q * b.conjugate()).real * scale
            out[batch, freq, 1, 1] = (r * c.conjugate() + s * d.conjugate()).real * scale
            out[batch, freq, 0, 1] = (p * c.conjugate() + q * d.conjugate()) * scale
            out[batch, freq, 1, 0] = out[batch, freq, 0, 1].conjugate()
    return out


@kernel("c16[:,:,:,::1]", "c16[:,:,:,::1]")
def _multiplied_pairs(left: Array, right: Array) -> Array:
    out = np.empty(left.shape, np.complex128)
    for batch in range(len(left)):
        for freq in range(left.shape[1]):
            for i in range(2):
                for j in range(2):
                    first = left[batch, freq, i, 0] * right[batch, freq, 0, j]
                    out[batch, freq, i, j] = first + left[batch, freq, i, 1] * right[batch, freq, 1, j]
    return out


def _whitened(factor: Array, spectra: Array) -> Array:
    inverse = np.linalg.inv(factor)
    return inverse @ spectra @ inverse.conj().mT


class Factors(NamedTuple):
    """``S = factor factor*`` with a minimum-phase factor, whose value at lag 0 is ``first`` ``(batch, k, k)``."""

    factor: Array
    first: Array

    @property
    def noise(self) -> Array:
        """The variance of each channel's innovation, ``(batch, 1, k)``."""
        return np.einsum("bij,bij->bi", self.first, self.first)[:, None]


def factorise(spectra: Array, n_fft: int) -> Factors:
    """Return the factors by Newton's method; NaN where it does not converge."""
    size, spectra = spectra.shape[-1], np.ascontiguousarray(spectra)
    whiten, multiply = (_whitened_pairs, _multiplied_pairs) if size == 2 else (_whitened, np.matmul)
    start = np.linalg.cholesky(spectra.real.mean(axis=1, keepdims=True))
    factor, out = (
        np.repeat(start.astype(complex), spectra.shape[1], axis=1),
        np.full(spectra.shape, np.nan, complex),
    )
    waiting = np.arange(len(spectra))
    for _ in range(_MAX_ITERATIONS):
        # The causal half of what is left. Lag 0, and the lag that is its own opposite, are shared with the other half.
        lags = scipy.fft.irfft(whiten(factor, spectra), n_fft, axis=1, overwrite_x=True)[:, : n_fft // 2 + 1]
        lags[:, 0] -= np.eye(size)
        error = np.einsum("blij,blij->b", lags, lags)
        lags[:, 0] = lags[:, 0] / 2 + np.eye(size)
        lags[:, -1] /= 2 - n_fft % 2
        factor = multiply(factor, scipy.fft.rfft(lags, n_fft, axis=1))
        if (is_done := ~(error > _TOLERANCE**2)).any():
            out[waiting[is_done]] = factor[is_done]
            waiting, factor, spectra = waiting[~is_done], factor[~is_done], spectra[~is_done]
        if len(waiting) == 0:
            break
    weights = np.r_[1, np.full(n_fft // 2 - 1, 2), 1 + n_fft % 2] / n_fft
    return Factors(out, np.einsum("f,bfij->bij", weights, out.real))


def has_cliff(power: Array) -> bool:
    """Return whether a spectrum among ``(row, freq)`` has the edge of a filter's stop band."""
    edges = [1]
    while edges[-1] < power.shape[1] - 10:
        edges.append(min(max(edges[-1] + 7, round(1.19 * edges[-1])), power.shape[1] - 3))
    edges.append(power.shape[1])
    levels = np.stack(
        [np.median(power[:, low:high], axis=1) for low, high in itertools.pairwise(edges)], axis=1
    )
    centres = np.add(edges[:-1], edges[1:])
    near = np.argwhere(np.abs(np.log2(centres[:, None] / centres)) <= 1.01)
    is_high_passed = levels.max(axis=1) > _CLIFF * power[:, 1:4].min(axis=1)
    return bool((levels[:, near[:, 0]] > _CLIFF * levels[:, near[:, 1]]).any() or is_high_passed.any())


@dataclass(frozen=True)
class Directed:
    """Maps cross-spectra to Granger causality if there are no ``kinds``, and else to those kinds of coherence."""

    #: None for a stored cross-spectrum that does not say where Nyquist is.
    n_fft: int | None
    kinds: tuple[str, ...]
    time_reversed: bool
    #: The tasks of one result share this, so that they warn only once.
    call: str
    #: Whether that has been said already.
    is_filtered: bool = False

    def of_pairs(self, rows: Array) -> Array:
        """Return ``(row, direction, freq)`` from ``(row, 3, freq)``: the cross-spectrum, and the two powers."""
        cross, first, second = rows.swapaxes(0, 1)
        spectra = np.stack([first, cross, cross.conj(), second], axis=-1).reshape(*cross.shape, 2, 2)
        out, step = np.empty((len(rows), 2, cross.shape[1])), 2**12 // cross.shape[1]
        is_live: Array = np.all(rows[:, 1:, 1:].real > 0, axis=(1, 2))
        self._warn_of_filters(rows[is_live, 1:].real.reshape(-1, cross.shape[1]))
        for (part,) in pieces(out.shape[:1], step):
            out[part] = self._measured(spectra[part], is_live[part])[0][:, :, [0, 1], [1, 0]].mT
        return out

    def of_matrices(self, rows: Array) -> Array:
        """Return ``(row, kind, source, target, freq)`` from ``(row, freq, channel, channel)``."""
        out = np.full((len(rows), max(len(self.kinds), 1), *rows.shape[2:], rows.shape[1]), np.nan)
        for found, spectra in zip(out, rows, strict=True):
            power = np.einsum("fii->if", spectra).real
            used = np.flatnonzero((power[:, 1:] > 0).all(axis=1))
            if 1 < len(used) < len(power):
                warn(
                    "Channels that are flat, or NaN in every epoch, were left out of the joint model, so links through "
                    "them look direct. Drop them.",
                    once=self.call,
                )
            if len(used) > 1:
                self._warn_of_filters(power[used])
                values = self._measured(spectra[None, :, used[:, None], used], np.ones(1, bool))[:, 0]
                found[:, used[:, None], used] = np.moveaxis(values, 1, -1)
        return out

    def _warn_of_filters(self, power: Array) -> None:
        if not self.is_filtered and has_cliff(power):
            warn(
                f"A spectrum changes by over 40 dB within an octave, as at a filter's edge. {NO_FILTERS}",
                self.call,
            )

    def _length(self, spectra: Array) -> int:
        if self.n_fft is None and (np.abs(spectra[:, -1].imag) > 1e-9 * np.abs(spectra[:, -1]).max()).any():
            raise ValueError(
                "This cross-spectrum does not end at the Nyquist frequency, where it would be real. Compute csd() "
                "again, pass it whole, and select frequencies afterwards."
            )
        return self.n_fft or 2 * spectra.shape[1] - 2

    def _measured(self, spectra: Array, is_live: Array) -> Array:
        """Return ``(kind, batch, freq, source, target)``."""
        out = np.full((max(len(self.kinds), 1), *spectra.shape), np.nan)
        spectra, scale, is_regular = _normalised(spectra[is_live].astype(complex, copy=False))
        if not is_regular.all():
            warn(
                "The cross-spectrum is singular, and so NaN, for some channels: one repeats another, or follows from "
                "the others, or there are too few epochs. Drop a repeated channel, or any one after an average "
                "reference, and pass data that are not narrowly filtered.",
                once=self.call,
            )
        if is_regular.any():
            spectra, n_fft = spectra[is_regular], self._length(spectra[is_regular])
            if self.kinds:
                values = _coherences(self.kinds, factorise(spectra, n_fft), scale[is_regular])
            else:
                values = _granger(spectra, n_fft)[None]
            if self.time_reversed:
                values -= _granger(spectra.conj(), n_fft)
                values = values - values.mT
            out[:, np.flatnonzero(is_live)[is_regular]] = values
            if np.isnan(values[..., 0, 1]).any():
                warn(
                    "The factorisation of a cross-spectrum did not converge, and is NaN. Average more epochs.",
                    self.call,
                )
        return out


def _normalised(spectra: Array) -> tuple[Array, Array, Array]:
    """Return spectra whose powers are near 1, the scale ``(batch, k)`` of each channel, and which are regular."""
    power = np.einsum("bfii->bfi", spectra).real  # A view, which sees the next lines.
    # Without a taper, the mean takes all of 0 Hz with it.
    empty = ~(power[:, 0] > 1e-12 * power[:, 1]).all(axis=1)
    spectra[empty, 0] = spectra[empty, 1].real
    logs = np.log(power) / 2
    scale = np.exp(logs.mean(axis=1))
    gain = np.exp(-(logs - logs.mean(axis=1, keepdims=True)).mean(axis=2, keepdims=True)) / scale[:, None]
    if spectra.shape[-1] == 2:
        least = 1 - np.abs(spectra[..., 0, 1]) * np.exp(-logs.sum(axis=2))
    else:
        least = np.linalg.eigvalsh(np.nan_to_num(spectra * np.exp(-logs[..., None] - logs[..., None, :])))[
            ..., 0
        ]
    is_regular = (least.min(axis=1) > _SINGULAR) & (least.mean(axis=1) > _NEARLY_SINGULAR)
    return spectra * (gain[..., None] * gain[..., None, :]), scale, is_regular


def _granger(spectra: Array, n_fft: int) -> Array:
    """Return ``(batch, freq, source, target)``, given all other channels (Geweke 1982, 1984).

    It is the target's power over the part that its own innovation explains, once the other channels but the source
    have explained what they can.
    """
    full, size, out = factorise(spectra, n_fft), spectra.shape[-1], np.full(spectra.shape, np.nan)
    if size == 2:
        own = np.abs((full.factor * full.first[:, None]).sum(axis=3)) ** 2 / full.noise
        out[:, :, [1, 0], [0, 1]] = np.log(np.einsum("bfii->bfi", spectra).real / own)
        return np.maximum(out, 0)
    responses = full.factor @ full.first[:, None].mT
    for source in range(size):
        kept = np.delete(np.arange(size), source)
        reduced = factorise(spectra[..., kept[:, None], kept], n_fft)
        whitening = reduced.first[:, None] @ np.linalg.inv(reduced.factor)
        own = np.abs(np.einsum("bfij,bfji->bfi", whitening, responses[..., kept[:, None], kept])) ** 2
        out[:, :, source, kept] = np.log(reduced.noise * full.noise[..., kept] / own)
    return np.maximum(out, 0)


def _coherences(kinds: tuple[str, ...], factors: Factors, scale: Array) -> Array:
    """Return ``(kind, batch, freq, source, target)``."""
    units, values = (scale[:, None, :, None] / scale[:, None, None, :]) ** 2, []
    for kind in kinds:
        if kind == "dtf":
            power = np.abs(factors.factor @ np.linalg.inv(factors.first)[:, None]) ** 2 * units
        else:
            power = np.abs(factors.first[:, None] @ np.linalg.inv(factors.factor)) ** 2
            power *= units if kind == "pdc" else 1 / factors.noise[..., None]
        values.append((power / power.sum(axis=-1 if kind == "dtf" else -2, keepdims=True)).mT)
    return np.stack(values)
