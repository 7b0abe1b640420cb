"""A spectrum as a Lorentzian on a white floor, with Gaussian peaks on its logarithm."""

from typing import Any, NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array

MIN_FREQUENCIES = 5
#: A band that lies further from the fit, in the natural logarithm and in its own SD, shows that the form is wrong.
_FAR, _SIGNIFICANT = 0.7, 6.0
#: The bounds of the exponent. A knee needs a spectrum that falls, and a line does not.
_FLATTEST, _STEEPEST = {True: 0.5, False: -4.0}, 8.0
_MOST_REFUSED = 3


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
    #: The share of the log spectrum's variance that it explains, and its mean absolute error in powers of ten.
    r_squared: float = np.nan
    error: float = np.nan

    def lorentzian(self, freqs: Array) -> Array:
        """Return the power that falls with frequency. A knee of NaN lies below the range."""
        bend = self.knee**self.exponent if self.knee > 0 else 0
        return np.nan_to_num(10**self.offset / (bend + freqs**self.exponent))

    def gains(self, freqs: Array) -> Array:
        """Return ``(peak, freq)``: the factor by which each peak raises the power."""
        freq, height, width = self.peaks[np.isfinite(self.peaks).all(axis=1)].T[..., None]
        return 10 ** (height * np.exp(-((freqs - freq) ** 2) / (2 * width**2)))


def _strays(freqs: Array, excess: Array, noise: float) -> bool:
    starts = np.unique(np.searchsorted(freqs, np.geomspace(freqs[0], freqs[-1], 12, endpoint=False)))
    widths = np.diff(starts, append=len(freqs))
    means = np.abs(np.add.reduceat(excess, starts) / widths - np.median(excess))
    return bool(np.any(means > np.maximum(_FAR, _SIGNIFICANT * noise * np.sqrt(2 / widths))))


def _broadest_peak(excess: Array, noise: float, is_open: Array) -> tuple[int, float, int] | None:
    """Return the place, the height and the half-width in bins of the most significant peak, if there is one."""
    found: list[tuple[float, int, float, int]] = []
    for half in (0, *2 ** np.arange(max(0, int(np.log2(len(excess))) - 4))):
        smooth = scipy.ndimage.uniform_filter1d(excess, 2 * half + 1, mode="constant")
        top = int(np.argmax(np.where(is_open, smooth, -np.inf)))
        found.append((smooth[top] / noise * np.sqrt(1 + 0.8 * half), top, smooth[top], max(half, 1)))
    clarity, *peak = max(found)
    return tuple(peak) if clarity >= 4 else None  # type: ignore[return-value]


class Form(NamedTuple):
    """What is fitted. Without a knee and a floor, the aperiodic part is a straight line in log-log."""

    max_peaks: int
    free_exponent: bool
    knee: bool = True
    floor: bool = True


