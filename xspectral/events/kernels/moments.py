"""The moments of groups of channels with their lags, over the samples in which a whole group is present.

They are ``(2 + d, d)`` for the ``d`` values (channel, lag): the means, the covariances, and a row that holds
the number of samples.
"""

from dataclasses import dataclass

import numpy as np

from ...core.engine.jit import kernel
from ...core.engine.tiles import Sums, Tile
from ...core.gaps import all_finite
from ...core.types import Array

#: Up to so many values per sample, a loop along time beats a matrix product per time.
_SMALL_MODEL = 20


@dataclass(frozen=True)
class Moments:
    """Sums blocks ``(batch, sample, channel, lag)`` for ``groups (group, k)`` of channels.

    A joint model is one group of all channels, with ``allowed`` for those that may take part. A channel that is
    not allowed, or is never present, has NaN moments, and costs the others no sample.
    """

    groups: Array
    n_lags: int
    allowed: Array | None = None

    @classmethod
    def joint(cls, allowed: Array, n_lags: int) -> "Moments":
        """Return the moments of one model of all channels."""
        return cls(np.arange(len(allowed))[None], n_lags, allowed)

    def tile(self) -> Tile:
        """Return the measure, which gives ``(batch, group, 2 + d, d)``."""
        size = self.groups.shape[1] * self.n_lags
        shape = (len(self.groups), size + 2, size)
        return Tile(self.sums, self.finish, shape, 8 * int(np.prod(shape)), _merge, absent="own")

    def sums(self, block: Array) -> Sums:
        """Return for each group its means, centred products, which channels were seen, and the count."""
        block, shape = np.asarray(block, float), (len(block), len(self.groups))
        seen = np.ones((len(block), block.shape[2]), bool)
        if self.allowed is None or self.allowed.all():
            means, products = _centred_sums(block)
            if all_finite(means):
                return *self._by_group(means, products), seen, np.full(shape, block.shape[1])
        present = np.all(np.isfinite(block), axis=3)
        if self.allowed is not None:
            present &= self.allowed
            seen = present.any(axis=1)
            used = np.all(present | ~seen[:, None], axis=2) & seen.any(axis=1, keepdims=True)
            return *self._by_group(*_sums_where(block, used)), seen, used.sum(axis=1, keepdims=True)
        used = np.any(present, axis=2)
        means, products = self._by_group(*_sums_where(block, used))
        counts = np.repeat(used.sum(axis=1, keepdims=True), len(self.groups), axis=1)
        lacks_more = np.any(present != used[..., None], axis=(0, 1))
        for group in np.flatnonzero(lacks_more[self.groups].any(axis=1)):
            shared = np.all(present[:, :, self.groups[group]], axis=2)
            means[:, group], products[:, group] = _sums_where(block[:, :, self.groups[group]], shared)
            counts[:, group] = shared.sum(axis=1)
        return means, products, seen, counts

    def _by_group(self, means: Array, products: Array) -> tuple[Array, Array]:
        columns = (self.groups[..., None] * self.n_lags + np.arange(self.n_lags)).reshape(
            len(self.groups), -1
        )
        if np.array_equal(columns, [np.arange(means.shape[1])]):
            return means[:, None], products[:, None]
        flat = columns[:, :, None] * means.shape[1] + columns[:, None]
        return means.take(columns, axis=1), products.reshape(len(products), -1).take(flat, axis=1)

    def finish(self, sums: Sums, n_samples: int = 0) -> Array:
        """Return the moments ``(batch, group, 2 + d, d)``."""
        means, products, seen, counts = sums
        out = np.empty((*counts.shape, means.shape[2] + 2, means.shape[2]))
        out[:, :, 0], out[:, :, -1] = means, counts[..., None]
        np.divide(products, counts[..., None, None], out=out[:, :, 1:-1])
        if not (seen.all() and counts.all()):
            unknown = np.repeat(~seen[:, self.groups] | (counts == 0)[..., None], self.n_lags, axis=2)
            out[:, :, :-1].swapaxes(2, 3)[unknown] = np.nan
        return out


def _centred_sums(block: Array) -> tuple[Array, Array]:
    if block.shape[2] * block.shape[3] <= _SMALL_MODEL and len(block) >= 8:
        return _small_moments(block)
    centred = np.empty((*block.shape[:2], block.shape[2] * block.shape[3]))
    return _centre(block, centred), centred.mT @ centred


