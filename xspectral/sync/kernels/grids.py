"""Where the samples of trials lie on their common grid, and their values there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.types import Array
from .maps import ClockMap

INTERPOLATIONS = ("cubic", "linear", "nearest")
#: A time within this share of a sample of a boundary is on it.
_ROUNDING = 1e-6


class Bounds(NamedTuple):
    """The start, end and zero of each trial, in seconds on the reference clock."""

    start: Array
    end: Array
    wrt: Array


def first_inside(times: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """Return the index of the first of ``times`` within each ``[start, end)``, and whether there is one."""
    order = np.argsort(times, kind="stable")
    at = np.searchsorted(times[order], start - 1e-9)
    found = np.r_[times[order], np.inf][at] < end - 1e-9
    return np.r_[order, 0][at] * found, found


def _ceil(samples: Array) -> Array:
    return np.ceil(np.clip(samples, -(2.0**60), 2.0**60) - _ROUNDING).astype(np.int64)


@dataclass(frozen=True)
class Grid:
    """Trials of a signal. Grid point j of a trial is at ``j / rate`` from its zero.

    ``clock`` maps reference seconds to seconds after the first sample. A trial has samples from
    ``first`` up to ``stop``. Under the shift model, point 0 is the sample ``zero``. ``skipped``
    holds the seconds of the pauses before each trial's stretch.
    """

    clock: ClockMap
    rate: float
    wrt: Array
    first: Array
    stop: Array
    zero: Array
    offset: Array
    subsample: Array
    skipped: Array

    @classmethod
    def plan(
        cls,
        clock: ClockMap,
        rate: float,
        within: Array,
        bounds: Bounds,
        window: range | None,
        shifts: Array,
        skipped: Array | float = 0.0,
    ) -> "Grid":
        """Place trials, each in ``window`` or else between its bounds. ``shifts`` serve the shift model.

        ``within`` is the start and stop of the samples, or of each trial's stretch of them.
        """
        start, end, wrt = bounds
        low, high = np.broadcast_to(within, (len(wrt), 2)).T
        if clock.model == "shift":
            offset = shifts
            exact = (wrt + offset - skipped) * rate
            zero = np.floor(exact + 0.5).astype(np.int64)
            subsample = np.where(np.abs(zero - exact) < _ROUNDING, 0, zero - exact) / rate
            have = low - zero, high - zero
            want = [_ceil((edge + offset - skipped) * rate) - zero for edge in (start, end)]
        else:
            offset, zero, subsample = (
                clock.to_local(wrt) - wrt,
                np.zeros(len(wrt), np.int64),
                np.zeros(len(wrt)),
            )
            earliest, latest = (clock.to_reference(sample / rate + skipped) for sample in (low, high - 1))
            have = _ceil((earliest - wrt) * rate), 1 - _ceil((wrt - latest) * rate)
            want = [_ceil((edge - wrt) * rate) for edge in (start, end)]
        low, high = want if window is None else (window.start, window.stop)
        first = np.maximum(low, have[0])
        return cls(
            clock,
            rate,
            wrt,
            first,
            np.maximum(np.minimum(high, have[1]), first),
            zero,
            offset,
            subsample,
            np.broadcast_to(skipped, len(wrt)),
        )

    def points(self) -> range:
        """Return the grid points that any trial has a sample on."""
        used = self.stop > self.first
        return range(int(self.first[used].min()), int(self.stop[used].max())) if used.any() else range(0)

    def positions(self, trial: int, points: Array) -> Array:
        """Return the position among the samples of some grid points of a trial."""
        if self.clock.model == "shift":
            return self.zero[trial] + points
        return (self.clock.to_local(self.wrt[trial] + points / self.rate) - self.skipped[trial]) * self.rate

    def source(self, trial: int) -> range:
        """Return the samples that a trial needs, which may run off the signal."""
        if self.clock.model == "shift":
            return range(self.zero[trial] + self.first[trial], self.zero[trial] + self.stop[trial])
        low, high = self.positions(trial, np.array([self.first[trial], self.stop[trial]]))
        return range(int(np.floor(low)) - 1, int(np.ceil(high)) + 2)

    def values(self, trial: int, samples: Array, interpolation: str) -> Array:
        """Return a trial's values from ``first`` to ``stop``, given ``(..., time)`` from the start of its source."""
        if self.clock.model == "shift":
            return samples[..., : self.stop[trial] - self.first[trial]]
        points = np.arange(self.first[trial], self.stop[trial])
        return interpolated(samples, self.positions(trial, points) - self.source(trial).start, interpolation)


def interpolated(samples: Array, positions: Array, kind: str) -> Array:
    """Return values between samples. Beside a NaN the cubic gives way to a line, so the gap does not grow."""
    nearest = np.rint(positions).astype(np.int64)
    if kind == "nearest":
        return samples[..., nearest]
    left = np.floor(positions).astype(np.int64)
    t = positions - left
    before, a, b, after = (samples.take(left + shift, axis=-1, mode="clip") for shift in (-1, 0, 1, 2))
    out = a + t * (b - a)
    if kind == "cubic":
        bend = t * (t - 1) / 6 * ((2 - t) * (before - 2 * a + b) + (1 + t) * (a - 2 * b + after))
        out += np.where(np.isfinite(bend), bend, 0)
    exact = np.abs(positions - nearest) < _ROUNDING
    out[..., exact] = samples[..., nearest[exact]]
    return out
