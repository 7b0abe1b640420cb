"""Pairing of two pulse trains, each in rising seconds.

Every pairing first finds an anchor, one pair that is surely right. From there the pulses are followed
in both directions, and at last each is paired with its nearest under the smooth map so found.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.deferred import scipy
from ...core.engine.jit import kernel
from ...core.types import Array
from .maps import robust_line, through

#: So many unmatched pulses in a row, in both trains at once, are no longer losses.
_LOST_RUN = 8


class MismatchError(ValueError):
    """The trains do not match; ``after`` is the last reference pulse that still does, if one is known."""

    def __init__(self, message: str, after: int | None = None) -> None:
        super().__init__(message)
        self.after = after


class AmbiguousError(MismatchError):
    """The trains match at more than one offset."""


class Anchor(NamedTuple):
    """A reference pulse, its local partner, and the slope of the clock there."""

    reference: int
    local: int
    slope: float


class Track(NamedTuple):
    """The pairs that follow from an anchor, and how far from chance they are."""

    reference: Array
    local: Array
    tolerance: float
    score: float


def nearest_index(times: Array, targets: Array) -> Array:
    """Return the index of the sorted ``times`` nearest to each target."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, targets)


def _mutual_nearest(a: Array, b: Array) -> tuple[Array, Array]:
    partner = nearest_index(b, a)
    own = np.flatnonzero(nearest_index(a, b)[partner] == np.arange(len(a)))
    return own, partner[own]


@kernel("f8[:]", "f8[:]", "i8[:]", "i8[:]", "i8", "i8", "f8", "f8", "f8", "f8", "i8")
def _follow(
    reference: Array,
    local: Array,
    reference_codes: Array,
    local_codes: Array,
    first: int,
    first_partner: int,
    first_slope: float,
    slope_weight: float,
    tolerance: float,
    widest: float,
    reach: int,
) -> tuple[Array, Array]:
    """Return each reference pulse's partner (or -1) and its error from the prediction, within ``reach``.

    The first slope counts as much as ``slope_weight`` seconds of pulses.
    """
    partners, errors = np.full(len(reference), -1), np.zeros(len(reference))
    partners[first], slope = first_partner, first_slope
    for step in (1, -1):
        known, position, taken = reference[first], local[first_partner], first_partner
        j, prior_slope = first_partner, slope
        for i in range(
            first + step, min(len(reference), first + reach) if step > 0 else max(-1, first - reach), step
        ):
            predicted = position + slope * (reference[i] - known)
            while 0 <= j + step < len(local) and abs(local[j + step] - predicted) <= abs(
                local[j] - predicted
            ):
                j += step
            # The prediction grows vaguer over a silence in either train.
            silence = max(
                abs(reference[i] - reference[i - step]),
                abs(local[j] - local[min(max(j - step, 0), len(local) - 1)]),
            )
            error = local[j] - predicted
            if j == taken or abs(error) > min(widest, max(tolerance, 2e-3 * silence)):
                continue
            if reference_codes[i] == local_codes[j]:
                partners[i], errors[i], taken = j, abs(error), j
                known, position = (
                    reference[i],
                    predicted + (0.5 if abs(error) < 2 * tolerance else 1.0) * error,
                )
                span = abs(known - reference[first])
                slope = (abs(local[j] - local[first_partner]) + prior_slope * slope_weight) / (
                    span + slope_weight
                )
    return partners, errors