def _sums_where(block: Array, used: Array) -> tuple[Array, Array]:
    """Return `_centred_sums` of the samples ``used (batch, sample)``; any other NaN counts as 0."""
    values = block.reshape(*block.shape[:2], -1)
    values = np.where(np.isfinite(values), values, 0)
    first = np.take_along_axis(values, np.argmax(used, axis=1)[:, None, None], axis=1)
    steps = (values - first) * used[..., None]
    mean = steps.sum(axis=1, keepdims=True) / np.maximum(used.sum(axis=1), 1)[:, None, None]
    steps -= mean * used[..., None]
    return (first + mean)[:, 0] * used.any(axis=1, keepdims=True), steps.mT @ steps


@kernel("f8[:,:,:,:]", "out f8[:,:,::1]")
def _centre(block: Array, out: Array) -> Array:
    n_batch, n_samples, n_channels, n_lags = block.shape
    means = np.empty((n_batch, n_channels * n_lags))
    for batch in range(n_batch):
        for channel in range(n_channels):
            for lag in range(n_lags):
                # Summing steps from the first sample keeps a flat channel's variance exactly zero.
                column, first, total = channel * n_lags + lag, block[batch, 0, channel, lag], 0.0
                for sample in range(n_samples):
                    value = block[batch, sample, channel, lag]
                    out[batch, sample, column] = value
                    total += value - first
                means[batch, column] = first + total / n_samples
        for sample in range(n_samples):
            for column in range(n_channels * n_lags):
                out[batch, sample, column] -= means[batch, column]
    return means


@kernel("f8[:,:,:,:]")
def _small_moments(block: Array) -> tuple[Array, Array]:
    n_batch, n_samples, n_channels, n_lags = block.shape
    size = n_channels * n_lags
    # Steps from the first sample are small, so their raw products do not cancel.
    first, steps = np.empty((size, n_batch)), np.empty((4, size, n_batch))
    totals, products = np.zeros((size, n_batch)), np.zeros((size, size, n_batch))
    for i in range(size):
        for batch in range(n_batch):
            first[i, batch] = block[batch, 0, i // n_lags, i % n_lags]
    for start in range(0, n_samples, 4):
        for slot in range(4):
            sample = start + slot if start + slot < n_samples else 0
            for channel in range(n_channels):
                for lag in range(n_lags):
                    i, values = channel * n_lags + lag, block[:, sample, channel, lag]
                    for batch in range(n_batch):
                        steps[slot, i, batch] = values[batch] - first[i, batch]
        a, b, c, d = steps[0], steps[1], steps[2], steps[3]
        for i in range(size):
            for t in range(n_batch):
                totals[i, t] += a[i, t] + b[i, t] + c[i, t] + d[i, t]
            for j in range(i + 1):
                for t in range(n_batch):
                    products[i, j, t] += (
                        a[i, t] * a[j, t] + b[i, t] * b[j, t] + c[i, t] * c[j, t] + d[i, t] * d[j, t]
                    )
    means, centred = np.empty((n_batch, size)), np.empty((n_batch, size, size))
    for t in range(n_batch):
        for i in range(size):
            means[t, i] = first[i, t] + totals[i, t] / n_samples
            for j in range(i + 1):
                centred[t, i, j] = centred[t, j, i] = (
                    products[i, j, t] - totals[i, t] * totals[j, t] / n_samples
                )
    return means, centred


def _merge(left: Sums, right: Sums) -> Sums:
    seen = left[2] | right[2]
    # In a block that lacks a channel of the model, no sample is complete.
    n_left, n_right = (part[3] * (part[2] == seen).all(axis=1, keepdims=True) for part in (left, right))
    # Raw sums of squares would cancel where the offset is large, as in ADC counts.
    share, step = (n_right / np.maximum(n_left + n_right, 1))[..., None], right[0] - left[0]
    products = step[..., None] * (step * share * n_left[..., None])[..., None, :]
    for part, count in ((left, n_left), (right, n_right)):
        np.add(products, part[1], out=products, where=bool(count.all()) or (count > 0)[..., None, None])
    return np.where(share == 1, right[0], left[0] + step * share), products, seen, n_left + n_right
