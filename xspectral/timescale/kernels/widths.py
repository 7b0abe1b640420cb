"""Model-free timescales from one ACF."""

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


def acf_width(
    kind: str, lags: Array, acf: Array, skip_zero_lag: bool, interpolate: bool, is_ranged: bool = False
) -> float:
    """Return one timescale, in the unit of ``lags``. A fit with an offset takes them all if the user chose them."""
    if kind == "tau":
        count = len(acf) if skip_zero_lag and is_ranged else fitted_lag_count(acf)
        used = np.flatnonzero(np.isfinite(acf[:count]))[int(skip_zero_lag) :]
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
    if best in (0, len(grid) - 1):  # No decay that these lags can show.
        return np.nan
    bounds = grid[best - 1], grid[best + 1]
    return float(np.exp(scipy.optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-10}).x))
