"""When samples were taken, judged from stamps that are uneven, repeated or jittered."""

from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array

#: Jitter is what averages out over so many stamps.
_JITTER_SAMPLES = 512
#: Programs often round their stamps to this.
_ROUNDING = 1e-3


class Timing(NamedTuple):
    """The times of one stretch's samples, and how they came about.

    A device that is ``"steady"`` takes samples evenly, and only its stamps jitter. ``"uneven"`` stamps are the
    true times. Under ``"wandering"``, they jitter about a course that is not straight.
    """

    kind: str
    seconds: Array
    #: The usual time between samples, and its standard error.
    step: float
    step_error: float
    #: The standard deviation of the stamps about ``seconds``.
    jitter: float
    #: Each sample's number among all that a steady device took, if some are lost.
    slots: Array | None = None

    def evenly(self, rate: float) -> Array:
        """Return the times of all slots at a rate, about the same middle."""
        slots = np.arange(len(self.seconds)) if self.slots is None else self.slots
        return self.seconds.mean() + (np.arange(slots[-1] + 1) - slots.mean()) / rate


def usual_longest_step(seconds: Array) -> float:
    """Return a time between stamps that the recording's own unevenness does not explain."""
    steps, block = np.diff(seconds), int(np.clip(len(seconds) // 8, 1, _JITTER_SAMPLES))
    # The samples of one packet have the same stamp, or nearly.
    forward = steps[steps > max(np.median(np.diff(seconds[::block])) / block / 4, 0)]
    return float(max(10 * np.median(forward), 3 * np.quantile(forward, 0.95)))


def _about_a_line(stamps: Array, slots: Array) -> tuple[Timing, Array]:
    """Return the timing of a steady device, and the slow course of the stamps about it."""
    index = slots - slots.mean()
    step = float(index @ (stamps - stamps.mean()) / (index @ index))
    line = stamps.mean() + step * index
    slow = scipy.ndimage.uniform_filter1d(stamps - line, int(np.clip(len(stamps) // 8, 1, _JITTER_SAMPLES)))
    error = float(np.std(stamps - line) / np.sqrt(index @ index))
    return Timing("steady", line, step, error, float(np.std(stamps - line - slow))), slow


def timing_of(stamps: Array) -> Timing:
    """Return the timing of a stretch's stamps, in seconds."""
    size, steps = len(stamps), np.diff(stamps)
    if size < 3 or np.ptp(stamps) == 0:
        return Timing("uneven", np.maximum.accumulate(stamps), float(np.ptp(stamps)) or np.nan, 0.0, 0.0)
    steady, slow = _about_a_line(stamps, np.arange(size))
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    if abs(usual / _ROUNDING - 1) < 0.01 and np.abs(stamps - steady.seconds).max() < 0.6 * _ROUNDING:
        return steady  # Such steps of 1 and 2 ms are no lost samples.

    usual = float(steps[np.abs(steps / usual - 1) < 0.55].mean())
    slots = np.r_[0, np.cumsum(np.maximum(np.rint(steps / usual), 1))]
    if size <= slots[-1] < 2 * size:
        lossy, _ = _about_a_line(stamps, slots)
        if np.abs(stamps - lossy.seconds).max() < 0.35 * lossy.step:
            return lossy._replace(slots=slots)
    # Stamps that each err by themselves say that the samples are more even than they.
    independent = np.std(steps) > steady.jitter > 0.05 * steady.step
    if np.abs(slow).max() <= max(steady.jitter, (1 if independent else 0.1) * steady.step):
        return steady
    if steps.min() < 0 or np.mean(steps < 0.02 * steady.step) > 0.05:
        course = np.maximum.accumulate(steady.seconds + slow)
        return Timing("wandering", course, steady.step, steady.step / size, steady.jitter)
    if np.abs(steps / usual - np.diff(slots)).max() < 0.35:  # Samples are lost, and the clock drifts.
        return Timing("uneven", stamps, float(np.ptp(stamps) / slots[-1]), usual / size, 0.0)
    return Timing("uneven", stamps, usual, usual / np.sqrt(size), 0.0)
