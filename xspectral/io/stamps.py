"""What a file's time stamps mean: their unit, and the even times of a device that only stamps unevenly."""

from pathlib import Path

import numpy as np

from ..core import checks
from ..core.gaps import NO_JOINS
from ..core.time.stamps import rate_of_stretches, simplest, timing_of, usual_longest_step
from ..core.time.units import seconds_between, seconds_per_unit, shifted
from ..core.types import Array
from ..core.warning import warn

#: Counts since 1970 that fall between the years 1995 and 2100.
_UNIX_SECONDS = (8e8, 4.1e9)
#: Jitter is told from true unevenness only among so many stamps.
_ENOUGH = 100


def unit_in_seconds(time_unit: str) -> float:
    """Return the seconds in the unit that a caller names."""
    seconds = seconds_per_unit(time_unit) if isinstance(time_unit, str) and time_unit else None
    return seconds or checks.one_of("time_unit", time_unit, ("s", "ms", "us", "ns", "min", "h"))


def in_seconds(stamps: Array, unit: float) -> Array:
    """Return stamps of some unit in seconds, without the rounding of a factor such as 0.001."""
    return stamps * unit if unit >= 1 else stamps / round(1 / unit)


def unit_at_rate(step: float, rate: float) -> str | None:
    """Return the unit in which a step between stamps is that of a rate."""
    fitting = (unit for unit in ("s", "ms", "us") if abs(step * unit_in_seconds(unit) * rate - 1) < 0.01)
    return next(fitting, None)


def unix_unit(stamps: Array) -> str | None:
    """Return the unit of stamps that can only be a count since 1970, finer than seconds."""
    for unit in ("ms", "us", "ns") if len(stamps) else ():
        if _UNIX_SECONDS[0] < stamps[0] * unit_in_seconds(unit) < _UNIX_SECONDS[1]:
            return unit
    return None


def _is_even(stamps: Array, joins: Array) -> bool:
    try:
        rate_of_stretches(stamps, joins)
    except ValueError:
        return False
    return True


def gaps_as_joins(seconds: Array) -> Array:
    """Return the samples that follow a gap far longer than usual."""
    steps = seconds[1:] - np.maximum.accumulate(seconds)[:-1]
    return np.flatnonzero(steps > usual_longest_step(seconds)) + 1


def pauses_in(stamps: Array) -> Array:
    """Return the joins of stamps that are even but for long gaps; none for any others."""
    if len(stamps) < 3 or not (np.diff(stamps) > 0).all() or _is_even(stamps, NO_JOINS):
        return NO_JOINS
    joins = gaps_as_joins(stamps)
    return joins if _is_even(stamps, joins) else NO_JOINS


def evened(path: Path, stamps: Array, stated_rate: float | None) -> tuple[Array, Array]:
    """Return the times and the joins of samples whose stamps jitter about even times; else the stamps as they are."""
    if len(stamps) < _ENOUGH:
        return stamps, NO_JOINS
    seconds = seconds_between(stamps[0], stamps)
    steps = np.diff(seconds)
    # Without a stated rate, only stamps that repeat or run back are surely not the samples' own times.
    if not (steps > 0).any() or (stated_rate is None and steps.min() > 0) or _is_even(stamps, NO_JOINS):
        return stamps, NO_JOINS
    joins = gaps_as_joins(seconds)
    timings = [timing_of(part) for part in np.split(seconds, joins)]
    if any(timing.kind != "steady" or timing.slots is not None for timing in timings):
        return stamps, NO_JOINS
    longest = max(timings, key=lambda timing: len(timing.seconds))
    # A round rate is taken if it moves the ends no further than the stamps stray anyway.
    slack = 6 * longest.jitter / np.ptp(longest.seconds)
    rate = (
        stated_rate
        if stated_rate and abs(stated_rate * longest.step - 1) <= slack
        else simplest(1 / longest.step, slack)
    )
    even = np.concatenate([timing.evenly(rate) for timing in timings])
    most = np.abs(even - seconds).max()
    if not (np.diff(even) > 0).all() or most > 0.1 * np.ptp(even):  # Stamps that start anew are no jitter.
        return stamps, NO_JOINS
    if len(joins) or longest.jitter * rate > 0.1:
        warn(
            f"{path}: the stamps stray by up to {most * 1e3:.3g} ms from a steady {rate:.8g} Hz, "
            "so the samples were given even times. To keep the stamps, name their column with time_column=."
        )
    return shifted(stamps[0], even), joins
