"""How each clock of an experiment is corrected in each trial."""

from typing import NamedTuple

import numpy as np

from ..core.event_lists import event_list
from ..core.types import Array
from ..core.warning import warn
from ..sync.clocks import clock_map, fit_clock
from ..sync.kernels.maps import ClockMap
from .model import Clock


class Correction(NamedTuple):
    """A map from the reference clock, and under the shift model each trial's local - reference."""

    mapping: ClockMap
    shifts: Array
    report: str

    @classmethod
    def none(cls, n_trials: int) -> "Correction":
        """Return the correction of the reference clock itself."""
        return cls(ClockMap.identity(), np.zeros(n_trials), "")

    def to_local(self, trial: int | slice, times: Array) -> Array:
        """Return the local times of reference times in a trial, or of one time in each."""
        return times + self.shifts[trial] if self.mapping.model == "shift" else self.mapping.to_local(times)

    def to_reference(self, trial: int | slice, times: Array) -> Array:
        """Return the reference times of local times in a trial, or of one time in each."""
        return (
            times - self.shifts[trial] if self.mapping.model == "shift" else self.mapping.to_reference(times)
        )


def _nearest(times: Array, target: float) -> float:
    at = int(np.searchsorted(times, target))
    return float(min(times[max(at - 1, 0) : at + 1], key=lambda time: abs(time - target)))


def closest_latest_pairs(reference: Array, local: Array, ends: Array) -> Array:
    """Return Pyramid's local - reference for each trial: the closer of the pairs around the two latest events."""
    shifts, shift = np.zeros(len(ends)), 0.0
    for trial, end in enumerate(ends):
        ours, theirs = (
            times[: np.searchsorted(times, limit, "right")]
            for times, limit in ((reference, end), (local, end + shift))
        )
        if len(ours) and len(theirs):
            shift = min(
                _nearest(theirs, ours[-1]) - ours[-1], theirs[-1] - _nearest(ours, theirs[-1]), key=abs
            )
        shifts[trial] = shift
    return shifts


def correct(name: str, clock: Clock, reference: Array, local: Array, ends: Array) -> Correction:
    """Return the correction of one reader's clock, for trials that end at ``ends``."""
    try:
        fitted = fit_clock(event_list(local), reference, clock.model or "shift", pairing=clock.pairing)
    except ValueError as error:
        cause = str(error).replace("give pairing= or tolerance=", "set 'pairing' in its sync")
        if clock.model:
            raise ValueError(f"The reader {name!r} cannot be synced. {cause}") from None
        warn(f"The sync of the reader {name!r} cannot be checked. {cause}")
        return Correction(ClockMap.identity(), closest_latest_pairs(reference, local, ends), "unchecked")
    mapping, attrs = clock_map(fitted, np.float64(0))[0], fitted.attrs
    report = (
        f"{clock.model or 'nearest pair per trial'}, offset {attrs['offset']:z.6f} s, "
        f"drift {attrs['drift_ppm']:z,.1f} ppm, "
        f"{fitted.size} pairs, {attrs['n_unmatched_local'] + attrs['n_unmatched_reference']} unmatched"
    )
    matched = mapping.shift_until(ends)
    if clock.model:
        return Correction(mapping, matched, report)
    shifts = closest_latest_pairs(reference, local, ends)
    # The rule may lag one pair behind, which is no wrong pair.
    offsets = mapping.local - mapping.reference
    allowed = 2 * np.abs(np.diff(offsets)).max(initial=0) + 1e-6
    if (wrong := np.flatnonzero(np.abs(shifts - matched) > allowed)).size:
        warn(
            f"The reader {name!r}: in {len(wrong)} trials, from trial {wrong[0]}, the nearest sync events are not the "
            f"matching ones (a shift of {shifts[wrong[0]]:.4g} s where the pulses give "
            f"{matched[wrong[0]]:.4g} s). Those trials are misaligned. Add 'model: linear' to its sync."
        )
    return Correction(mapping, shifts, report)
