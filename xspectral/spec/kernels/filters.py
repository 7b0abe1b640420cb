"""Filters along rows ``(row, time)``. Each depends only on samples within a known reach."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array
from .ends import Continuation, Gaps

#: An impulse response is followed until it has decayed to this share of its size.
_DECAY = 1e-10


def butterworth(low: float | None, high: float | None, order: int, rate: float) -> tuple[Array, int]:
    """Return a filter's second-order sections, and the samples that it takes to decay."""
    kind = "lowpass" if low is None else "highpass" if high is None else "bandpass"
    edges = [low, high] if kind == "bandpass" else low or high
    zeros, poles, gain = scipy.signal.butter(order, edges, kind, output="zpk", fs=rate)
    reach = math.ceil(math.log(_DECAY) / math.log(max(np.abs(poles).max(), 0.1))) + 6 * order + 4
    return scipy.signal.zpk2sos(zeros, poles, gain), reach


def notches(freqs: Array, width: float, rate: float) -> tuple[Array, int]:
    """Return the same as `butterworth` for a notch at each frequency."""
    sections = np.array([np.r_[scipy.signal.iirnotch(freq, freq / width, rate)] for freq in freqs])
    radius = max(np.abs(np.roots(section[3:])).max() for section in sections)
    return sections, math.ceil(math.log(_DECAY) / math.log(max(radius, 0.1))) + 10


@dataclass(frozen=True)
class ZeroPhase:
    """Runs a recursive filter forwards and backwards. ``passes_level`` is whether it keeps an offset and a drift."""

    sections: Array
    reach: int
    passes_level: bool
    continuation: Continuation

    @property
    def gaps(self) -> Gaps:
        """Over a gap of more than one or two time constants, the far side tells nothing more."""
        return Gaps(self.continuation, max(self.reach // 16, 1))

    def __call__(self, rows: Array, joins: Array) -> Array:
        """Return the filtered rows."""
        return self.gaps(self._run, rows, joins)

    def _run(self, rows: Array, start: int) -> Array:
        level = rows[:, :1]  # Removing it keeps a flat row exactly flat.
        rows, size = rows - level, rows.shape[1]
        if size < self.reach and self.continuation.fade:
            out = self._periodic(rows)
        else:
            padded = self.continuation.around(rows, self.reach, self.reach, self.reach // 4)
            out = scipy.signal.sosfiltfilt(self.sections, padded, padtype=None)[:, self.reach : -self.reach]
        return out + level if self.passes_level else out

    def _periodic(self, rows: Array) -> Array:
        """Filter rows shorter than the ringing: mirrored for ever, they repeat after twice their length."""
        size, half = rows.shape[1], (rows.shape[1] + 1) // 2
        ramp = np.arange(size) - (size - 1) / 2
        line = np.outer(rows @ ramp / max(ramp @ ramp, 1e-9), ramp)
        rows = rows - line
        after, before = (self.continuation(side[:, :half], half, 0) for side in (rows[:, ::-1], rows))
        spectrum = scipy.fft.rfft(np.hstack([rows, after[:, : size - half], before[:, ::-1]]))
        spectrum *= _gain(self.sections.tobytes(), size)
        out = scipy.fft.irfft(spectrum, 2 * size)[:, :size]
        return out + line if self.passes_level else out


def windowed_sinc(low: float | None, high: float | None, rate: float) -> Array:
    """Return the taps of a filter that passes all from ``low`` to ``high``, with MNE's default transition bands."""
    edges = []
    if high is not None:
        width = min(max(high / 4, 2), rate / 2 - high)
        edges.append((1, high + width / 2, width))
    if low is not None:
        width = min(max(low / 4, 2), low)
        edges.append((-1, low - width / 2, width))
    # A Hamming window of 3.3 / width seconds gives a transition of that width.
    sizes = [round(3.3 * rate / width) | 1 for *_, width in edges]
    taps = np.zeros(max(sizes))
    taps[len(taps) // 2] = high is None
    for (sign, cutoff, _), size in zip(edges, sizes, strict=True):
        start = (len(taps) - size) // 2
        taps[start : start + size] += sign * scipy.signal.firwin(size, cutoff, fs=rate)
    return taps


@dataclass(frozen=True)
class Symmetric:
    """Applies symmetric taps once, centred, in the way that `ZeroPhase` applies its sections."""

    taps: Array
    passes_level: bool
    continuation: Continuation

    @property
    def reach(self) -> int:
        """The samples to each side that a new one depends on."""
        return len(self.taps) // 2

    @property
    def gaps(self) -> Gaps:
        """A gap is bridged if it is short against the taps."""
        return Gaps(self.continuation, max(self.reach // 4, 1))

    def __call__(self, rows: Array, joins: Array) -> Array:
        """Return the filtered rows."""
        return self.gaps(self._run, rows, joins)

    def _run(self, rows: Array, start: int) -> Array:
        level = rows[:, :1]
        padded = self.continuation.around(rows - level, self.reach, self.reach, self.reach)
        return scipy.signal.oaconvolve(padded, self.taps[None], "valid", axes=1) + level * self.passes_level


@lru_cache(maxsize=4)
def _gain(sections: bytes, size: int) -> Array:
    angles = np.pi * np.arange(size + 1) / size
    return np.abs(scipy.signal.freqz_sos(np.frombuffer(sections).reshape(-1, 6), angles)[1]) ** 2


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


@dataclass(frozen=True)
class Resampler:
    """Resamples by ``up / down``. New sample j lies at the old position ``j * down / up``, in whichever run."""

    up: int
    down: int
    taps: Array
    continuation: Continuation

    @property
    def reach(self) -> int:
        """The old samples to each side that a new one depends on."""
        return len(self.taps) // (2 * self.up) + 2

    @property
    def gaps(self) -> Gaps:
        """A gap of up to two new samples is bridged."""
        return Gaps(self.continuation, max(self.reach // 5, 1))

    def __call__(self, rows: Array, joins: Array) -> Array:
        """Return the resampled rows."""
        return self.gaps(self._run, rows, joins, ratio=(self.up, self.down))

    def _run(self, rows: Array, start: int) -> Array:
        up, down, level = self.up, self.down, rows[:, :1]
        before = self.reach + (start - self.reach) % down  # The padded run starts on a new sample.
        padded = self.continuation.around(rows, before, self.reach, self.reach)
        padded -= level
        first, stop = (
            -(-edge * up // down) - (start - before) * up // down for edge in (start, start + rows.shape[1])
        )
        return scipy.signal.resample_poly(padded, up, down, axis=-1, window=self.taps)[:, first:stop] + level


def smoothed(rows: Array, weights: Array) -> Array:
    """Return a moving average whose weights are renormalised at the edges."""
    rows = rows.astype(np.result_type(rows, float), copy=False)
    total = scipy.ndimage.correlate1d(np.ones(rows.shape[-1]), weights, mode="constant")
    return scipy.ndimage.correlate1d(rows, weights, axis=-1, mode="constant") / total
