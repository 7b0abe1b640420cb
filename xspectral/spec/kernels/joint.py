"""Cross-spectral matrices of sets of channels, over the samples in which a whole set is present."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...core.engine.tiles import Sums, Tile
from ...core.gaps import all_finite
from ...core.types import Array
from .cross import gathered


def joint_tile(sets: Sequence[Array], finish: Callable[[list[Array]], Array], shape: tuple[int, ...]) -> Tile:
    """Return a measure of blocks ``(batch, sample, channel)``. ``finish`` gets each set's mean ``(batch, k, k)``.

    A channel that is never present has zeros there, as a flat one has, and costs the others no sample.
    """
    size = 16 * sum(len(members) ** 2 for members in sets)
    return Tile(partial(_sums, sets), partial(_finish, finish), shape, size, _merge, absent="own")


def _sums(sets: Sequence[Array], block: Array) -> Sums:
    """Return the products of each set, then which of its channels were seen, then the counts ``(batch, set)``."""
    block = gathered(np.asarray(block, complex))
    present = np.broadcast_to(True, block.shape) if (is_whole := all_finite(block)) else np.isfinite(block)
    products, seen, counts = [], [], []
    for members in sets:
        values, own = block.take(members, axis=2), present[:, : 1 if is_whole else None, members]
        seen.append(np.any(own, axis=1))
        used: Array = np.all(own | ~seen[-1][:, None], axis=2) & np.any(own, axis=2)
        values = values if is_whole else np.where(own & used[..., None], values, 0)
        products.append(values.mT @ values.conj())
        counts.append(np.broadcast_to(used, block.shape[:2]).sum(axis=1))
    return *products, *seen, np.stack(counts, axis=1)


def _merge(left: Sums, right: Sums) -> Sums:
    n_sets, products, seen, counts = len(left) // 2, [], [], []
    for number in range(n_sets):
        seen.append(left[n_sets + number] | right[n_sets + number])
        # In a block that lacks a channel of the set, no sample is complete.
        parts = [(part, (part[n_sets + number] == seen[-1]).all(axis=1)) for part in (left, right)]
        products.append(sum(part[number] * is_kept[:, None, None] for part, is_kept in parts))
        counts.append(sum(part[-1][:, number] * is_kept for part, is_kept in parts))
    return *products, *seen, np.stack(counts, axis=1)


def _finish(finish: Callable[[list[Array]], Array], sums: Sums, _: int) -> Array:
    counts = np.maximum(sums[-1].T, 1)
    return finish([products / count[:, None, None] for products, count in zip(sums, counts, strict=False)])


def whitener(covariance: Array) -> Array:
    """Return ``W`` with ``W' C W = I`` for real ``(..., k, k)``, and columns of zeros beyond the rank of ``C``."""
    power = np.einsum("...ii->...i", covariance)
    scale = np.where(power > 0, power, np.inf) ** -0.5  # So that channels of any unit count alike.
    variances, axes = np.linalg.eigh(covariance * scale[..., None] * scale[..., None, :])
    # Samples that were stored as float32 leave about 1e-14 in a direction that has nothing.
    return (
        scale[..., None]
        * axes
        * np.where(variances > 1e-11 * variances[..., -1:], variances, np.inf)[..., None, :] ** -0.5
    )
