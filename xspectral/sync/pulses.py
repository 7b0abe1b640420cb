"""The edges of a pulse channel."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from ..core import checks
from ..core.channel import one_channel, scan
from ..core.event_lists import labelled_events
from ..core.metadata import stage
from ..core.time_axis import time_axis
from ..core.types import Array

_LOW, _BETWEEN, _HIGH, _MISSING = -1, 0, 1, 2
_RANKS = (1, 3, 10, 30, 100)


def _extremes(piece: Array, start: int) -> Array:
    """Return the lowest and the highest finite samples."""
    finite, count = piece[np.isfinite(piece)], _RANKS[-1]
    if len(finite) <= 2 * count:
        return finite
    parted = np.partition(finite, [count, len(finite) - count])
    return np.r_[parted[:count], parted[-count:]]


def _levels(extremes: Array) -> tuple[float, float]:
    """Return the low and the high level: far apart, and reached by many samples, not by one spike."""
    ordered = np.sort(extremes)
    ranks = [rank for rank in _RANKS if 2 * rank <= len(ordered) and ordered[rank - 1] < ordered[-rank]]
    if not ranks:
        return np.nan, np.nan
    rank = max(ranks, key=lambda rank: (ordered[-rank] - ordered[rank - 1]) * np.log1p(rank))
    return ordered[rank - 1], ordered[-rank]


def _state_changes(low: float, high: float, piece: Array, start: int) -> tuple[Array, Array]:
    states = (piece >= high).astype(np.int8) - (piece < low)
    states[~np.isfinite(piece)] = _MISSING
    index = np.flatnonzero(np.r_[True, states[1:] != states[:-1]] & (states != _BETWEEN))
    return index + start, states[index]


@stage
def edges(
    da: xr.DataArray, /, threshold: float | None = None, *, channel: Hashable | None = None
) -> xr.DataArray:
    """Return the rising edges of a pulse channel. For the falling ones, negate it.

    Parameters
    ----------
    da : xarray.DataArray
        A continuous signal. A lazy one is computed chunk by chunk.
    threshold : float, optional
        In the signal's unit. By default halfway between its two levels, and the signal must then fall to the
        lowest quarter before the next edge, so that noise on a flank counts once.
    channel : label, optional
        Which channel, if there are several.

    Returns
    -------
    xarray.DataArray
        An event list of the first sample at or above the threshold, with ``sample``. A pulse that is already
        high at the start, or after a NaN, has no known edge and is left out.
    """
    if channel is None and da.sizes.get("channel", 1) != 1:
        raise ValueError("The signal has several channels. Name the one with the pulses: edges(channel=...).")
    axis, signal = time_axis(da), one_channel(da, channel, "edges")
    if threshold is None:
        least, most = _levels(np.concatenate(scan(_extremes, signal.data)))
        low, high = 0.75 * least + 0.25 * most, (least + most) / 2
    else:
        low = high = checks.number("threshold", threshold)
    index, states = map(
        np.concatenate, zip(*scan(partial(_state_changes, low, high), signal.data), strict=True)
    )
    rising = index[1:][(states[1:] == _HIGH) & (states[:-1] == _LOW)]
    return labelled_events(
        axis.times_of(rising), signal, {"sample": ("event", rising)}, {"threshold_level": high}
    )
