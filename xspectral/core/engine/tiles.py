"""A measure as sums and a finishing step, and how such a measure passes over absent epochs.

An epoch is absent from a channel that has NaN there. Each entry of a result averages the epochs in which all
of its own channels are present.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ..gaps import all_finite, by_pattern
from ..types import Array

#: Arrays that add up over blocks of samples; a plain 0.0 stands for an array of zeros.
Sums = tuple[Any, ...]


@dataclass(frozen=True)
class Tile:
    """A measure, or one slab of a measure whose sums are too large to hold at once.

    Attributes
    ----------
    sums
        Maps a block ``(batch, sample, *core)`` to new arrays ``(batch, ...)`` that add up over blocks of
        samples. Absent samples are left out of the block.
    finish
        Maps the total sums and the number of samples to ``(batch, *shape)``.
    shape
        The result for one batch entry. Tiles are joined along its first axis.
    sum_bytes
        The size of the sums for one batch entry.
    add
        Combines the sums of two blocks, where plain addition will not do.
    channels
        For a measure of pairs or triplets: the positions ``(entry, k)``, on the first core axis, that each entry
        of ``shape[0]`` needs. An absent channel is then zero in the block, ``sums`` also gets ``present``
        ``(batch, sample, channel)`` if any is absent, and ``finish`` gets the numbers as ``(batch, entry)``.
    absent
        Whether a sample is absent when ``"all"`` of its values are NaN, or ``"any"``. With ``"own"``, ``sums``
        deals with NaN itself, and its last array counts the samples of each entry.
    """

    sums: Callable[..., Sums]
    finish: Callable[[Sums, Any], Array]
    shape: tuple[int, ...]
    sum_bytes: int
    add: Callable[[Sums, Sums], Sums] | None = None
    channels: Array | None = None
    absent: Literal["all", "any", "own"] = "all"


def counting(tile: Tile, minimum: int) -> Tile:
    """Return a tile whose last sum counts the samples, and whose entries are NaN with fewer than ``minimum``."""
    if tile.absent == "own":
        return tile
    add = tile.add and partial(_add_with_counts, tile.add)
    return replace(tile, sums=partial(_sums, tile), finish=partial(_finish, tile, minimum), add=add)


def _add_with_counts(add: Callable[[Sums, Sums], Sums], left: Sums, right: Sums) -> Sums:
    return *add(left[:-1], right[:-1]), left[-1] + right[-1]


def _sums(tile: Tile, block: Array) -> Sums:
    n_outer = 2 if tile.channels is None else 3
    core = tuple(range(n_outer, block.ndim))
    everything = np.full((len(block), 1), block.shape[1])
    # Clean data must not pay for a pass of their own, so look at what is least: one value a sample, or the sums.
    witness = block[(slice(None),) * n_outer + (0,) * len(core)] if tile.absent == "all" else block
    if witness.nbytes > tile.sum_bytes * len(block) and witness.size == block.size:
        sums = tile.sums(block)
        if all(all_finite(np.asarray(part)) for part in sums):
            return *sums, everything
    elif all_finite(witness):
        return *tile.sums(block), everything
    present = np.isfinite(block)
    present = np.any(present, axis=core) if tile.absent == "all" else np.all(present, axis=core)
    if tile.channels is None:
        return *_sums_of_present(tile, block, present), present.sum(axis=1, keepdims=True)
    filled = np.where(np.expand_dims(present, core), block, 0)
    return *tile.sums(filled, present), _shared_counts(present, tile.channels)


def _sums_of_present(tile: Tile, block: Array, present: Array) -> Sums:
    totals = [
        np.zeros((len(block), *part.shape[1:]), part.dtype) if np.ndim(part) else part
        for part in _example(tile, block)
    ]
    for rows, kept in by_pattern(present):
        if kept.any():
            for total, part in zip(totals, tile.sums(block[np.ix_(rows, kept)]), strict=True):
                if np.ndim(total):
                    total[rows] = part
    return tuple(totals)


def _example(tile: Tile, block: Array) -> Sums:
    return tile.sums(np.ones_like(block[:1, :1]))


def _shared_counts(present: Array, channels: Array) -> Array:
    if channels.shape[1] == 2:
        weights = present.astype(float)
        return (weights.mT @ weights)[:, channels[:, 0], channels[:, 1]]
    return np.all(present[:, :, channels], axis=3).sum(axis=1)


def _finish(tile: Tile, minimum: int, sums: Sums, _: int) -> Array:
    *parts, counts = sums
    distinct = np.unique(counts) if tile.channels is None else np.empty(0)
    if len(distinct) < 2:
        result = tile.finish(tuple(parts), distinct[0] if len(distinct) else counts)
    else:
        groups = [np.flatnonzero(counts[:, 0] == count) for count in distinct]
        pieces = [
            tile.finish(tuple(part[rows] if np.ndim(part) else part for part in parts), count)
            for rows, count in zip(groups, distinct, strict=True)
        ]
        result = np.concatenate(pieces)[np.argsort(np.concatenate(groups))]
    if counts.min() >= minimum:
        return result
    return np.where((counts < minimum)[..., None], np.nan, result.reshape(*counts.shape, -1))


def is_ragged(present: Array | None) -> bool:
    """Return whether some sample has only some of its channels."""
    return present is not None and bool((present != present[..., :1]).any())


def shared_sums(values: Array, present: Array, channels: Array) -> Array:
    """Sum ``(batch, sample, channel, ...)`` to ``(batch, entry, k, ...)``, over each entry's own samples.

    A norm needs these where samples are ragged. Elsewhere, one sum per channel serves all entries.
    """
    if values.ndim == 3 and channels.shape[1] == 2:
        return (values.mT @ present.astype(float))[:, channels, channels[:, ::-1]]
    weights = np.all(present[:, :, channels], axis=3).astype(float)
    out = np.empty((len(values), *channels.shape, *values.shape[3:]))
    for channel in np.unique(channels):
        entries, roles = np.nonzero(channels == channel)
        out[:, entries, roles] = np.einsum(
            "bse,bs...->be...", weights[:, :, entries], values[:, :, channel], optimize=True
        )
    return out


def per_entry(by_channel: Array, by_entry: Any, channels: Array) -> tuple[Array, Array]:
    """Add sums per channel and `shared_sums`. Returns ``(batch, row, ...)``, and the rows ``(entry, k)``."""
    if np.ndim(by_entry) == 0:
        return by_channel, channels
    totals = by_channel[:, channels] + by_entry
    first_role = np.argmax(channels[:, :, None] == channels[:, None], axis=2)  # One channel keeps one row.
    rows = np.arange(len(channels))[:, None] * channels.shape[1] + first_role
    return totals.reshape(len(totals), channels.size, *totals.shape[3:]), rows
