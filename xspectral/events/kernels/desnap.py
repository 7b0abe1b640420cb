"""DeSnap: the moments of snapshots without what selecting them by a threshold did (Shao, Logothetis & Besserve 2023).

If the snapshots and the detected value are jointly Gaussian, selection moves their mean and their covariance only
along the slope of the snapshots on that value. How far is found from the parts of both that follow this slope in time.
"""

import numpy as np

from ...core.types import Array
from ...core.warning import warn


def _share_along(direction: Array, values: Array) -> float:
    """Return the least-squares weight of ``direction`` in ``values``, both without their means over time."""
    direction, values = (item - item.mean(axis=0) for item in (direction, values))
    return float(np.nansum(direction * values) / np.nansum(direction**2))


def desnapped(n_lags: int, on_peaks: bool, call: str, rows: Array) -> Array:
    """Return moments ``(row, time, group, 2 + d, d)`` from those whose last channel is the detected value."""
    size = rows.shape[-1] - n_lags
    out = np.concatenate([rows[..., : size + 1, :size], rows[..., -1:, :size]], axis=-2)
    has_failed = False
    for row, group in np.ndindex(len(rows), rows.shape[2]):
        moments, found = rows[row, :, group], out[row, :, group]
        times = moments[:, -1, 0] > 2
        means, covariances = moments[times, 0, :size], moments[times, 1 : size + 1, :size]
        variances = np.einsum("tii->ti", covariances).reshape(-1, size // n_lags, n_lags)
        if not (variances > 0).any():
            continue
        scale = np.repeat(variances.mean(axis=(0, 2)) ** -0.5, n_lags)
        scale[np.isinf(scale)] = np.nan
        slopes = moments[times, 1 + size, :size] / moments[times, 1 + size, size, None]
        outer, both = slopes[:, :, None] * slopes[:, None], np.outer(scale, scale)
        narrowing = _share_along(outer * both, covariances * both)
        at_zero = means - slopes * moments[times, 0, size, None]
        found[:, :-1] = np.nan
        if narrowing < 0:
            found[times, 0] = at_zero - slopes * _share_along(slopes * scale, at_zero * scale)
            found[times, 1:-1] = covariances - narrowing * outer
        else:
            found[:, -1] = 0  # Without samples, no later step takes this for a singular model.
            has_failed = True
    if has_failed:
        warn(
            "DeSnap is NaN for some channels, as their variance does not shrink around the events, as a threshold "
            "would make it. DeSnap is for steady signals, and not for true bursts. For those, pass desnap=False and "
            "debias=True. For a steady signal, take a longer window= and more events with align='pooled'.",
            once=call,
        )
    elif on_peaks:
        warn(
            "These snapshots are aligned on peaks, and DeSnap removes only a part of that bias. It is exact for "
            ".events.detect(align='pooled').",
            once=call,
        )
    return out


def pooled_over_time(rows: Array) -> Array:
    """Return moments ``(row, 1, group, 2 + d, d)`` of all times together."""
    counts = rows[..., -1:, :1] * np.isfinite(rows[..., :1, :]).any(axis=-1, keepdims=True)
    total = counts.sum(axis=1, keepdims=True)

    def mean(values: Array) -> Array:
        return np.sum(np.where(counts > 0, values * counts, 0), axis=1, keepdims=True) / total

    centre = mean(rows[..., :1, :])
    steps = rows[..., :1, :] - centre
    covariance = mean(rows[..., 1:-1, :] + steps.mT * steps)
    return np.concatenate([centre, covariance, np.broadcast_to(total, centre.shape)], axis=-2)
