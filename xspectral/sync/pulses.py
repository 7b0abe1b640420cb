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


def _extremes(piece: Array, start: int) -> tuple[float, float]:
    finite = np.isfinite(piece)
    return np.min(piece, where=finite, initial=np.inf), np.max(piece, where=finite, initial=-np.inf)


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
        In the signal's unit. By default halfway between its extremes, and the signal must then fall to the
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
        lows, highs = zip(*scan(_extremes, signal.data), strict=True)
        least, most = min(lows), max(highs)
        low, high = (0.75 * least + 0.25 * most, (least + most) / 2) if least < most else (np.nan, np.nan)
    else:
        low = high = checks.number("threshold", threshold)
    index, states = map(
        np.concatenate, zip(*scan(partial(_state_changes, low, high), signal.data), strict=True)
    )
    rising = index[1:][(states[1:] == _HIGH) & (states[:-1] == _LOW)]
    return labelled_events(
        axis.times_of(rising), signal, {"sample": ("event", rising)}, {"threshold_level": high}
    )
