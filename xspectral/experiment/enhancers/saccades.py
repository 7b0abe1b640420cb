"""Saccades in a trial's gaze."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from ...core.deferred import scipy
from ...core.types import Array
from ..trial import Trial
from .standard import Enhancer, time_of

#: Within this share of its way from an end, the eye has not left, or has arrived.
_AT_REST = 0.001


def _smoothed(values: Array, sd: float) -> Array:
    return scipy.ndimage.gaussian_filter1d(values, sd, axis=-1) if sd else values


def _next(flags: Array, start: int) -> int:
    """Return the first place from ``start`` on that is flagged, or the length."""
    return start + int(np.argmax(np.r_[flags[start:], True]))


def _sharpened(gaze: Array, first: int, last: int) -> tuple[int, int]:
    """Return a span without the samples at which the eye still rests, or rests again. Smoothing the speed adds them."""
    chord = gaze[:, last] - gaze[:, first]
    way, whole = chord @ (gaze[:, first : last + 1] - gaze[:, first, None]), chord @ chord
    arrival = int(np.argmax(way >= (1 - _AT_REST) * whole))
    return first + int(np.flatnonzero(way[: arrival + 1] <= _AT_REST * whole)[-1]), first + max(arrival, 1)


class SaccadesEnhancer(Enhancer):
    """Adds a list of the saccades between two times. ``fp_x_name`` and ``fp_y_name`` change nothing."""

    x_buffer_name: str = "gaze"
    y_buffer_name: str = "gaze"
    x_channel_id: int | str = "x"
    y_channel_id: int | str = "y"
    fp_off_name: str = "fp_off"
    all_off_name: str = "all_off"
    fp_x_name: str = "fp_x"
    fp_y_name: str = "fp_y"
    center_at_fp: bool = True
    position_smoothing_kernel_size_ms: NonNegativeFloat = Field(0, le=1000)
    velocity_smoothing_kernel_size_ms: NonNegativeFloat = Field(10, le=1000)
    acceleration_smoothing_kernel_size_ms: NonNegativeFloat = Field(0, le=1000)
    velocity_threshold_deg_per_s: PositiveFloat = 300
    #: Despite its name, a change of speed per sample.
    acceleration_threshold_deg_per_s2: PositiveFloat = 8
    min_length_deg: float = 3
    min_duration_ms: float = 5
    max_duration_ms: float = 90
    min_latency_ms: float = 10
    max_saccades: NonNegativeInt = 1
    saccades_name: str = "saccades"
    saccades_category: str = "saccades"

    def needs(self) -> dict[str, str]:
        """As in `Enhancer`."""
        return {self.x_buffer_name: "signal", self.y_buffer_name: "signal"}

    def _gaze(self, trial: Trial, start: float, stop: float) -> tuple[Array, Array, float]:
        """Return the times, the positions ``(2, time)``, and the rate."""
        across, up = trial.signals[self.x_buffer_name], trial.signals[self.y_buffer_name]
        times = across.table()[0]
        inside = (times >= start - 1e-9) & (times < stop - 1e-9)
        if inside.sum() < 3 or len(up) == 0:
            raise ValueError(f"there is no gaze between {self.fp_off_name} and {self.all_off_name}")
        y = np.interp(times[inside], up.table()[0], up.data[:, up.position(self.y_channel_id)])
        gaze = np.stack([across.data[inside, across.position(self.x_channel_id)], y])
        return times[inside], gaze - gaze[:, :1] if self.center_at_fp else gaze, across.rate

    def _spans(self, speed: Array, change: Array) -> Iterator[tuple[int, int]]:
        """Yield the first step of each movement, and the one after its last."""
        limit, at = self.acceleration_threshold_deg_per_s2, 0
        is_fast, speeds_up, slows_down = (
            speed >= self.velocity_threshold_deg_per_s,
            change >= limit,
            change <= -limit,
        )
        while (start := _next(speeds_up | is_fast, at)) < len(speed):
            braking = _next(slows_down, start)
            # The eye is still far from its goal when it starts to brake, so the saccade lasts until that is over.
            if speeds_up[start] and (speed[start:braking] >= speed[start] / 2).all():
                stop = _next(~slows_down, braking)
            else:
                stop = _next(~is_fast & ~speeds_up & ~slows_down, _next(~speeds_up, start))
            # Not cut off, nor by a blink.
            if stop < len(speed) and np.isfinite(change[start - 1 : stop + 1]).all():
                yield start, stop
            at = max(stop, start + 1)

    def enhance(self, trial: Trial) -> None:
        """As in `Enhancer`."""
        start, stop = time_of(trial, self.fp_off_name), time_of(trial, self.all_off_name)
        if start is None:
            raise ValueError(f"{self.fp_off_name} has no time")
        times, gaze, rate = self._gaze(trial, start, np.inf if stop is None else stop)
        gaze = _smoothed(gaze, self.position_smoothing_kernel_size_ms * rate / 1000)
        steps = np.hypot(*np.diff(gaze))
        speed = _smoothed(steps * rate, self.velocity_smoothing_kernel_size_ms * rate / 1000)
        change = _smoothed(
            np.diff(speed, prepend=speed[0]), self.acceleration_smoothing_kernel_size_ms * rate / 1000
        )
        saccades = []
        for first, last in (_sharpened(gaze, *span) for span in self._spans(speed, change)):
            length, duration = np.hypot(*(gaze[:, last] - gaze[:, first])), times[last] - times[first]
            is_late_enough = times[first] - start >= self.min_latency_ms / 1000 - 1e-9
            if (
                length >= self.min_length_deg
                and self.min_duration_ms <= round(1000 * duration, 6) <= self.max_duration_ms
                and is_late_enough
            ):
                values = {
                    **dict(zip(("t_start", "t_end"), times[[first, last]], strict=True)),
                    **{"v_max": speed[first:last].max(), "v_avg": length / duration},
                    **dict(
                        zip(
                            ("x_start", "y_start", "x_end", "y_end"),
                            gaze.T[[first, last]].ravel(),
                            strict=True,
                        )
                    ),
                    **{"raw_distance": steps[first:last].sum(), "vector_distance": length},
                }
                saccades.append({key: float(value) for key, value in values.items()})
        trial.add(self.saccades_name, saccades[: self.max_saccades], self.saccades_category)
