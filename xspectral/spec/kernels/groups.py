"""Coherence between two groups of channels, and between two channels given all others."""

from collections.abc import Sequence

import numpy as np

from ...core.types import Array
from ...core.warning import warn
from .joint import whitener

GROUP_KINDS = ("mim", "mic", "cacoh", "total", "real", "lagged")
_N_ANGLES = 32
#: Samples that were rounded in a file leave about this share in a direction that has nothing.
_SINGULAR = 1e-7


def _largest(matrices: Array) -> Array:
    return np.linalg.svd(matrices, compute_uv=False)[..., 0]


def _canonical(coherency: Array) -> Array:
    """Return the largest modulus that real projections of ``(batch, a, b)`` reach, searched over its angle."""

    def at(angles: Array) -> Array:
        return _largest((coherency[:, None] * np.exp(-1j * angles)[..., None, None]).real)

    step = np.pi / _N_ANGLES
    best = step * np.argmax(at(step * np.arange(_N_ANGLES)[None]), axis=1)
    for _ in range(5):
        left, middle, right = at(best[:, None] + [-step, 0, step]).T
        best = best + step * np.clip(np.nan_to_num((left - right) / (2 * (left + right - 2 * middle))), -1, 1)
        step /= 4
    return np.minimum(at(best[:, None])[:, 0], 1)


def _by_determinants(kind: str, matrix: Array, first: Array, second: Array) -> Array:
    """Return Pascual-Marqui's coherence of two groups, given the whitener of each."""
    split = first.shape[-1]
    both = np.zeros(matrix.shape)
    both[:, :split, :split] = first
    both[:, split:, split:] = second
    # A direction beyond a group's rank becomes an independent one, which changes no determinant.
    is_beyond = np.all(both == 0, axis=1, keepdims=True)
    whitened = both.mT @ matrix @ both + np.eye(len(both[0])) * is_beyond

    parts = [slice(None), slice(split), slice(split, None)]

    def unexplained(values: Array) -> Array:
        whole, x, y = (np.linalg.slogdet(values[:, part, part])[1] for part in parts)
        return np.exp(whole - x - y)

    if kind == "lagged":
        real = unexplained(whitened.real)
        return 1 - unexplained(whitened) / np.where(real > 1e-11, real, np.nan)
    return np.clip(1 - unexplained(whitened if kind == "total" else whitened.real), 0, 1)


def partial_coherences(call: str, matrices: Array) -> Array:
    """Return ``|P_xy|² / (P_xx P_yy)``, where P is the inverse of ``(batch, k, k)``. Silent channels take no part."""
    power = np.einsum("bii->bi", matrices).real
    scale = np.where(power > 0, power, np.inf) ** -0.5
    coherency = matrices * scale[:, :, None] * scale[:, None] + np.eye(power.shape[1]) * (scale == 0)[:, None]
    variances, axes = np.linalg.eigh(coherency)
    is_singular = variances[:, 0] < _SINGULAR
    if is_singular.any():
        warn(
            "The cross-spectrum is singular at some frequencies, where partial coherence is NaN. Drop a repeated "
            "channel, or any one after an average reference, and average more windows than there are channels.",
            once=call,
        )
    inverse = (axes / np.where(is_singular[:, None], np.nan, variances)[:, None]) @ axes.conj().mT
    own = np.where(scale > 0, np.einsum("bii->bi", inverse).real, np.nan)
    return np.minimum(np.abs(inverse) ** 2 / (own[:, :, None] * own[:, None]), 1)


def between_groups(
    kinds: Sequence[str], splits: Sequence[int], call: str, matrices: Sequence[Array]
) -> Array:
    """Return ``(batch, pair, kind)``. In each pair's matrices, the second group starts at its split."""
    out = np.empty((len(matrices[0]), len(splits), len(kinds)))
    for pair, (split, matrix) in enumerate(zip(splits, matrices, strict=True)):
        first, second = whitener(matrix[:, :split, :split].real), whitener(matrix[:, split:, split:].real)
        coherency = first.mT @ matrix[:, :split, split:] @ second
        for slot, kind in enumerate(kinds):
            if kind == "mim":
                values = np.sum(coherency.imag**2, axis=(1, 2))
            elif kind == "mic":
                values = _largest(coherency.imag)
            elif kind == "cacoh":
                values = _canonical(coherency)
            else:
                values = _by_determinants(kind, matrix, first, second)
            out[:, pair, slot] = values
        out[~(first.any(axis=(1, 2)) & second.any(axis=(1, 2))), pair] = np.nan
    if "cacoh" in kinds and (out[..., kinds.index("cacoh")] > 1 - 1e-6).any():
        warn(
            "CaCoh is 1 for some groups, as they share a signal: a channel is in both or is repeated, or together they "
            "make up an average reference. Drop one such channel, or take kind='mim'.",
            once=call,
        )
    return out
