"""Model-free timescales from one ACF or one spectrum."""

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array

LEVELS = {"acw0": 0.0, "acw50": 0.5, "acweuler": 1 / np.e}
ACF_KINDS = (*LEVELS, "auc", "tau")


def first_at_or_below(acf: Array, level: float) -> int | None:
    """Return the index at which the ACF first falls to ``level``."""
    reached = acf <= level
    return int(np.argmax(reached)) if reached.any() else None


def fitted_lag_count(acf: Array) -> int:
    """Return how many lags reach 1.1 times the first zero crossing, or all if there is none."""
    zero = first_at_or_below(acf, 0)
    return len(acf) if zero is None else min(len(acf), max(4, int(1.1 * zero + 1e-9) + 1))


def acf_width(kind: str, lags: Array, acf: Array, skip_zero_lag: bool, interpolate: bool) -> float:
    """Return one timescale, in the unit of ``lags``."""
    if kind == "tau":
        used = np.flatnonzero(np.isfinite(acf[: fitted_lag_count(acf)]))[int(skip_zero_lag) :]
        return _exponential_fit(lags[used], acf[used], skip_zero_lag)
    lags, acf = lags[np.isfinite(acf)], acf[np.isfinite(acf)]
    level = LEVELS.get(kind, 0.0)
    end = first_at_or_below(acf, level)
    if end is None:
        return np.nan
    lags, acf = lags[: end + 1].copy(), acf[: end + 1].copy()
    if interpolate and end:
        lags[-1], acf[-1] = np.interp(level, acf[:-3:-1], lags[:-3:-1]), level
    return float(np.trapezoid(acf, lags) if kind == "auc" else lags[-1])


def _exponential_fit(lags: Array, acf: Array, with_offset: bool) -> float:
    if len(lags) < (4 if with_offset else 2):
        return np.nan

    def cost(log_tau: float) -> float:
        decay = np.exp(-lags / np.exp(log_tau))
        if with_offset:
            design = np.stack([decay, np.ones_like(decay)], axis=1)
            decay = design @ np.linalg.lstsq(design, acf)[0]
        return float(np.sum((decay - acf) ** 2))

    grid = np.linspace(np.log(lags[lags > 0][0] / 20), np.log(lags[-1] * 100), 40)
    best = int(np.argmin([cost(value) for value in grid]))
    if best == len(grid) - 1:  # No decay that these lags can show.
        return np.nan
    bounds = grid[max(best - 1, 0)], grid[best + 1]
    return float(np.exp(scipy.optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-10}).x))


def knee_timescale(freqs: Array, power: Array, max_peaks: int, free_exponent: bool) -> float:
    """Fit a Lorentzian and Gaussian peaks to the log spectrum; NaN unless the knee is near its range.

    The Lorentzian stands on a white floor, which missing samples and measurement noise raise.
    """
    usable = np.isfinite(power) & (power > 0)
    if usable.sum() < 5:
        return np.nan
    freqs, log_power = freqs[usable], np.log(power[usable] / power[usable].max())
    step, n_base = float(np.diff(freqs).min()), 3 + free_exponent
    lowest = np.exp(np.median(log_power[-max(1, len(freqs) // 10) :]))
    weights = (freqs[0] / freqs) ** 0.25  # Else the many high frequencies outvote the knee.

    def misfit(x: Array) -> Array:
        exponent = x[3] if free_exponent else 2.0
        model = np.log(np.exp(x[0] - np.logaddexp(0, exponent * (np.log(freqs) - x[1]))) + x[2] * lowest)
        for height, centre, width in x[n_base:].reshape(-1, 3):
            model = model + height * np.exp(-((freqs - centre) ** 2) / (2 * width**2))
        return log_power - model

    lower = [-np.inf, np.log(freqs[0] / 10), 0.0, 0.5][:n_base]
    upper = [np.inf, np.log(freqs[-1] * 10), 2.0, 8.0][:n_base]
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
        top = int(np.argmax(excess))
        if n_peaks == max_peaks or excess[top] < 4 * noise:
            break
        x = np.r_[x, excess[top], freqs[top], step]
        lower += [0.0, freqs[0] - step, step / 2]
        upper += [np.inf, freqs[-1] + step, max(2 * step, freqs[top] / 4)]
    knee = float(np.exp(x[1]))
    return (
        1 / (2 * np.pi * knee)
        if freqs[0] / 9 < knee < freqs[-1] * 2 and np.exp(x[0]) > x[2] * lowest
        else np.nan
    )
