"""One random draw of a block ``(..., time)`` or ``(..., epoch)``. What is missing stays where it is."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....core.deferred import scipy
from ....core.gaps import all_finite, by_pattern, runs_of
from ....core.seeds import uniform_at
from ....core.types import Array

#: Gives so many random numbers for each row of a block.
Uniform = Callable[[int], Array]
#: How much of an epoch is missing: no more than of any other, some more, or all.
WHOLE, PARTIAL, ABSENT = range(3)


def random_phases(block: Array, uniform: Uniform) -> Array:
    """Return rows with the same periodogram and new phases."""
    size = block.shape[-1]
    spectrum = scipy.fft.rfft(block - block[..., :1])  # A flat row stays exactly flat.
    inner = slice(1, (size + 1) // 2)
    spectrum[..., inner] *= np.exp(2j * np.pi * uniform(inner.stop - 1))
    return scipy.fft.irfft(spectrum, size) + block[..., :1]


def turned(block: Array, uniform: Uniform) -> Array:
    """Return rows of coefficients that are each turned by one angle."""
    return block * np.exp(2j * np.pi * uniform(1))


def rotated(block: Array, uniform: Uniform) -> Array:
    """Return rows of a signal in which all frequencies are turned by one angle."""
    return random_phases(block, lambda _: uniform(1))


def random_shift(block: Array, uniform: Uniform) -> Array:
    """Return rows that are each rotated by some samples."""
    size = block.shape[-1]
    return np.take_along_axis(block, (np.arange(size) + (uniform(1) * size).astype(int)) % size, axis=-1)


def within_runs(
    draw: Callable[[Array, Uniform], Array], joins: Array, longest_gap: int, block: Array, uniform: Uniform
) -> Array:
    """Draw each run between joins and long gaps by itself, from its present samples."""
    if len(joins) == 0 and all_finite(block):
        return draw(block, uniform)
    size = block.shape[-1]
    # Whole rows are drawn as usual, so that they do not depend on their neighbours in the block.
    rows, out = block.reshape(-1, size), draw(block, uniform).reshape(-1, size)
    numbers = uniform(size).reshape(-1, size)
    for alike, present in by_pattern(np.isfinite(rows)):
        if len(joins) or not present.all():
            out[alike] = np.nan
            for start, stop in runs_of(present, joins, longest_gap):
                run = np.ix_(alike, start + np.flatnonzero(present[start:stop]))
                out[run] = draw(rows[run], partial(_first_columns, numbers[run]))
    return out.reshape(block.shape)


def _first_columns(numbers: Array, count: int) -> Array:
    return numbers[:, :count]


def random_order(block: Array, uniform: Uniform, states: Array, run: int = 1) -> Array:
    """Exchange epochs that are equally complete, so that each pair of channels keeps its number.

    Each ``run`` of neighbours stays together. A shorter one at the end stays there, so that the others line up.
    """
    size = block.shape[-1]
    ranks = uniform(size)[..., np.arange(size) // run * run]
    ranks[..., size - size % run :] = 1 - 1e-9
    index = np.empty(states.shape, int)
    np.put_along_axis(index, np.argsort(states, kind="stable"), np.argsort(states + ranks, kind="stable"), -1)
    return _take_epochs(block, index)


def with_replacement(block: Array, uniform: Uniform, states: Array) -> Array:
    """Replace each epoch that is not absent by a random one of those."""
    absent = states == ABSENT
    picks = (uniform(block.shape[-1]) * (~absent).sum(axis=-1, keepdims=True)).astype(int)
    index = np.take_along_axis(np.argsort(absent, kind="stable"), picks, -1)
    return _take_epochs(block, np.where(absent, np.arange(block.shape[-1]), index))


def _take_epochs(block: Array, index: Array) -> Array:
    # Indexing with the epochs first copies whole rows, and leaves them in their usual layout.
    rows = np.moveaxis(block, -1, 0)
    n_own = sum(size > 1 for size in index.shape[:-1])
    if n_own == 0:
        return np.moveaxis(rows[index.ravel()], 0, -1)
    out = np.empty_like(rows)
    for position in np.ndindex(index.shape[:-1]):
        own = tuple(at if size > 1 else slice(None) for at, size in zip(position, index.shape, strict=False))
        out[(slice(None), *own)] = rows[(index[position], *own)]
    return np.moveaxis(out, 0, -1)


def draw_block(
    resampler: Callable[..., Array],
    seed: int,
    n_streams: int,
    draws: Array,
    block: Array,
    streams: Array,
    *more: Array,
) -> Array:
    """Return ``resampler(block, uniform, *more)`` for each draw, with the random numbers of its streams."""

    def uniform(draw: int, size: int) -> Array:
        return uniform_at(seed, (draw * n_streams + streams) * size + np.arange(size))

    block = block.astype(np.result_type(block, float), copy=False)
    return np.stack([resampler(block, partial(uniform, int(draw)), *more) for draw in draws])
