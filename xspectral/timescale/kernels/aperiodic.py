"""A spectrum as a Lorentzian on a white floor, with Gaussian peaks on its logarithm."""

from typing import Any, NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array

MIN_FREQUENCIES = 5
#: A band that lies further from the fit, in the natural logarithm and in its own SD, shows that the form is wrong.
_FAR, _SIGNIFICANT = 0.7, 6.0


class SpectralFit(NamedTuple):
    """``(10 ** offset / (knee ** exponent + f ** exponent) + floor) * 10 ** (sum of peaks)``."""

    offset: float
    knee: float
    exponent: float
    floor: float
    #: Rows of a frequency, a height and an SD, by rising frequency.
    peaks: Array
    #: Whether the fit misses a band of the spectrum by far.
    strays: bool = False

    def lorentzian(self, freqs: Array) -> Array:
        """Return the power that falls with frequency. A knee of NaN lies below the range."""
        return np.nan_to_num(
            10**self.offset / (np.nan_to_num(self.knee) ** self.exponent + freqs**self.exponent)
        )

    def gains(self, freqs: Array) -> Array:
        """Return ``(peak, freq)``: the factor by which each peak raises the power."""
        freq, height, width = self.peaks[np.isfinite(self.peaks).all(axis=1)].T[..., None]
        return 10 ** (height * np.exp(-((freqs - freq) ** 2) / (2 * width**2)))


def _strays(freqs: Array, excess: Array, noise: float) -> bool:
    starts = np.unique(np.searchsorted(freqs, np.geomspace(freqs[0], freqs[-1], 12, endpoint=False)))
    widths = np.diff(starts, append=len(freqs))
    means = np.abs(np.add.reduceat(excess, starts) / widths - np.median(excess))
    return bool(np.any(means > np.maximum(_FAR, _SIGNIFICANT * noise * np.sqrt(2 / widths))))


def _broadest_peak(excess: Array, noise: float) -> tuple[int, float, int] | None:
    """Return the place, the height and the half-width in bins of the most significant peak, if there is one."""
    found: list[tuple[float, int, float, int]] = []
    for half in (0, *2 ** np.arange(max(0, int(np.log2(len(excess))) - 4))):
        smooth = scipy.ndimage.uniform_filter1d(excess, 2 * half + 1, mode="constant")
        top = int(np.argmax(smooth))
        found.append((smooth[top] / noise * np.sqrt(1 + 0.8 * half), top, smooth[top], max(half, 1)))
    clarity, *peak = max(found)
    return tuple(peak) if clarity >= 4 else None  # type: ignore[return-value]


def fit_spectrum(freqs: Array, power: Array, max_peaks: int, free_exponent: bool) -> SpectralFit | None:
    """Return the robust fit of a log spectrum, with NaN for what lies at a bound; None without enough power."""
    usable = np.isfinite(power) & (power > 0)
    if usable.sum() < MIN_FREQUENCIES:
        return None
    unit = power[usable].max()
    freqs, log_power = freqs[usable], np.log(power[usable] / unit)
    step, n_base = float(np.diff(freqs).min()), 3 + free_exponent
    lowest = np.exp(np.median(log_power[-max(1, len(freqs) // 10) :]))
    weights = (freqs[0] / freqs) ** 0.25  # Else the many high frequencies outvote the knee.

    def misfit(x: Array) -> Array:
        exponent = x[3] if free_exponent else 2.0
        model = np.log(np.exp(x[0] - np.logaddexp(0, exponent * (np.log(freqs) - x[1]))) + x[2] * lowest)
        for centre, height, width in x[n_base:].reshape(-1, 3):
            model = model + height * np.exp(-((freqs - centre) ** 2) / (2 * width**2))
        return log_power - model

    lower: list[Any] = [-np.inf, np.log(freqs[0] / 10), 0.0, 0.5][:n_base]
    upper: list[Any] = [np.inf, np.log(freqs[-1] * 10), 2.0, 8.0][:n_base]
    x = np.array([0.0, np.log(freqs[0] * freqs[-1]) / 2, 0.1, 2.0][:n_base])
    noise = max(float(np.median(np.abs(np.diff(log_power)))) * 1.05, 1e-3)
    for n_peaks in range(max_peaks + 1):
        x = scipy.optimize.least_squares(
            lambda x: misfit(x) * weights,
            x,
            bounds=(lower, upper),
            loss="soft_l1",
            f_scale=noise,
            x_scale="jac",
        ).x
        excess = misfit(x)
        if n_peaks == max_peaks or (peak := _broadest_peak(excess, noise)) is None:
            break
        top, height, half = peak
        widest = max(2 * step, freqs[top] / 4)
        x = np.r_[x, freqs[top], height, min(half * step, widest)]
        lower += [freqs[0] - step, 0.0, step / 2]
        upper += [freqs[-1] + step, np.inf, widest]

    # The logarithm of a noisy spectrum lies below that of its mean: by a factor of 0.56 for a single periodogram.
    unit *= np.exp(np.minimum(excess, 4 * noise)).mean()
    knee, exponent, floor = np.exp(x[1]), x[3] if free_exponent else 2.0, x[2] * lowest
    offset = (x[0] + exponent * x[1] + np.log(unit)) / np.log(10)
    peaks = x[n_base:].reshape(-1, 3) / [1, np.log(10), 1]
    if knee >= freqs[-1] * 2 or np.exp(x[0]) <= floor:  # Nothing falls within the range.
        floor += np.exp(x[0]) / (1 + (np.median(freqs) / knee) ** exponent)
        offset = knee = exponent = np.nan
    knee = knee if knee > freqs[0] / 9 else np.nan
    exponent = exponent if 0.501 < exponent < 7.99 else np.nan
    return SpectralFit(
        offset, knee, exponent, floor * unit, peaks[np.argsort(peaks[:, 0])], _strays(freqs, excess, noise)
    )
