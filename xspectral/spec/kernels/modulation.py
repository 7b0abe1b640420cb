"""The amplitude in fast bands by the phase in slow ones.

A band is cut out of the Fourier transform, with cosine flanks, and is transformed back at just enough samples to
fill every bin of phase in each cycle.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.engine.blocks import pieces
from ...core.engine.jit import kernel
from ...core.engine.tiles import Sums
from ...core.gaps import by_pattern, runs_of
from ...core.types import Array
from .ends import Continuation

MODULATION_KINDS = ("tort", "mvl")
_PIECE_SAMPLES = 2**16


class Bands(NamedTuple):
    """Bands that pass all from ``low`` to ``high``, and fall to nothing over ``flank``; in cycles per sample."""

    low: Array
    high: Array
    flank: Array

    def bins(self, size: int) -> tuple[Array, Array]:
        """Return each band's first bin in a transform of this size, and the gains ``(band, bin)`` from there."""
        low, high, flank = (edge[:, None] * size for edge in self)
        first = np.maximum(np.ceil(low - flank), 1).astype(np.int64)
        bins = first + np.arange(int(np.max(high + flank - first)) + 1)
        outside = np.clip(np.maximum(low - bins, bins - high) / flank, 0, 1)
        return first[:, 0], np.cos(np.pi / 2 * outside) ** 2 * (outside < 1) * (2 * bins < size)


class Slow(NamedTuple):
    """A band of phase, and the bands of amplitude that go with it, which fill ``columns`` of the result."""

    band: Bands
    fast: Bands
    columns: Array

    @property
    def edge(self) -> int:
        """The samples at each end of a run that the filters have mostly made up."""
        return math.ceil(max(0.75 / self.band.flank[0], 1.5 / self.band.low[0]))


@kernel("c16[:,::1]", "i8[::1]", "f8[:,::1]", "i8")
def _cut_out(spectra: Array, first: Array, gains: Array, size: int) -> Array:
    out = np.zeros((len(spectra), len(first), size), np.complex128)
    for row in range(len(spectra)):
        for band in range(len(first)):
            for at in range(min(gains.shape[1], spectra.shape[1] - first[band])):
                out[row, band, at] = spectra[row, first[band] + at] * gains[band, at]
    return out


@kernel("c16[:,:]", "c16[:,:,:]", "i8[::1]", "i8[::1]", "i8")
def _binned(
    slow: Array, fast: Array, sources: Array, targets: Array, n_bins: int
) -> tuple[Array, Array, Array]:
    """Return for each pair of rows the summed amplitudes by bin, the counts, and the sums of amplitude times phasor."""
    n_bands, n_samples = fast.shape[1:]
    totals, counts = np.zeros((len(sources), n_bands, n_bins)), np.zeros((len(sources), n_bins))
    vectors = np.zeros((len(sources), n_bands), np.complex128)
    places, real, imag = np.empty(slow.shape, np.int64), np.empty(slow.shape), np.empty(slow.shape)
    for row in range(len(slow)):
        for time in range(n_samples):
            angle = math.atan2(slow[row, time].imag, slow[row, time].real)
            places[row, time] = min(int((angle / (2 * math.pi) + 0.5) * n_bins), n_bins - 1)
            real[row, time], imag[row, time] = math.cos(angle), math.sin(angle)
    amplitude = np.empty(n_samples)
    for pair in range(len(sources)):
        place, cosine, sine = places[sources[pair]], real[sources[pair]], imag[sources[pair]]
        for time in range(n_samples):
            counts[pair, place[time]] += 1
        for band in range(n_bands):
            values, total = fast[targets[pair], band], totals[pair, band]
            along = across = 0.0
            for time in range(n_samples):
                amplitude[time] = math.sqrt(values[time].real ** 2 + values[time].imag ** 2)
                along += amplitude[time] * cosine[time]
                across += amplitude[time] * sine[time]
            for time in range(n_samples):
                total[np.uint64(place[time])] += amplitude[time]
            vectors[pair, band] = complex(along, across)
    return totals, counts, vectors


