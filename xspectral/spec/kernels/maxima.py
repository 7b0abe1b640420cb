"""The maximum of each row, between its samples, and whether it stands out."""

from functools import lru_cache

import numpy as np

from ...core.types import Array

#: A peak stands out if it is this many times as high as anything outside its own slopes.
_STANDS_OUT = 1.5
_N_FINE = 65


def _slopes(row: Array, top: int) -> tuple[int, bool]:
    """Return a peak's half-width at half its height, and whether it stands out."""
    rivals, widths = [], []
    for side in (row[top::-1], row[top:]):
        widths.append(int(np.argmax(np.r_[side < side[0] / 2, True])))
        rivals.append(np.max(side[widths[-1] :], initial=-np.inf))
    is_inside = 0 < top < len(row) - 1
    return max(widths), bool(is_inside and -np.inf < max(rivals) < row[top] / _STANDS_OUT and row[top] > 0)


def _vertex(places: Array, values: Array) -> tuple[float, float]:
    """Return the top of the parabola through three points."""
    bend, slope, level = np.polyfit(places - places[1], values - values[1], 2)
    if not bend < 0:
        return places[1], values[1]
    return places[1] - slope / (2 * bend), values[1] + level - slope**2 / (4 * bend)


@lru_cache
def _basis(reach: int) -> Array:
    """Return Lagrange's weights of the samples within ``reach``, at fine steps from -1 to 1."""
    nodes = np.arange(-reach, reach + 1.0)
    fine = np.linspace(-1, 1, _N_FINE)[:, None]
    return np.stack(
        [np.prod((fine - nodes[nodes != node]) / (node - nodes[nodes != node]), axis=1) for node in nodes]
    )


def _between_samples(row: Array, top: int, places: Array, reach: int) -> tuple[float, float]:
    reach = min(reach, top, len(row) - 1 - top)
    if reach == 0 or not np.isfinite(row[top - reach : top + reach + 1]).all():
        return places[top], row[top]
    if reach == 1:
        return _vertex(places[top - 1 : top + 2], row[top - 1 : top + 2])
    fine = row[top - reach : top + reach + 1] @ _basis(reach)
    best = int(np.clip(np.argmax(fine), 1, _N_FINE - 2))
    steps, height = _vertex(np.arange(best - 1.0, best + 2), fine[best - 1 : best + 2])
    return np.interp(steps, [0, _N_FINE - 1], places[[top - 1, top + 1]]), height


def maxima(places: Array, reach: int, scale: str, rows: Array) -> Array:
    """Return ``(row, 4)``: the place, the height, the half-width in samples, and whether the peak stands out.

    A polynomial through ``reach`` samples to each side gives the first two. The ``scale`` of the values is
    ``"plain"``, ``"decibels"``, ``"power"``, whose logarithm is smoother, or ``"modulus"``, whose square is.
    """
    found = np.tile([np.nan, np.nan, np.nan, 0], (len(rows), 1))
    for own, row in zip(found, np.asarray(rows, float), strict=True):
        if not np.nanmax(row, initial=-np.inf) > np.nanmin(row, initial=np.inf):
            continue
        top = int(np.nanargmax(row))
        if scale == "power" and (row[max(top - 1, 0) : top + 2] > 0).all():
            place, height = _between_samples(np.log(row), top, places, reach)
            own[:2] = place, np.exp(height)
        elif scale == "modulus" and row[top] > 0:
            place, height = _between_samples(np.maximum(row, 0) ** 2, top, places, reach)
            own[:2] = place, np.sqrt(height)
        else:
            own[:2] = _between_samples(row, top, places, reach)
        own[2:] = _slopes(10 ** ((row - row[top]) / 10) if scale == "decibels" else row, top)
    return found
