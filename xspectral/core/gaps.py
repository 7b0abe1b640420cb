"""Where rows of samples are present, as runs between their gaps and joins."""

from collections.abc import Iterator

import numpy as np

from .types import Array

NO_JOINS: Array = np.empty(0, np.int64)


def all_finite(values: Array) -> bool:
    """Return whether nothing is missing, in one pass and without a temporary array."""
    return bool(np.isfinite(values.sum()))


def by_pattern(present: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the positions of the rows that have the same samples, and which samples those are."""
    groups: dict[bytes, list[int]] = {}
    for position, packed in enumerate(np.packbits(present, axis=1)):
        groups.setdefault(packed.tobytes(), []).append(position)
    for positions in groups.values():
        yield np.array(positions), present[positions[0]]


def runs_of(present: Array, joins: Array = NO_JOINS, longest_gap: int = 0) -> Array:
    """Return ``(run, 2)``: the start and stop of the present samples between joins and gaps over ``longest_gap``."""
    flips = np.flatnonzero(np.diff(present, prepend=False, append=False))
    inside = joins[present[joins] & present[joins - 1]]
    starts, stops = (np.sort(np.r_[edges, inside]) for edges in (flips[::2], flips[1::2]))
    if len(starts) == 0:
        return np.empty((0, 2), np.int64)
    after, before = (np.searchsorted(joins, samples, "right") for samples in (starts[1:], stops[:-1] - 1))
    apart = (starts[1:] - stops[:-1] > longest_gap) | (after != before)
    return np.stack([starts[np.r_[True, apart]], stops[np.r_[apart, True]]], axis=1)


def covered(starts: Array, stops: Array, size: int) -> Array:
    """Return which of ``size`` samples lie in any ``[start, stop)``."""
    flags = np.zeros(size, bool)
    for start, stop in zip(np.clip(starts, 0, size).tolist(), np.clip(stops, 0, size).tolist(), strict=True):
        flags[start:stop] = True
    return flags


def any_within(flags: Array, starts: Array, stops: Array) -> Array:
    """Return whether any flag of the last axis is set in each ``[start, stop)``."""
    if flags.ndim > 1:
        rows = [any_within(row, starts, stops) for row in flags.reshape(-1, flags.shape[-1])]
        return np.array(rows).reshape(*flags.shape[:-1], len(starts))
    marked = np.flatnonzero(flags)
    return np.searchsorted(marked, stops) > np.searchsorted(marked, starts)
