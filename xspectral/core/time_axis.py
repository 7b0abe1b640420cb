"""The sampling rate and the times of a signal, read from its coordinate."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .checks import interval, number, require_dims
from .rates import sampling_rate
from .times import seconds_between, seconds_per_unit, shifted
from .types import Array


@dataclass(frozen=True)
class TimeAxis:
    """An evenly sampled time coordinate."""

    rate: float
    stamps: Array

    @property
    def size(self) -> int:
        """The number of samples."""
        return len(self.stamps)

    def offsets(self, times: Array) -> Array:
        """Return the seconds from the first sample to each of ``times``."""
        return seconds_between(self.stamps[0], times)

    def after_start(self, seconds: Array) -> Array:
        """Return stamps of this axis' kind that lie ``seconds`` after its first sample."""
        return shifted(self.stamps[0], seconds)

    def nearest(self, times: Array) -> Array:
        """Return the index of the sample nearest to each of ``times``, which may lie off the axis."""
        return np.floor(self.offsets(times) * self.rate + 0.5).astype(np.int64)

    def times_of(self, samples: Array) -> Array:
        """Return the times of samples: their own stamps, unless those are too coarse to tell them apart."""
        stamps = self.stamps[np.clip(samples, 0, self.size - 1)]
        if not np.array_equal(self.nearest(stamps), samples):
            return self.after_start(samples / self.rate)
        return stamps if stamps.dtype.kind in "mM" else stamps.astype(float)

    def window(self, limits: object, name: str = "window") -> range:
        """Return the samples of a window ``[start, stop)``, counted from time 0."""
        first, stop = (self.samples(number(name, edge)) for edge in interval(name, limits))
        if stop <= first:
            raise ValueError(
                f"{name}={limits!r} holds no sample at {self.rate:g} Hz. It is (start, stop) in seconds."
            )
        return range(first, stop)

    def samples(self, seconds: float) -> int:
        """Return the index of the first sample at or after ``seconds``, forgiving rounding."""
        return math.ceil(seconds * self.rate - 1e-6)


def time_axis(da: xr.DataArray) -> TimeAxis:
    """Return the time axis of ``da``, or refuse one that is missing or uneven."""
    require_dims(da, "time")
    if "time" not in da.coords:
        raise ValueError(
            "The 'time' dim has no coordinate, so the sampling rate is unknown. Add one with "
            ".assign_coords(time=np.arange(n) / rate), or build the array with xs.from_array."
        )
    coordinate = da.coords.variables["time"]
    stamps = coordinate.values
    if stamps.dtype.kind not in "iufmM":
        raise TypeError(
            f"The 'time' coordinate holds strings or other objects ({stamps.dtype}). Convert it to seconds "
            "with .astype(float), or to datetimes with pandas.to_datetime."
        )
    unit = str(coordinate.attrs.get("units", "s"))
    if stamps.dtype.kind in "iuf" and seconds_per_unit(unit) != 1:
        raise ValueError(f"The 'time' coordinate is in {unit!r}. Convert it to seconds, with units 's'.")
    return TimeAxis(sampling_rate(stamps), stamps)