@dataclass(frozen=True)
class Trains:
    """Two trains, with integer codes that partners must share."""

    reference: Array
    local: Array
    reference_codes: Array
    local_codes: Array
    #: The largest error of a pair in seconds; None finds it from the jitter.
    tolerance: float | None = None

    @cached_property
    def interval(self) -> float:
        """The usual seconds between pulses, weighted by duration so that bursts of false ones do not count."""
        usual = [np.inf]
        for steps in (np.sort(np.diff(times)) for times in (self.reference, self.local) if len(times) > 1):
            elapsed = np.cumsum(np.minimum(steps, np.quantile(steps, 0.9)))
            usual.append(steps[np.searchsorted(elapsed, elapsed[-1] / 2)])
        return float(min(usual))

    @cached_property
    def irregularity(self) -> float:
        """How far the intervals of both trains are from whole multiples of one period, as a share of it."""
        shares = []
        for steps in map(np.diff, (self.reference, self.local)):
            # The few values that sampling gives to one period are no pattern.
            if len(steps) < 3 or len(np.unique(np.round(steps / self.interval, 6))) < min(len(steps), 3):
                return 0.0
            multiples = steps / np.median(steps[steps <= np.median(steps)])
            shares.append(np.quantile(np.abs(multiples - np.rint(multiples)), 0.7))
        return float(min(shares))

    @property
    def is_nearly_regular(self) -> bool:
        """Whether the intervals might differ by jitter alone."""
        return self.irregularity < 0.08

    @property
    def spread(self) -> float:
        """The seconds over which the intervals vary."""
        if self.is_nearly_regular:
            return 1.5 * self.irregularity * self.interval
        return float(np.subtract(*np.quantile(np.diff(self.reference), [0.85, 0.15])))

    def follow(self, anchor: Anchor, widest: float, reach: int | None = None, trust: float = 0.25) -> Track:
        """Follow the pulses near an anchor loosely to learn their jitter, then all of them strictly.

        The anchor's slope counts as much as ``trust`` intervals.
        """
        widest = self.tolerance or widest
        arrays = (self.reference, self.local, self.reference_codes, self.local_codes)
        slope, tolerance = anchor.slope, widest
        for limit in (24, 24, reach or len(self.reference)):
            partners, errors = _follow(
                *arrays,
                anchor.reference,
                anchor.local,
                slope,
                trust * self.interval,
                tolerance,
                widest,
                limit,
            )
            own = np.flatnonzero(partners >= 0)
            found = Track(own, partners[own], tolerance, 0.0)
            if len(own) < 2:
                return found
            errors = errors[own[own != anchor.reference]]
            slope = (
                robust_line(self.reference[own], self.local[partners[own]])[1]
                if limit == 24 and trust < 1
                else slope
            )
            tolerance = self.tolerance or min(
                max(7.5 * np.quantile(errors, 0.6), 0.01 * self.interval), widest
            )
        # Two pairs fit any line, so only the others count.
        scatter = 2 * np.quantile(errors, 0.75) + 1e-4 * widest
        return found._replace(score=(len(own) - 1.99) * float(np.log(1 + widest / scatter)))

    def by_intervals(self) -> tuple[Array, Array]:
        """Pair by the pattern of the intervals, at any offset and drift."""
        n_values = len(np.unique(np.round(np.diff(self.reference) / self.interval, 6)))
        if self.irregularity < 2e-3 or (
            self.is_nearly_regular and n_values < min(10, len(self.reference) - 1)
        ):
            raise AmbiguousError("The intervals are too regular, or too few, to be recognised.")
        widest = min(0.3 * self.interval, 0.5 * self.spread)
        anchors = [anchor for size in (8, 4, 3) for anchor in self._similar_stretches(size)]
        if len(self.reference) * len(self.local) <= 150:  # Short trains may have no stretch without a loss.
            anchors += [Anchor(i, j, 1.0) for i, j in np.ndindex(len(self.reference), len(self.local))]
        return self._best_of(anchors, widest, unique=True)

    def _similar_stretches(self, size: int) -> list[Anchor]:
        if min(len(self.reference), len(self.local)) <= size:
            return []
        ours, theirs = (sliding_window_view(times, size + 1) for times in (self.reference, self.local))
        probes = np.unique(np.linspace(0, len(theirs) - 1, 1500).astype(int))

        def shapes(stretches: Array) -> Array:
            return (stretches[:, 1:-1] - stretches[:, :1]) / (stretches[:, -1:] - stretches[:, :1])

        tree = scipy.spatial.KDTree(shapes(ours), balanced_tree=False, compact_nodes=False)
        distances, matches = (
            found.ravel() for found in tree.query(shapes(theirs[probes]), [1, 2][: len(ours)], eps=1)
        )
        probes = np.repeat(probes, len(matches) // len(probes))
        slopes = np.ptp(theirs[probes], axis=1) / np.ptp(ours[matches], axis=1)
        best = [at for at in np.argsort(distances) if 0.5 < slopes[at] < 2][:12]
        return [
            Anchor(int(matches[at]) + size // 2, int(probes[at]) + size // 2, float(slopes[at]))
            for at in best
        ]

    def by_nearest(self) -> tuple[Array, Array]:
        """Pair from the first pulses that are nearest in raw time, following the drift from there."""
        own, partners = _mutual_nearest(self.reference, self.local)
        close = np.abs(self.local[partners] - self.reference[own]) < self.interval / 2
        if min(len(self.reference), len(self.local)) == 1:
            return own, partners
        first = zip(own[close][:5], partners[close][:5], strict=True)
        return self._best_of(
            (Anchor(int(i), int(j), 1.0) for i, j in first), 0.3 * self.interval, unique=False
        )

    def by_codes(self) -> tuple[Array, Array]:
        """Pair equal codes; where codes repeat, start from a run of them that occurs once in each train."""
        keys = [codes.astype(np.uint64) for codes in (self.reference_codes, self.local_codes)]
        for size in (1, 2, 4, 8):
            (ours, own), (theirs, partners) = map(_occurring_once, keys)
            _, i, j = np.intersect1d(ours, theirs, return_indices=True)
            own, partners = own[i][np.argsort(own[i])], partners[j][np.argsort(own[i])]
            all_unique = len(ours) == len(keys[0]) and len(theirs) == len(keys[1])
            if size == 1 and len(own) and all_unique and (np.diff(partners) > 0).all():
                return own, partners
            if len(own) >= max(1, min(map(len, keys)) // 10):
                spread = np.unique(np.linspace(0, len(own) - 1, 12).astype(int))
                anchors = (Anchor(int(own[at]), int(partners[at]), 1.0) for at in spread)
                return self._best_of(anchors, 0.3 * self.interval, unique=False)
            keys = [
                key[:-size] * np.uint64(1_000_003 + 2 * size) ** np.uint64(size) + key[size:] for key in keys
            ]
        shared = np.flatnonzero(np.isin(self.reference_codes, self.local_codes))
        later = shared[self.reference[shared] >= self.local[0] - self.interval]
        anchors_by_time = []
        for at in (later if len(later) else shared)[:5]:
            same = np.flatnonzero(self.local_codes == self.reference_codes[at])
            anchors_by_time.append(
                Anchor(int(at), int(same[nearest_index(self.local[same], self.reference[at])]), 1.0)
            )
        return self._best_of(anchors_by_time, 0.3 * self.interval, unique=False)

    def _best_of(self, anchors: Iterable[Anchor], widest: float, unique: bool) -> tuple[Array, Array]:
        tried = [(anchor, self.follow(anchor, widest, reach=200)) for anchor in anchors]
        top = max((track.score for _, track in tried), default=0.0)
        if top <= 0:
            raise MismatchError("No stretch of one train resembles the other.")
        anchor = next(anchor for anchor, track in tried if track.score >= (1 if unique else 0.7) * top)
        track = self.follow(anchor, widest)
        own, partners = self._refined(self._across_dropouts(track, anchor, widest) if not unique else track)
        self._check(own, partners, widest, unique)
        mapped = self._smooth_map(own, partners)
        for rival, result in tried if unique else ():
            if (
                result.score > 0.7 * top
                and abs(mapped(self.reference[rival.reference]) - self.local[rival.local]) > widest
            ):
                raise AmbiguousError(
                    "The pattern of intervals repeats, so the trains match at several offsets."
                )
        return own, partners

    def _across_dropouts(self, track: Track, anchor: Anchor, widest: float) -> Track:
        """Follow again with the slope of the longest stretch: one from a few pulses may slip by a whole pulse."""
        breaks = np.flatnonzero(np.diff(self.reference[track.reference]) > 20 * self.interval) + 1
        if len(breaks) == 0:
            return track
        longest = max(np.split(np.arange(len(track.local)), breaks), key=len)
        slope = robust_line(self.reference[track.reference[longest]], self.local[track.local[longest]])[1]
        return self.follow(anchor._replace(slope=slope), widest, trust=100.0 * len(self.reference))

    def _smooth_map(self, own: Array, partners: Array) -> Callable[[Array], Array]:
        times, local = self.reference[own], self.local[partners]
        slope = robust_line(times, local)[1]
        wander = scipy.ndimage.median_filter(local - slope * times, 5, mode="nearest")
        return lambda at: through(times, slope * times + wander, slope, at)

    def _refined(self, track: Track) -> tuple[Array, Array]:
        """Pair each pulse with its nearest under the track's map, then drop those that their neighbours belie."""
        predicted = self._smooth_map(track.reference, track.local)(self.reference)
        own, partners = _mutual_nearest(np.maximum.accumulate(predicted), self.local)
        good = np.abs(self.local[partners] - predicted[own]) <= track.tolerance
        good &= self.reference_codes[own] == self.local_codes[partners]
        own, partners = own[good], partners[good]
        for _ in range(12 if self.tolerance is None else 0):
            if len(own) < 10:
                break
            x, y = self.reference[own], self.local[partners]
            left, right = (
                np.r_[1, np.arange(len(x) - 2), len(x) - 3],
                np.r_[2, np.arange(2, len(x)), len(x) - 2],
            )
            share = (x - x[left]) / (x[right] - x[left])
            surprise = np.abs(y - y[left] - share * (y[right] - y[left])) / np.sqrt(
                1 + share**2 + (1 - share) ** 2
            )
            # A clock may curve.
            surprise /= np.maximum(1, np.abs((x - x[left]) * (x - x[right])) / self.interval**2)
            limit = max(5 * np.quantile(surprise, 0.8), 1e-6 * self.interval, 8 * np.spacing(np.abs(y).max()))
            wrong = (surprise > limit) & (surprise == scipy.ndimage.maximum_filter1d(surprise, 3))
            if not wrong.any():
                break
            own, partners = own[~wrong], partners[~wrong]
        return own, partners

    def _check(self, own: Array, partners: Array, widest: float, by_pattern: bool) -> None:
        if len(own) < 2:
            raise MismatchError("Fewer than two pulses have a partner.")
        mapped = self._smooth_map(own, partners)(self.reference)
        ours = np.flatnonzero((mapped >= self.local[0] - widest) & (mapped <= self.local[-1] + widest))
        theirs = np.flatnonzero((self.local >= mapped[0] - widest) & (self.local <= mapped[-1] + widest))
        runs = np.minimum(
            *(
                np.diff(np.r_[-1, paired, len(times)]) - 1
                for times, paired in ((self.reference, own), (self.local, partners))
            )
        )
        overlap, shorter = min(len(ours), len(theirs)), min(len(self.reference), len(self.local))
        if self.tolerance is None and shorter > 3 and self._evidence(own, partners, overlap, by_pattern) < 7:
            raise MismatchError("The pairs scatter as widely as chance would have them.")
        if runs.max() >= _LOST_RUN and len(own) >= _LOST_RUN:
            gap = int(np.argmax(runs >= _LOST_RUN))
            side = "after" if gap else "before"
            raise MismatchError(
                f"They stop matching, as if a clock jumped, {side}", int(own[max(gap - 1, 0)])
            )
        if len(own) < 0.6 * overlap or len(own) < min(6, 0.6 * shorter):
            raise MismatchError(
                f"Only {len(own)} pulses have a partner, of {overlap} where the trains overlap."
            )

    def _evidence(self, own: Array, partners: Array, overlap: int, by_pattern: bool) -> float:
        """Return minus the log of the chance that unrelated trains have a stretch that pairs this well."""
        x, y = self.reference[own], self.local[partners]
        slope = (y[-1] - y[0]) / (x[-1] - x[0])
        errors = np.diff(y) - slope * np.diff(x)
        # Chance would seldom give two clocks the same pace.
        pace = np.log(0.3 / np.clip(abs(slope - 1), 1e-3, 0.3))
        width = 4 * np.sqrt(np.mean(errors**2)) + 1e-9 * self.interval
        if self.is_nearly_regular and not by_pattern:
            return float((len(own) - 2) * np.log(0.25 * self.interval / width) + pace) + 7
        spread = min(self.interval, 1.4 * self.spread)
        subsets = -np.log(overlap + 1) - scipy.special.betaln(overlap - len(own) + 1, len(own) + 1)
        return float(
            (len(own) - 2) * np.log(spread / width)
            + pace
            - subsets
            - np.log(len(self.reference) * len(self.local))
        )


def _occurring_once(keys: Array) -> tuple[Array, Array]:
    values, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return values[counts == 1], first[counts == 1]
