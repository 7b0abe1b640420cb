"""The sampling rate and the times of a signal, read from its coordinate."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .checks import interval, number, require_dims
from .jit import kernel
from .types import Array

_SECONDS_PER_UNIT = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "usecs", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86400.0),
}
#: Stamps may stray from an even grid by this share of a sample, beyond their rounding.
_JITTER = 0.1
_EDGES = ("start", "end")
_REMEDY = "Analyse each unbroken stretch by itself (.isel(time=...)), or .interp() onto an even grid."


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


def seconds_per_unit(unit: str) -> float | None:
    """Return the seconds in a unit such as ``"ms"``, or None if it is no unit of time."""
    return _SECONDS_PER_UNIT.get(unit.strip().lower())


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
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times.astype(float, copy=False)


def shifted(origin: np.generic, seconds: Array) -> Array:
    """Return ``origin + seconds``: floats for a number, else datetimes or timedeltas in nanoseconds."""
    if origin.dtype.kind in "mM":
        return np.asarray(origin) + np.rint(np.asarray(seconds) * 1e9).astype("m8[ns]")
    return np.asarray(origin, dtype=float) + seconds


def time_variable(dims: str | tuple[str, ...], values: Array, long_name: str = "") -> xr.Variable:
    """Return a coordinate of times, in seconds unless they are datetimes or timedeltas."""
    attrs = {"long_name": long_name} if long_name else {}
    return xr.Variable(dims, values, attrs if values.dtype.kind in "mM" else {**attrs, "units": "s"})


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


def sampling_rate(stamps: Array) -> float:
    """Return the rate of evenly spaced, perhaps rounded, stamps."""
    if len(stamps) < 2:
        raise ValueError(f"'time' has {len(stamps)} samples; a sampling rate takes at least two.")
    seconds = as_seconds(stamps - stamps[0] if stamps.dtype.kind in "mM" else stamps)
    span = float(seconds[-1] - seconds[0])
    step = span / (len(seconds) - 1)
    largest = max(abs(seconds[0]), abs(seconds[-1]))
    if step > 0 and _is_even(np.ascontiguousarray(seconds), step, min(4 * np.spacing(largest), 1e-3 * step)):
        return _simplest(1 / step, 2 * np.spacing(largest) / span)
    return _fitted_rate(stamps, seconds)


@kernel("f8[::1]", "f8", "f8")
def _is_even(seconds: Array, step: float, tolerance: float) -> bool:
    n_even = 0
    for i in range(len(seconds) - 1):
        n_even += abs(seconds[i + 1] - seconds[i] - step) <= tolerance
    return n_even == len(seconds) - 1


def _fitted_rate(stamps: Array, seconds: Array) -> float:
    if not np.isfinite(seconds).all():
        raise ValueError(f"'time' is missing at sample {np.argmin(np.isfinite(seconds))}. {_REMEDY}")
    steps = np.diff(seconds)

    def refuse(index: int | np.integer, what: str) -> ValueError:
        place = f"between samples {index} and {index + 1} ({stamps[index]} to {stamps[index + 1]})"
        return ValueError(f"'time' {what} {place}. {_REMEDY}")

    if steps.min() < 0:
        raise refuse(np.argmax(steps < 0), "runs backwards (a reversal)")
    if steps.max() == 0:
        raise refuse(0, "stands still")
    rounding, usual = _resolution(stamps, seconds), float(np.median(steps))
    if rounding > 1.5e-3 and rounding > usual / 2:
        rounding = 0.0  # Such coarse stamps cannot be told from lost samples.
    allowed = 1.001 * rounding + 2 * _JITTER * usual
    long, repeated = steps > 1.75 * usual, steps == 0
    if usual > 0:
        # Rounding that skips or repeats a stamp does so regularly; once or twice is a fault.
        if 0 < long.sum() < 3:
            allowed = min(allowed, 0.75 * usual)
        if 0 < repeated.sum() < min(3, len(steps) / 200):
            raise refuse(np.argmax(repeated), "repeats a stamp")
    if (steps > usual + allowed).any():
        first = np.argmax(steps > usual + allowed)
        raise refuse(first, f"has a gap of {steps[first]:.6g} s, where {usual:.6g} s is usual,")
    if (steps < usual - allowed).any():
        first = np.argmax(steps < usual - allowed)
        raise refuse(first, "repeats a stamp" if repeated[first] else "is unevenly spaced")

    index = np.arange(len(seconds)) - (len(seconds) - 1) / 2
    centred = seconds - seconds[0]
    centred -= centred.mean()
    step = float(index @ centred / (index @ index))
    residual = centred - step * index
    if np.abs(residual).max() > 0.6 * rounding + _JITTER * step:
        if usual > 0 and long.any():
            raise refuse(np.argmax(long), "has a gap")
        raise refuse(min(int(np.abs(residual).argmax()), len(steps) - 1), "is unevenly spaced, most of all")
    error = residual.std() / math.sqrt(index @ index) / step
    return _simplest(1 / step, 3 * error)


def _resolution(stamps: Array, seconds: Array) -> float:
    """Return the size of the rounding that the stamps show."""
    largest = np.abs(seconds).max()
    spacing = float(np.spacing(stamps.dtype.type(largest) if stamps.dtype.kind == "f" else largest))
    relative = seconds - seconds[0]
    for decimals in range(10):
        unit = 10.0**-decimals
        if unit < 8 * spacing:
            break
        if np.abs(relative - np.round(relative, decimals)).max() <= 2 * spacing + 1e-6 * unit:
            return unit + 2 * spacing
    return spacing


def _simplest(value: float, relative_error: float) -> float:
    """Return the number with the fewest digits that the stamps cannot tell from ``value``."""
    for digits in range(1, 16):
        rounded = float(f"{value:.{digits}g}")
        if abs(rounded - value) <= value * max(relative_error, 1e-14):
            return rounded
    return value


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
