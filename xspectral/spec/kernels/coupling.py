"""Sums for the coupling of amplitudes, and of phases across frequencies."""

import numpy as np

from ...core.engine.tiles import Sums, is_ragged, per_entry, shared_sums
from ...core.pairs import Pairs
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


def amplitude_products(pairs: Pairs, block: Array, present: Array | None = None) -> Sums:
    """Return the sums of ``|x||y|`` and of the powers, in two parts, from ``(batch, sample, channel)``."""
    amplitude = np.abs(np.asarray(block, complex).mT, order="C")
    products, power = (
        _pair_products(pairs, amplitude, amplitude),
        np.einsum("bcs,bcs->bc", amplitude, amplitude),
    )
    if present is None or not is_ragged(present):
        return products, power, 0.0
    return products, np.zeros_like(power), shared_sums(amplitude.mT**2, present, pairs.table())


def finish_comodulation(pairs: Pairs, sums: Sums, counts: Array) -> Array:
    """Return the comodulation ``(batch, pair)``."""
    power, rows = per_entry(sums[1], sums[2], pairs.table())
    size = np.sqrt(power)
    return np.minimum(sums[0] / (size[:, rows[:, 0]] * size[:, rows[:, 1]]), 1)


def phase_coupling_sums(
    pairs: Pairs,
    freqs: Array,
    first: Array,
    second: Array,
    joins: Array,
    block: Array,
    present: Array | None = None,
) -> Sums:
    """Return ``(batch, pair, f1, f2)`` from ``(batch, epoch, channel, freq, time)``.

    No phase can be followed across a join, so each part between ``joins`` is locked by itself.
    """
    out = np.zeros((len(block), pairs.size, len(first), len(second)))
    used, sources = np.unique(pairs.sources, return_inverse=True)
    renumbered = Pairs(sources, pairs.targets, pairs.is_grid)
    for batch, epoch in np.ndindex(block.shape[:2]):
        weight = 1.0 if present is None else present[batch, epoch, used, None]
        for values in np.split(np.asarray(block[batch, epoch], complex), joins, axis=-1):
            fast = unit_modulus(values[:, second]).conj().swapaxes(0, 1)
            for row, f1 in enumerate(first):
                slow = np.unwrap(np.angle(values[used, f1]))
                for column, f2 in enumerate(second):
                    scaled = np.exp(1j * (freqs[f2] / freqs[f1]) * slow) * weight
                    out[batch, :, row, column] += np.abs(_pair_products(renumbered, scaled, fast[column]))
    return (out / block.shape[-1],)


def power_correlation_sums(
    pairs: Pairs, first: Array, second: Array, block: Array, present: Array | None = None
) -> Sums:
    """Return ``(batch, pair, f1, f2)`` from ``(batch, epoch, channel, freq, time)``."""
    out = np.zeros((len(block), pairs.size, len(first), len(second)))
    for batch, epoch in np.ndindex(block.shape[:2]):
        power = np.abs(np.asarray(block[batch, epoch], complex)) ** 2
        centred = power - power.mean(axis=-1, keepdims=True)
        spread = np.linalg.norm(centred, axis=-1, keepdims=True)
        centred /= np.where(spread > 1e-12 * np.linalg.norm(power, axis=-1, keepdims=True), spread, np.nan)
        if present is not None:
            centred[~present[batch, epoch]] = 0
        slow, fast = centred[:, first], centred[:, second]
        if pairs.is_grid:
            products = np.tensordot(slow[pairs.sources], fast[pairs.targets], axes=(2, 2))
            out[batch] += products.swapaxes(1, 2).reshape(out.shape[1:])
        else:
            for pair, (x, y) in enumerate(zip(pairs.sources, pairs.targets, strict=True)):
                out[batch, pair] += slow[x] @ fast[y].T
    return (out,)


def _standardised(rows: Array) -> Array:
    """Return rows without their means, at unit norm; NaN where they vary only by rounding."""
    centred = rows - rows.mean(axis=-1, keepdims=True)
    norms = np.linalg.norm(centred, axis=-1, keepdims=True)
    return centred / np.where(norms > 1e-12 * np.abs(rows).max(axis=-1, keepdims=True), norms, np.nan)


def envelope_correlation_sums(
    pairs: Pairs, orthogonalize: bool, block: Array, present: Array | None = None
) -> Sums:
    """Sum the correlations of the envelopes of ``(batch, epoch, channel, time)``."""
    table = pairs.table()
    directed, place = np.unique(np.r_[table, table[:, ::-1]], axis=0, return_inverse=True)
    totals = np.zeros((len(block), len(directed)))
    for batch, epoch in np.ndindex(block.shape[:2]):
        values = np.ascontiguousarray(block[batch, epoch], complex)
        sizes = np.abs(values)
        envelopes = _standardised(sizes)
        if orthogonalize:
            found = _orthogonal_correlations(values, sizes, envelopes, directed)
        else:
            found = (envelopes @ envelopes.T)[directed[:, 0], directed[:, 1]]
        totals[batch] += (
            found if present is None else np.where(present[batch, epoch, directed].all(axis=1), found, 0)
        )
    return (totals[:, place.reshape(2, -1)].mean(axis=1),)


def _orthogonal_correlations(values: Array, sizes: Array, envelopes: Array, directed: Array) -> Array:
    found = np.empty(len(directed))
    for source in np.unique(directed[:, 0]):
        phasor = values[source] / np.where(sizes[source] > 0, sizes[source], np.inf)
        rows = np.flatnonzero(directed[:, 0] == source)
        for some in np.array_split(rows, 1 + len(rows) * values.shape[1] // 2**18):
            targets = values[directed[some, 1]]
            across = np.abs(targets.imag * phasor.real - targets.real * phasor.imag)
            is_left = across.sum(axis=1) > 1e-10 * sizes[directed[some, 1]].sum(axis=1)
            found[some] = np.where(is_left, _standardised(across) @ envelopes[source], np.nan)
    return found


def finish_bounded_mean(sums: Sums, counts: Array) -> Array:
    """Return a mean of values between -1 and 1, which rounding must not take past them."""
    return np.clip(sums[0] / np.expand_dims(counts, tuple(range(2, sums[0].ndim))), -1, 1)
