"""What the coordinates of epochs say of them: where they were cut, and where they are padded."""

import numpy as np
import xarray as xr

from .time_axis import TimeAxis
from .times import as_seconds, seconds_between
from .types import Array

_EDGES = ("start", "end")


def onset_gaps(da: xr.DataArray) -> Array:
    """Return the seconds between neighbouring epochs, if they say when they were cut."""
    coords = da.coords.variables
    name = next(
        (name for name in ("onset", "wrt") if name in coords and coords[name].dims == ("epoch",)), None
    )
    if name is None or da.sizes["epoch"] < 2 or coords[name].dtype.kind not in "iufmM":
        return np.empty(0)
    onsets = np.unique(coords[name].values)  # Equal ones come from recordings that were joined.
    return np.diff(seconds_between(onsets[0], onsets))


def refuse_padding(da: xr.DataArray, axis: TimeAxis) -> None:
    """Refuse trials that are padded with NaN anywhere on their present time axis."""
    coords = da.coords.variables
    if "valid_from" in coords and "valid_to" in coords:
        first, last, slack = coords["valid_from"].values, coords["valid_to"].values, 0.5
    elif "onset" not in coords and all(
        edge in coords and coords[edge].ndim and coords[edge].dtype.kind in "fmM" for edge in _EDGES
    ):
        zero = coords.get("wrt", coords["start"])
        first, last = (as_seconds((coords[edge] - zero).values) for edge in _EDGES)
        slack = 1.0
    else:
        return
    if axis.stamps.dtype.kind == "M" or first.size == 0:
        return
    times = as_seconds(axis.stamps)
    if np.any(times[0] < first - slack / axis.rate) or np.any(times[-1] > last + slack / axis.rate):
        shared = max(np.max(first), times[0]), min(np.min(last), times[-1])
        advice = "They share no stretch of time."
        if shared[0] < shared[1]:
            advice = f"All of them cover {shared[0]:.6g} to {shared[1]:.6g} s."
        raise ValueError(
            "These trials are of unequal length, or run off the recording, and are padded with NaN. Cut "
            f"them with trials(..., window=(start, stop)), or drop the short ones. {advice}"
        )
