"""Labelling of plain arrays as signals."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .checks import number, positive
from .engine.blocks import is_lazy
from .metadata import UNKNOWN_UNIT, extended_history
from .time.lazy_index import LONG, even_time
from .time.units import shifted, time_variable, without_zone


def from_array(
    values: Any,
    sampling_rate: float,
    dims: Sequence[str] | None = None,
    *,
    channels: Sequence[Hashable] | None = None,
    start: Any = 0.0,
    units: str | None = None,
) -> xr.DataArray:
    """Label a NumPy or dask array as a signal.

    Parameters
    ----------
    values : array_like
        The samples. They are not copied; masked ones become NaN.
    sampling_rate : float
        Samples per second.
    dims : sequence of str, optional
        The name of each axis; by default the last of ``("epoch", "channel", "time")``.
    channels : sequence, optional
        Channel labels; by default ``"ch0"``, ``"ch1"``, ...
    start : float, datetime or timedelta
        The time of the first sample, in seconds if it is a number.
    units : str, optional
        The unit of the values, such as ``"V"``.

    Returns
    -------
    xarray.DataArray
        The values, with coordinates on ``time``, ``channel`` and ``epoch``.

    Examples
    --------
    >>> xs.from_array(np.zeros((2, 500)), 250, channels=["C3", "C4"]).dims
    ('channel', 'time')
    """
    rate = positive("sampling_rate", sampling_rate)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.result_type(values, float)), np.nan)
    values = values if is_lazy(values) else np.asarray(values)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"The values must be numbers, not {values.dtype}. Convert them with .astype(float).")
    dims = checked_dims(dims, values.shape)
    sizes = dict(zip(dims, values.shape, strict=True))
    origin = _origin(start)
    if sizes["time"] >= LONG and is_lazy(values) and isinstance(origin, float):
        time = even_time(origin, rate, sizes["time"], lazily=True)
    else:
        time = xr.Coordinates(
            {"time": time_variable("time", shifted(origin, np.arange(sizes["time"]) / rate))}
        )
    coords: dict[str, Any] = {}
    if "epoch" in sizes:
        coords["epoch"] = np.arange(sizes["epoch"])
    if "channel" in sizes or channels is not None:
        labels = _channel_labels(channels, sizes.get("channel", 1))
        coords["channel"] = labels if "channel" in sizes else labels[0]
    history = extended_history("", "from_array", {"sampling_rate": rate, "dims": dims})
    attrs = {"long_name": "signal", "units": units or UNKNOWN_UNIT, "history": history}
    return xr.DataArray(values, time, dims, "signal", attrs).assign_coords(coords)


def checked_dims(dims: Sequence[str] | None, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Return the names of the axes of a bare array."""
    if dims is None:
        dims = ("epoch", "channel", "time")[-len(shape) :]
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(set(dims)) != len(shape) or len(dims) != len(shape) or "time" not in dims:
        raise ValueError(
            f"dims={dims} does not fit values of shape {shape}. Give dims= one distinct name per axis, 'time' among "
            "them."
        )
    return dims


def _origin(start: Any) -> np.generic:
    stamp = xr.Variable((), without_zone(start)[()] if hasattr(start, "tzinfo") else start).values
    return stamp[()] if stamp.dtype.kind in "mM" else np.float64(number("start", start))  # type: ignore[return-value]


def _channel_labels(channels: Sequence[Hashable] | None, size: int) -> list[Hashable]:
    if channels is None:
        return [f"ch{position}" for position in range(size)]
    labels: list[Hashable] = [channels] if isinstance(channels, str) else list(channels)
    if len(labels) != size:
        raise ValueError(
            f"channels= has {len(labels)} labels for {size} channels. Check the order of the axes, and "
            "name them with dims=."
        )
    if len(set(labels)) < size:
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"channels= has {repeated!r} twice. Give each channel its own label.")
    return labels
