"""Where a spectrum stands out of its background: the places at which oscillations are sought."""

from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array

_PER_SCALE = 6


class Peak(NamedTuple):
    """A band that lies above both of its flanks."""

    #: By how much, in SD of the spectrum's noise.
    clarity: float
    freq: float
    #: The decay of a rhythm that is as wide.
    decay: float
    #: The power above the flanks.
    power: float
    #: The frequency of its highest bin, where a sine would be.
    line: float

    @property
    def salience(self) -> float:
        """High for a rhythm; low for faint hum, noise, and the hump that a high-pass leaves of a drift."""
        return self.power * np.sqrt(self.freq) * min(self.clarity, 20) ** 2


def _means(values: Array, first: int, last: int) -> Array:
    """Return for each place the mean from ``first`` to ``last`` places after it; NaN where those are beyond an end."""
    places, totals = np.arange(len(values)), np.r_[0, np.cumsum(values)]
    start, stop = np.clip([places + first, places + last + 1], 0, len(values))
    return np.maximum(totals[stop] - totals[start], 1e-300) / np.where(stop > start, stop - start, np.nan)


def find_peaks(freqs: Array, power: Array, ratio: Array, narrow: bool) -> list[Peak]:
    """Return the peaks of ``ratio``, a spectrum over its background, the clearest first; ``narrow`` ones for a sine."""
    if len(freqs) < 5:
        return []
    step, apart, found = freqs[1] - freqs[0], 4 if len(freqs) > 40 else 2, []
    noise = max(float(np.median(np.abs(np.log(ratio[apart:] / ratio[:-apart])))), 1e-6)
    for half in (2**power_of_two // 2 for power_of_two in range(max(1, len(ratio).bit_length() - 3))):
        size, near = 2 * half + 1, 2 * half + 2
        # Next to an end a single bin serves as the flank. What only rises towards an end is no peak.
        padded = np.pad(ratio, near, mode="edge")
        # In the periodogram of a few epochs, narrow flanks are often near 0, and would make peaks of noise.
        far = near + (max(size, 16) if noise > 0.6 else size)
        flanks = np.maximum(_means(padded, -far, -near), _means(padded, near, far))[near:-near]
        contrast = np.log(_means(ratio, -half, half) / flanks)
        tops, excess = scipy.signal.find_peaks(contrast, 0, distance=size)[0], _means(power, -half, half)
        tops = tops[freqs[tops] > 5 * size * step] if narrow and half > 1 else tops
        finer = _means(ratio, -(half // 2), half // 2)
        for top in tops[np.argsort(-contrast[tops])[:_PER_SCALE]]:
            first = max(top - half, 0)
            place = first + np.argmax(finer[first : top + half + 1])
            line = freqs[first + np.argmax(ratio[first : top + half + 1])]
            clarity = contrast[top] / noise * np.sqrt(max(1, size / 2.5))
            above = size * excess[top] * -np.expm1(-contrast[top])
            found.append(Peak(clarity, freqs[place], 1 / (np.pi * step * size), above, line))
    distinct: list[Peak] = []
    for peak in sorted(found, reverse=True):
        if all(
            abs(peak.freq - other.freq) > max(0.5 / np.pi / other.decay, 0.15 * other.freq)
            for other in distinct
        ):
            distinct.append(peak)
    return distinct
