"""When samples were taken, judged from stamps that are uneven, repeated or jittered."""

from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array

#: Jitter is what averages out over so many stamps.
_JITTER_SAMPLES = 512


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


def usual_longest_step(seconds: Array) -> float:
    """Return a time between stamps that the recording's own unevenness does not explain."""
    steps = np.diff(seconds)
    forward = steps[steps > 0]
    return float(max(10 * np.median(forward), 3 * np.quantile(forward, 0.95)))


def timing_of(stamps: Array) -> Timing:
    """Return the timing of a stretch's stamps, in seconds."""
    size, steps = len(stamps), np.diff(stamps)
    if size < 3 or np.ptp(stamps) == 0:
        return Timing("uneven", np.maximum.accumulate(stamps), float(np.ptp(stamps)) or np.nan, 0.0, 0.0)
    index = np.arange(size) - (size - 1) / 2
    step = float(index @ (stamps - stamps.mean()) / (index @ index))
    line = stamps.mean() + step * index
    slow = scipy.ndimage.uniform_filter1d(stamps - line, int(np.clip(size // 8, 1, _JITTER_SAMPLES)))
    jitter = float(np.std(stamps - line - slow))

    usual = float(np.median(steps[steps > 0]))
    multiples = np.rint(steps / usual)
    if multiples.min() == 1 and multiples.max() > 1 and np.abs(steps / usual - multiples).max() < 0.25:
        usual = float(np.ptp(stamps) / multiples.sum())  # Even sampling, with samples lost.
        return Timing(
            "uneven", stamps, usual, float(np.abs(steps - usual * multiples).max() / multiples.sum()), 0.0
        )
    if np.abs(slow).max() <= max(jitter, 0.1 * step):
        return Timing("steady", line, step, float(np.std(stamps - line) / np.sqrt(index @ index)), jitter)
    if steps.min() < 0 or np.mean(steps == 0) > 0.05:
        return Timing("wandering", np.maximum.accumulate(line + slow), step, step / size, jitter)
    return Timing("uneven", stamps, usual, usual / np.sqrt(size), 0.0)
