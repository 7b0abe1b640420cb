"""How a filter sees beyond the ends of a signal, and across its gaps.

The signal is mirrored, which keeps its power in every band. A mirror would bend a drift and mains hum, so
those two are fitted and run on instead. All of it is linear, and the same for every channel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...core.gaps import all_finite, any_within, by_pattern, runs_of
from ...core.types import Array
from ...core.warning import warn

_MAINS, _HUM_SECONDS = (50.0, 60.0), 0.4
#: Plans for longer continuations are not kept.
_CACHED_WIDTH = 2**16
_FEW_CRUMBS = 4


@dataclass(frozen=True)
class Continuation:
    """Continues rows beyond an end.

    Attributes
    ----------
    tones
        The frequencies that run on, in cycles per sample.
    window, shortest
        The samples to which they are fitted, and the fewest that will do.
    fade
        The samples over which they give way to the mirror; 0 for never, which suits only a filter that removes them.
    """

    tones: tuple[float, ...]
    window: int
    shortest: int
    fade: int

    @classmethod
    def with_mains(cls, rate: float) -> "Continuation":
        """Return the continuation for a filter that may pass mains hum or not."""
        window = round(_HUM_SECONDS * rate)
        tones = tuple(freq / rate for freq in _MAINS if freq < rate / 2 - 1 / _HUM_SECONDS)
        return cls(tones, window * bool(tones), window // 2, max(window // 4, 1))

    def __call__(self, inward: Array, width: int, trend: int) -> Array:
        """Return ``width`` samples going out from an end, with the drift of its first ``trend`` going ``inward``."""
        size = min(inward.shape[1], max(width, trend, self.window))
        plan = _plan if max(width, size) <= _CACHED_WIDTH else _plan.__wrapped__
        fit, correction, mirror = plan(self, size, width, min(trend, size))
        mirrored = inward[:, :width] if width <= size else inward[:, mirror]
        return mirrored + ((inward[:, : len(fit)] - inward[:, :1]) @ fit) @ correction

    def around(self, rows: Array, before: int, after: int, trend: int) -> Array:
        """Return rows with their continuations at both ends."""
        return np.hstack([self(rows, before, trend)[:, ::-1], rows, self(rows[:, ::-1], after, trend)])

    def waves(self, places: Array, fading: bool = True) -> Array:
        """Return ``(wave, place)``: each tone's cosine and sine. Lasting ones may also change steadily."""
        near = np.abs(places) < (self.fade if fading and self.fade else np.inf)
        angles = 2 * np.pi * np.outer(self.tones, places[near])
        waves = np.vstack([np.cos(angles), np.sin(angles)])
        if not self.fade:  # That follows hum which is a little off its frequency.
            return np.vstack([waves, waves * places / self.window])
        out = np.zeros((len(waves), len(places)))
        out[:, near] = waves * np.cos(np.pi / 2 * places[near] / self.fade) ** 2 if fading else waves
        return out


@lru_cache(maxsize=32)
def _plan(continuation: Continuation, size: int, width: int, trend: int) -> tuple[Array, Array, Array]:
    """Return the matrix that fits the slope and the tones, what each adds to the mirror, and the mirror's indices."""
    inside, outside = np.arange(size) + 0.5, -0.5 - np.arange(width)
    mirror = np.arange(width) % (2 * size)
    mirror = np.minimum(mirror, 2 * size - 1 - mirror)
    window = min(size, continuation.window) * (size >= continuation.shortest)
    fit = np.zeros((max(window, trend, 1), 1 + len(continuation.waves(inside[:0]))))
    if window:
        places = inside[:window]
        weights = np.sin(np.pi * places / window)  # Keeps other rhythms out of the fit.
        design = np.vstack([np.ones(window), places / window, continuation.waves(places, fading=False)])
        fit[:window, 1:] = (np.linalg.pinv(design * weights, 1e-3) * weights[:, None])[:, 2:]
    if trend > 1:
        centred = inside[:trend] - trend / 2
        fit[:trend, 0] = slope = centred / (centred @ centred)
        fit[:, 0] -= fit[:, 1:] @ (continuation.waves(inside[:trend], fading=False) @ slope)
    onward, mirrored = (
        np.vstack([places, continuation.waves(places)]) for places in (outside, inside[mirror])
    )
    return fit, onward - mirrored, mirror