class _Curve:
    """A log spectrum's model. Its parameters are a level, the log of the knee, the floor, the exponent, and peaks."""

    def __init__(self, freqs: Array, log_power: Array, form: Form) -> None:
        self.freqs, self.log_power, self.form = freqs, log_power, form
        self.lowest = np.exp(np.median(log_power[-max(1, len(freqs) // 10) :]))
        self.is_free = np.array([True, form.knee, form.floor, form.free_exponent])
        self.held = np.array([0.0, np.log(freqs[0]), 0.0, 2.0])
        # With a knee, the many high frequencies would outvote it.
        self.weights = (freqs[0] / freqs) ** 0.25 if form.knee else np.ones(len(freqs))

    def parts(self, x: Array) -> tuple[Array, Array]:
        """Return all four aperiodic parameters, and ``(peak, 3)``."""
        base, size = self.held.copy(), self.is_free.sum()
        base[self.is_free] = x[:size]
        return base, x[size:].reshape(-1, 3)

    def _terms(self, x: Array) -> tuple[Array, Array, Array, Array]:
        (level, knee, floor, exponent), peaks = self.parts(x)
        beyond = np.log(self.freqs) - knee
        falling = np.exp(
            level - (np.logaddexp(0, exponent * beyond) if self.form.knee else exponent * beyond)
        )
        scores = (self.freqs - peaks[:, :1]) / peaks[:, 2:]
        return falling, falling + floor * self.lowest, beyond, scores

    def misfit(self, x: Array) -> Array:
        """Return by how much the spectrum lies above the model."""
        _, aperiodic, _, scores = self._terms(x)
        return self.log_power - np.log(aperiodic) - self.parts(x)[1][:, 1] @ np.exp(-(scores**2) / 2)

    def slopes(self, x: Array) -> Array:
        """Return the derivatives ``(freq, parameter)`` of the weighted misfit."""
        (*_, exponent), peaks = self.parts(x)
        falling, aperiodic, beyond, scores = self._terms(x)
        share = falling / aperiodic
        bent = share * scipy.special.expit(exponent * beyond) if self.form.knee else share
        of_base = np.array([share, bent * exponent, self.lowest / aperiodic, -bent * beyond])[self.is_free]
        bells = np.exp(-(scores**2) / 2)
        moved = bells * scores * peaks[:, 1:2] / peaks[:, 2:]
        of_peaks = np.stack([moved, bells, moved * scores], axis=1).reshape(-1, len(self.freqs))
        return -(np.vstack([of_base, of_peaks]) * self.weights).T


def _search(curve: _Curve, noise: float) -> Array:
    """Return the parameters, after adding peaks one at a time."""
    freqs, form = curve.freqs, curve.form
    step = float(np.diff(freqs).min())
    knee = np.log(freqs[0] * freqs[-1]) / 2
    x = np.array([0.0, knee, 0.1, 2.0])[curve.is_free]
    lower = np.array([-np.inf, np.log(freqs[0] / 10), 0.0, _FLATTEST[form.knee]])[curve.is_free]
    upper = np.array([np.inf, np.log(freqs[-1] * 10), 2.0, _STEEPEST])[curve.is_free]

    def solved(start: Array, lower: Array, upper: Array) -> Array:
        options: dict[str, Any] = {"loss": "soft_l1", "f_scale": noise, "x_scale": "jac"}
        return scipy.optimize.least_squares(
            lambda x: curve.misfit(x) * curve.weights, start, curve.slopes, (lower, upper), **options
        ).x

    x = solved(x, lower, upper)
    is_open = np.r_[False, np.ones(len(freqs) - 2, bool), False]
    for _ in range(form.max_peaks + _MOST_REFUSED):
        if len(curve.parts(x)[1]) == form.max_peaks or not is_open.any():
            break
        if (peak := _broadest_peak(curve.misfit(x), noise, is_open)) is None:
            break
        top, height, half = peak
        widest = max(2 * step, freqs[top] / 4)
        bounds = np.r_[lower, freqs[0], 0.0, step / 2], np.r_[upper, freqs[-1], np.inf, widest]
        grown = solved(np.r_[x, freqs[top], height, min(half * step, widest)], *bounds)
        centres = curve.parts(grown)[1][:, 0]
        if centres.min() > freqs[0] + step / 10 and centres.max() < freqs[-1] - step / 10:
            x, (lower, upper) = grown, bounds
        else:  # What only rises towards an end of the range is no peak.
            is_open[max(top - 2 * half, 0) : top + 2 * half + 1] = False
    return x


def fit_spectrum(freqs: Array, power: Array, form: Form) -> SpectralFit | None:
    """Return the robust fit of a log spectrum, with NaN for what lies at a bound; None without enough power."""
    usable = np.isfinite(power) & (power > 0)
    if usable.sum() < MIN_FREQUENCIES:
        return None
    unit = power[usable].max()
    freqs, log_power = freqs[usable], np.log(power[usable] / unit)
    curve = _Curve(freqs, log_power, form)
    noise = max(float(np.median(np.abs(np.diff(log_power)))) * 1.05, 1e-3)
    x = _search(curve, noise)
    excess = curve.misfit(x)
    (level, log_knee, floor, exponent), peaks = curve.parts(x)

    # The logarithm of a noisy spectrum lies below that of its mean: by a factor of 0.56 for a single periodogram.
    unit *= np.exp(np.minimum(excess, 4 * noise)).mean()
    knee, floor = np.exp(log_knee), floor * curve.lowest
    offset = (level + exponent * log_knee + np.log(unit)) / np.log(10)
    peaks = peaks / [1, np.log(10), 1]
    if (form.knee and knee >= freqs[-1] * 2) or np.exp(level) <= floor:  # Nothing falls within the range.
        floor += np.exp(level) / (form.knee + (np.median(freqs) / knee) ** exponent)
        offset = knee = exponent = np.nan
    knee = knee if knee > freqs[0] / 9 else np.nan
    exponent = exponent if _FLATTEST[form.knee] + 0.001 < exponent < _STEEPEST - 0.01 else np.nan
    return SpectralFit(
        offset,
        knee if form.knee else 0.0,
        exponent,
        floor * unit,
        peaks[np.argsort(peaks[:, 0])],
        _strays(freqs, excess, noise),
        1 - excess.var() / log_power.var(),
        np.abs(excess).mean() / np.log(10),
    )