@dataclass(frozen=True)
class Modulation:
    """Sums blocks ``(batch, epoch, [channel,] time)`` for ``pairs (pair, 2)`` of channels."""

    slow: list[Slow | None]
    n_columns: int
    n_bins: int
    pairs: Array
    continuation: Continuation
    joins: Array

    def sums(self, block: Array) -> Sums:
        """Return on ``(batch, pair, slow, ...)`` what `_binned` does, and the epochs that each pair had."""
        n_batch, n_epochs, size = *block.shape[:2], block.shape[-1]
        rows = np.asarray(block, float).reshape(-1, size)
        n_channels, n_pairs = len(rows) // (n_batch * n_epochs), len(self.pairs)
        # An item is one pair in one epoch. Items that have the same gaps are filtered together.
        ends = (n_channels * np.arange(n_batch * n_epochs)[:, None, None] + self.pairs).reshape(-1, 2)
        entries = (np.arange(len(ends)) // (n_epochs * n_pairs)) * n_pairs + np.arange(len(ends)) % n_pairs
        shape = (n_batch * n_pairs, len(self.slow))
        sums = np.zeros((*shape, self.n_columns, self.n_bins)), np.zeros((*shape, self.n_bins))
        out, counted = (*sums, np.zeros((*shape, self.n_columns), complex)), np.zeros(len(ends), bool)
        finite = np.isfinite(rows)
        groups = [(np.arange(len(ends)), finite[0])] if finite.all() else by_pattern(finite[ends].all(axis=1))
        for items, present in groups:
            for start, stop in runs_of(present, self.joins):
                run = rows[:, start:stop]
                live = items[(np.ptp(run, axis=1) > 0)[ends[items]].all(axis=1)]
                counted[live] = True
                for (part,) in pieces(live.shape, max(n_pairs, 4 * _PIECE_SAMPLES // (stop - start))):
                    self._add(run, ends[live[part]], entries[live[part]], out)
        counts = counted.reshape(n_batch, n_epochs, n_pairs).sum(axis=1)
        return *(part.reshape(n_batch, n_pairs, *part.shape[1:]) for part in out), counts

    def _add(self, run: Array, ends: Array, entries: Array, out: Sums) -> None:
        add: Any = np.add.at
        used, ends = np.unique(ends, return_inverse=True)
        ends, length, transforms = ends.reshape(-1, 2), run.shape[1], {}
        for number, slow in enumerate(self.slow):
            if slow is None or length <= 2 * slow.edge:
                continue
            # Bands of about the same reach share a transform. No result depends on which other bands there are.
            before = 2 ** math.ceil(math.log2(slow.edge))
            size = scipy.fft.next_fast_len(length + 2 * before, real=True)
            if before not in transforms:
                padded = self.continuation.around(run[used], before, size - length - before, before)
                # The transform joins the two ends, which a drift would leave far apart.
                padded -= np.linspace(padded[:, 0], padded[:, -1], size, axis=1)
                transforms[before] = scipy.fft.rfft(padded)
            spectra, (first, gain), fast = transforms[before], slow.band.bins(size), slow.fast.bins(size)
            width = np.max(slow.fast.high - slow.fast.low)
            n_short = scipy.fft.next_fast_len(
                math.ceil(size * max((self.n_bins + 2) * slow.band.high[0], 3 * width) + 2)
            )
            kept = slice(
                *(math.ceil(at * n_short / size) for at in (before + slow.edge, before + length - slow.edge))
            )
            # The phase needs its carrier, which an amplitude does not.
            gains = np.pad(gain, [(0, 0), (first[0], 0)])
            for (part,) in pieces(
                ends.shape[:1], max(len(self.pairs), _PIECE_SAMPLES // n_short // len(slow.columns))
            ):
                (sources, source), (targets, target) = (
                    np.unique(end, return_inverse=True) for end in ends[part].T
                )
                phases = scipy.fft.ifft(
                    _cut_out(spectra[sources], 0 * first, gains, n_short), overwrite_x=True
                )
                for (some,) in pieces(slow.columns.shape, 16 * _PIECE_SAMPLES // n_short // len(targets)):
                    bands = _cut_out(spectra[targets], fast[0][some], fast[1][some], n_short)
                    bands = scipy.fft.ifft(bands, overwrite_x=True, norm="forward")
                    totals, counts, vectors = _binned(
                        phases[:, 0, kept], bands[..., kept], source, target, self.n_bins
                    )
                    where, samples = (entries[part, None], number, slow.columns[some]), size / n_short
                    add(out[0], where, totals * (2 / size * samples))
                    add(out[2], where, vectors * (2 / size * samples))
                add(out[1], (entries[part], number), counts * samples)


def finish_histogram(sums: Sums, _: int = 0) -> Array:
    """Return the mean amplitudes ``(batch, pair, slow, fast, bin)``."""
    means = sums[0] / sums[1][..., None, :]
    return np.where(sums[0].any(axis=-1, keepdims=True), means, np.nan)


def finish_index(kinds: list[str], sums: Sums, _: int) -> Array:
    """Return ``(batch, pair, slow, fast, kind)``."""
    means = finish_histogram(sums)
    entropy = scipy.special.entr(means / means.sum(axis=-1, keepdims=True)).sum(axis=-1)
    values = {
        "tort": np.maximum(1 - entropy / np.log(means.shape[-1]), 0),
        "mvl": np.abs(sums[2]) / sums[0].sum(axis=-1),
    }
    return np.stack([values[kind] for kind in kinds], axis=-1)
