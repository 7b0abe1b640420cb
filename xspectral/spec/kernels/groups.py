"""Coherence between two groups of channels, which no mixing within a group changes."""

from collections.abc import Sequence

import numpy as np

from ...core.types import Array
from ...core.warning import warn
from .joint import whitener

GROUP_KINDS = ("mim", "mic", "cacoh")
_N_ANGLES = 32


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


def between_groups(
    kinds: Sequence[str], splits: Sequence[int], call: str, matrices: Sequence[Array]
) -> Array:
    """Return ``(batch, pair, kind)``. In each pair's matrices, the second group starts at its split."""
    out = np.empty((len(matrices[0]), len(splits), len(kinds)))
    for pair, (split, matrix) in enumerate(zip(splits, matrices, strict=True)):
        first, second = whitener(matrix[:, :split, :split].real), whitener(matrix[:, split:, split:].real)
        coherency = first.mT @ matrix[:, :split, split:] @ second
        measures = {
            "mim": lambda c: np.sum(c.imag**2, axis=(1, 2)),
            "mic": lambda c: _largest(c.imag),
            "cacoh": _canonical,
        }
        out[:, pair] = np.stack([measures[kind](coherency) for kind in kinds], axis=1)
        out[~(first.any(axis=(1, 2)) & second.any(axis=(1, 2))), pair] = np.nan
    if "cacoh" in kinds and (out[..., kinds.index("cacoh")] > 1 - 1e-6).any():
        warn(
            "CaCoh is 1 for some groups, as they share a signal: a channel is in both or is repeated, or together they "
            "make up an average reference. Drop one such channel, or take kind='mim'.",
            once=call,
        )
    return out
