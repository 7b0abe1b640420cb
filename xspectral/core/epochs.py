"""What the coordinates of epochs say of them: where they were cut, and where they are padded."""

import numpy as np
import xarray as xr

from .checks import one_of
from .kinds import own_coords
from .marks import known
from .schema import PADDING_COORDS, TRIAL_COORDS
from .time.axis import TimeAxis
from .time.units import as_seconds, seconds_between
from .types import Array
from .warning import warn

CUT_ALREADY = "Cut from the continuous signal, or crop these epochs with .sel(time=slice(start, stop))."
_EDGES = ("start", "end")


def averaged_dims(da: xr.DataArray, over: str | None) -> list[str]:
    """Return ``["epoch"]`` if epochs are present and pooled."""
    return ["epoch"] if one_of("over", over, ("epoch", None)) and "epoch" in da.dims else []


def onset_gaps(da: xr.DataArray) -> Array:
    """Return the seconds between neighbouring epochs, if they say when they were cut."""
    zeros = next(
        (coord for coord in own_coords(da, "onset", "wrt").values() if coord.dims == ("epoch",)), None
    )
    if zeros is None or zeros.size < 2 or zeros.dtype.kind not in "iufmM":
        return np.empty(0)
    onsets = np.unique(known(zeros).values)  # Equal ones come from recordings that were joined.
    return np.diff(seconds_between(onsets[0], onsets))


def warn_of_repeats(zeros: Array, what: str, remedy: str) -> None:
    """Warn of epochs that are cut at the same time, as when a trigger and its annotation are both listed."""
    if repeats := len(zeros) - len(np.unique(zeros)):
        warn(
            f"{repeats} of the {len(zeros)} {what} fall on the same sample as another. Copies count as independent "
            f"epochs, so p-values will be too small. {remedy}"
        )


def padding(first: Array, stop: Array, rate: float, points: range) -> dict[str, Array]:
    """Return the times of each trial's first and last sample; infinite on a side that is not padded."""
    empty = stop == first
    first = np.where(first > points.start, first / rate, -np.inf)
    last = np.where(stop < points.stop, (stop - 1) / rate, np.inf)
    return {"valid_from": np.where(empty, np.inf, first), "valid_to": np.where(empty, -np.inf, last)}


def refuse_padding(da: xr.DataArray, axis: TimeAxis) -> None:
    """Refuse trials of which most are padded with NaN. A few such are absent epochs, which measures pass over."""
    coords = {name: known(coord) for name, coord in own_coords(da, *TRIAL_COORDS, *PADDING_COORDS).items()}
    if "valid_from" in coords and "valid_to" in coords:
        first = coords["valid_from"].values
        last = coords["valid_to"].values
        slack = 0.5
    elif "onset" not in coords and all(
        edge in coords and coords[edge].ndim and coords[edge].dtype.kind in "fmM" for edge in _EDGES
    ):
        zero = coords.get("wrt", coords["start"])
        first, last = (as_seconds((coords[edge] - zero).values) for edge in _EDGES)
        slack = 1.0
    else:
        return
    first, last = np.broadcast_arrays(first, last)
    filled = first <= last
    if axis.stamps.dtype.kind == "M" or not filled.any():
        return
    first = first[filled]
    last = last[filled]
    times = as_seconds(axis.stamps)
    if np.mean((times[0] < first - slack / axis.rate) | (times[-1] > last + slack / axis.rate)) > 0.5:
        # Rounded inwards, so that the advice holds as it is printed.
        low = np.ceil(max(first.max(), times[0]) * 1e6) / 1e6
        high = np.floor(min(last.min(), times[-1]) * 1e6) / 1e6
        crop = (
            f", or keep what all of them cover: .sel(time=slice({low:z.12g}, {high:z.12g}))"
            if low < high
            else ""
        )
        raise ValueError(
            "Most of these trials are padded with NaN: they are of unequal length, or run off the recording or into "
            f"a join. Cut them with trials(..., window=(start, stop)), short enough for most to fit{crop}."
        )
