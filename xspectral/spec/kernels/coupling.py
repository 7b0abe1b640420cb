"""Sums for the coupling of amplitudes, and of phases across frequencies."""

import numpy as np

from ...core.pairs import Pairs
from ...core.reduction import Sums
from ...core.types import Array
from .cross import unit_modulus


def _pair_products(pairs: Pairs, left: Array, right: Array) -> Array:
    """Return ``(..., pair)``: the sums over the last axis of products of ``(..., channel, sample)``."""
    if pairs.is_grid:
        products = left[..., pairs.sources, :] @ right[..., pairs.targets, :].mT
        return products.reshape(*products.shape[:-2], -1)
    listed = zip(pairs.sources, pairs.targets, strict=True)
    return np.stack(
        [np.einsum("...s,...s->...", left[..., x, :], right[..., y, :]) for x, y in listed], axis=-1
    )


def amplitude_products(pairs: Pairs, block: Array) -> Sums:
    """Return the sums of ``|x||y|`` and of each channel's power, from ``(batch, sample, channel)``."""
    amplitude = np.abs(np.asarray(block, complex).mT, order="C")
    return _pair_products(pairs, amplitude, amplitude), np.einsum("bcs,bcs->bc", amplitude, amplitude)


def finish_comodulation(pairs: Pairs, sums: Sums, n_samples: int) -> Array:
    """Return the comodulation ``(batch, pair)``."""
    sources, targets = pairs.flat()
    size = np.sqrt(sums[1])
    return np.minimum(sums[0] / (size[:, sources] * size[:, targets]), 1)


def phase_coupling_sums(pairs: Pairs, freqs: Array, first: Array, second: Array, block: Array) -> Sums:
    """Return ``(batch, pair, f1, f2)`` from ``(batch, epoch, channel, freq, time)``."""
    out = np.zeros((len(block), pairs.size, len(first), len(second)))
    used, sources = np.unique(pairs.sources, return_inverse=True)
    renumbered = Pairs(sources, pairs.targets, pairs.is_grid)
    for batch, epoch in np.ndindex(block.shape[:2]):
        values = np.asarray(block[batch, epoch], complex)
        fast = unit_modulus(values[:, second]).conj().swapaxes(0, 1)
        for row, f1 in enumerate(first):
            slow = np.unwrap(np.angle(unit_modulus(values[used, f1])))
            for column, f2 in enumerate(second):
                scaled = np.exp(1j * (freqs[f2] / freqs[f1]) * slow)
                out[batch, :, row, column] += np.abs(_pair_products(renumbered, scaled, fast[column]))
    return (out / block.shape[-1],)


def power_correlation_sums(pairs: Pairs, first: Array, second: Array, block: Array) -> Sums:
    """Return ``(batch, pair, f1, f2)`` from ``(batch, epoch, channel, freq, time)``."""
    out = np.zeros((len(block), pairs.size, len(first), len(second)))
    for batch, epoch in np.ndindex(block.shape[:2]):
        power = np.abs(np.asarray(block[batch, epoch], complex)) ** 2
        centred = power - power.mean(axis=-1, keepdims=True)
        spread = np.linalg.norm(centred, axis=-1, keepdims=True)
        centred /= np.where(spread > 1e-12 * np.linalg.norm(power, axis=-1, keepdims=True), spread, np.nan)
        slow, fast = centred[:, first], centred[:, second]
        if pairs.is_grid:
            products = np.tensordot(slow[pairs.sources], fast[pairs.targets], axes=(2, 2))
            out[batch] += products.swapaxes(1, 2).reshape(out.shape[1:])
        else:
            for pair, (x, y) in enumerate(zip(pairs.sources, pairs.targets, strict=True)):
                out[batch, pair] += slow[x] @ fast[y].T
    return (out,)


def finish_bounded_mean(sums: Sums, n_samples: int) -> Array:
    """Return a mean of values between -1 and 1, which rounding must not take past them."""
    return np.clip(sums[0] / n_samples, -1, 1)
