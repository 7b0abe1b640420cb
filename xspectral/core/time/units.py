"""Times as seconds, timedeltas or datetimes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..types import Array

_SECONDS_PER_UNIT = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "usecs", "microsec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86400.0),
}


def seconds_per_unit(unit: str) -> float | None:
    """Return the seconds in a unit such as ``"ms"``, or None if it is no unit of time."""
    return _SECONDS_PER_UNIT.get(unit.strip().lower())


def without_zone(times: Any) -> Array:
    """Return times as an array, in UTC if they are datetimes with a zone."""
    times = np.asarray(times)
    if times.dtype != object or times.size == 0 or getattr(times.flat[0], "tzinfo", None) is None:
        return times
    return pd.to_datetime(times.ravel(), utc=True).tz_convert(None).values.reshape(times.shape)


def seconds_between(origin: np.generic, times: Array) -> Array:
    """Return ``times - origin`` in float seconds. Plain numbers count as timedeltas."""
    times = np.asarray(times)
    if times.size == 0:
        return np.zeros(times.shape)
    if (times.dtype.kind == "M") != (origin.dtype.kind == "M"):
        raise TypeError(
            "Datetimes and relative times cannot be mixed. Give both as datetimes, or subtract a "
            "start time from the datetimes."
        )
    if origin.dtype.kind == "M":
        return as_seconds(times - origin)
    return as_seconds(times) - as_seconds(np.asarray(origin))


def as_seconds(times: Array) -> Array:
    """Return numbers or timedeltas as float seconds."""
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else np.asarray(times, float)


def shifted(origin: np.generic, seconds: Array) -> Array:
    """Return ``origin + seconds``: floats for a number, else datetimes or timedeltas in nanoseconds."""
    if origin.dtype.kind == "M" and np.any(
        abs(np.asarray(origin, "M8[Y]") - np.datetime64("1970")) > np.timedelta64(292, "Y")
    ):
        raise ValueError(
            f"{origin} is beyond the years 1678 to 2262, which times in nanoseconds can hold. Subtract the start, "
            "with .assign_coords(time=da.time - da.time[0])."
        )
    if origin.dtype.kind in "mM":
        return np.asarray(origin) + np.rint(np.asarray(seconds) * 1e9).astype("m8[ns]")
    return np.asarray(origin, dtype=float) + seconds


def time_variable(dims: str | tuple[str, ...], values: Array, long_name: str = "") -> xr.Variable:
    """Return a coordinate of times, in seconds unless they are datetimes or timedeltas."""
    attrs = {"long_name": long_name} if long_name else {}
    return xr.Variable(dims, values, attrs if values.dtype.kind in "mM" else {**attrs, "units": "s"})


def require_seconds(times: Any, name: str) -> None:
    """Refuse numbers whose attr ``units`` is another unit of time. Arithmetic keeps attrs, so none is converted."""
    unit = str(getattr(times, "attrs", {}).get("units", "s"))
    if (factor := seconds_per_unit(unit)) not in (None, 1) and times.dtype.kind in "iuf":
        raise ValueError(
            f"{name} is in {unit!r}. Convert it to seconds, as in (values * {factor:g}).assign_attrs(units='s')."
        )