def _lines_across(rows: Array, present: Array, starts: Array, stops: Array) -> Array:
    """Fill each gap with the line between the means of its sides. One sample would lend the whole gap its noise."""
    lengths, places = stops - starts, np.arange(len(present))
    terms = np.pad(np.where(present, np.vstack([rows, places, present]), 0), [(0, 0), (0, 1)])
    sums = (
        np.add.reduceat(terms, np.clip(np.c_[first, first + lengths], 0, len(present)).ravel(), axis=1)[
            :, ::2
        ]
        for first in (starts - lengths, stops)
    )
    before, after = (np.repeat(side[:-1] / side[-1], lengths, axis=1) for side in sums)
    out, share = rows.copy(), (places[~present] - before[-1]) / (after[-1] - before[-1])
    out[:, ~present] = before[:-1] + share * (after[:-1] - before[:-1])
    return out


def _fade(length: int, size: int) -> Array:
    """Return ``size`` shares that fall from 1 to 0 within ``length`` of them."""
    return np.cos(np.pi / 2 * np.minimum(np.arange(1, size + 1) / (length + 1), 1)) ** 2


def _bridged(rows: Array, present: Array, continuation: Continuation) -> Array:
    """Fill each gap of a run with the continuations of its two sides, one fading into the other."""
    if present.all():
        return rows
    starts, stops = runs_of(~present).T
    rough = _lines_across(rows, present, starts, stops)  # They stand in for the neighbouring gaps.
    out, lengths, rooms = rough.copy(), stops - starts, (starts, len(present) - stops)
    for edges, direction, (room, opposite) in ((starts - 1, -1, rooms), (stops, 1, rooms[::-1])):
        depths = np.minimum(room, np.maximum(2 * lengths + 2, continuation.window))
        kinds = np.c_[lengths, depths, np.minimum(opposite, lengths)]
        for length, depth, other in np.unique(kinds, axis=0).tolist():
            alike = edges[(kinds == (length, depth, other)).all(axis=1), None]
            # A side reaches no further than it is long, or the slope of a few samples would run across the gap.
            share = _fade(depth, length) if depth < length else 1 - _fade(other, length)[::-1]
            for some in np.array_split(alike, 1 + alike.size * depth * len(rows) // 2**20):
                inward, gaps = (
                    rough[:, some + direction * np.arange(depth)],
                    some - direction * np.arange(1, length + 1),
                )
                onward = continuation(inward.reshape(-1, depth), length, 2 * length + 2)
                out[:, gaps] += share * (onward.reshape(len(rows), *gaps.shape) - rough[:, gaps])
    return out


@dataclass(frozen=True)
class Gaps:
    """Runs a filter on rows with NaN and joins: a gap of up to ``longest`` samples is bridged, and others are ends."""

    continuation: Continuation
    longest: int

    def depth(self, reach: int) -> int:
        """Return the samples to each side that the output of a filter with this reach depends on."""
        return max(reach, self.continuation.window) + 5 * self.longest + 2 + self.continuation.window

    def __call__(
        self,
        apply: Callable[[Array, int], Array],
        rows: Array,
        joins: Array,
        added: Sequence[int] = (),
        dtype: type = float,
        ratio: tuple[int, int] = (1, 1),
        thins: bool = False,
    ) -> Array:
        """Return ``apply(run, its first sample)`` for each run, side by side, with NaN where the rows have it.

        Under a ``ratio``, a new sample stands for all up to the next, unless ``apply`` only ``thins`` them.
        """
        rows = np.asarray(rows, float)
        if len(joins) == 0 and all_finite(rows):
            return apply(rows, 0)
        up, down = ratio
        out: Array = np.full((len(rows), *added, -(-rows.shape[1] * up // down)), np.nan, dtype)
        for alike, present in by_pattern(np.isfinite(rows)):
            self._warn_of_crumbs(present, joins)
            for start, stop in runs_of(present, joins, self.longest).tolist():
                run = _bridged(rows[alike, start:stop], present[start:stop], self.continuation)
                out[alike, ..., -(-start * up // down) : -(-stop * up // down)] = apply(run, start)
            lost = ~present[::down] if thins or up == down else resampled_flags(~present, up, down)
            out[alike[:, None], ..., np.flatnonzero(lost)] = np.nan
        return out

    def _warn_of_crumbs(self, present: Array, joins: Array) -> None:
        parts = np.diff(runs_of(present, joins, max(self.longest // 8, 2))).ravel()
        crumbs = parts[parts < 2 * self.longest]
        if len(crumbs) > _FEW_CRUMBS and 2 * crumbs.sum() > parts.sum():
            warn(
                "Marks, NaN or joins cut most of the signal into parts far shorter than this filter rings, so the "
                "power of its slowest frequencies is not to be trusted. Take higher frequencies or fewer cycles, or "
                "leave out those parts."
            )


def resampled_flags(flags: Array, up: int, down: int) -> Array:
    """Return for each new sample whether any old one from it up to the next is flagged."""
    edges = np.arange(-(-flags.shape[-1] * up // down) + 1) * down // up
    return any_within(flags, edges[:-1], np.maximum(edges[1:], edges[:-1] + 1))
