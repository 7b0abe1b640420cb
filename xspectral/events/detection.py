"""Detection of transient events."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from ..core import checks
from ..core.channel import one_channel, scan
from ..core.cutting import cut_windows
from ..core.event_lists import labelled_events
from ..core.metadata import stage, unit_of
from ..core.seeds import generator, resolve_seed
from ..core.time_axis import TimeAxis, time_axis
from ..core.types import Array
from .kernels import peaks


def _second_signal(da: xr.DataArray, align_on: Hashable | xr.DataArray, axis: TimeAxis) -> xr.DataArray:
    if not isinstance(align_on, xr.DataArray):
        return one_channel(da, align_on, "detect")
    guide = one_channel(align_on, None, "detect")
    own = time_axis(guide)
    if own.size != axis.size or axis.nearest(own.stamps[[0, -1]]).tolist() != [0, axis.size - 1]:
        raise ValueError(
            "align_on= must have the same time axis as the detection signal. Use .interp_like()."
        )
    return guide


def _moved_to_peaks(index: Array, guide: xr.DataArray, reach: int) -> Array:
    windows = np.asarray(cut_windows(guide.data, index - reach, 2 * reach + 1))
    known = np.isfinite(windows)
    return np.where(
        known.any(axis=1), index - reach + np.argmax(np.where(known, windows, -np.inf), axis=1), index
    )


@stage
def detect(
    da: xr.DataArray,
    /,
    threshold: float = 3.0,
    *,
    channel: Hashable | None = None,
    align: str = "peak",
    min_distance: float = 0.2,
    align_on: Hashable | xr.DataArray | None = None,
    shrink: bool = False,
    seed: int | None = None,
) -> xr.DataArray:
    """Find the events where a signal passes a threshold. NaN are passed over.

    Parameters
    ----------
    da : xarray.DataArray
        A continuous signal, often band-passed. A lazy one is computed chunk by chunk.
    threshold : float
        Standard deviations above the mean.
    channel : label, optional
        The detection channel; by default the first.
    align : {"peak", "pooled"}
        The local maxima at or above the threshold, or every sample above it.
    min_distance : float
        Seconds. Of two peaks closer than this, the higher is kept.
    align_on : label or xarray.DataArray, optional
        A second signal. Each event moves to its maximum within half of ``min_distance``.
    shrink : bool
        Thin pooled samples at random to ``min_distance``, keeping their histogram of amplitudes.
    seed : int, optional
        For ``shrink``.

    Returns
    -------
    xarray.DataArray
        An event list with ``sample`` and the detected ``amplitude``. The attr ``threshold_level`` is the
        threshold in the signal's unit.

    Examples
    --------
    >>> spikes = np.zeros(1000)
    >>> spikes[[200, 700]] = 1
    >>> xs.from_array(spikes, 100).events.detect().values
    array([2., 7.])
    """
    checks.one_of("align", align, ("peak", "pooled"))
    if checks.flag("shrink", shrink) and align != "pooled":
        raise ValueError("shrink=True thins pooled samples; peaks are thinned already. Add align='pooled'.")
    if checks.number("min_distance", min_distance) < 0:
        raise ValueError(f"min_distance is in seconds and cannot be negative; got {min_distance!r}.")
    axis, signal = time_axis(da), one_channel(da, channel, "detect")
    guide = None if align_on is None else _second_signal(da, align_on, axis)
    distance = axis.samples(min_distance)

    level = peaks.threshold_level(
        scan(peaks.piece_moments, signal.data), checks.number("threshold", threshold)
    )
    index, values = map(
        np.concatenate, zip(*scan(partial(peaks.high_samples, level), signal.data), strict=True)
    )
    attrs: dict[str, float] = {"threshold_level": level}
    keep = peaks.local_maxima(index, values, axis.size) if align == "peak" else values > level
    index, values = index[keep], values[keep]
    if align == "peak" or (shrink and len(index)):
        if shrink:
            attrs["seed"] = seed = resolve_seed(seed)
            keep = peaks.shrunk(index, values, distance, generator(seed))
        else:
            keep = peaks.thinned(index, np.argsort(-values, kind="stable"), distance)
        index, values = index[keep], values[keep]
    if guide is not None and len(index):
        highest_first = np.argsort(-values, kind="stable")
        index, first = np.unique(
            _moved_to_peaks(index, guide, distance // 2)[highest_first], return_index=True
        )
        values = values[highest_first][first]
    amplitude = xr.Variable("event", values, {"long_name": "amplitude", "units": unit_of(da)})
    return labelled_events(
        axis.times_of(index), signal, {"sample": ("event", index), "amplitude": amplitude}, attrs
    )
