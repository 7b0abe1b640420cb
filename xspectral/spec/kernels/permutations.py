"""Permutation tests of a mean. All permutations' sums are one matrix product with the data."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...core.deferred import scipy
from ...core.seeds import generator
from ...core.types import Array
from ...core.warning import warn
from .corrections import ROUNDING, Correction, benjamini_hochberg

_TIE = 1 - ROUNDING


def share_at_least(null: Array, values: Array) -> Array:
    """Return the share of a null, which holds the data too, that is at least each of ``values``."""
    return (len(null) - np.searchsorted(np.sort(null), values * _TIE)) / len(null)


def _designs(second: Array | None, size: int, n: int, seed: int) -> Array:
    """Return the data's own design, and then all others or ``n`` random ones: signs, or who is in the second group."""
    rng = generator(seed)
    if second is None:
        if 2 ** (size - 1) <= n:  # Flipping all signs changes no modulus.
            return 1.0 - 2 * (np.arange(2 ** (size - 1))[:, None] >> np.arange(size) & 1)
        return np.vstack([np.ones(size), rng.choice([-1.0, 1.0], (n, size))])
    own = tuple(np.flatnonzero(second))
    if math.comb(size, len(own)) > n:
        return np.vstack([second, rng.permuted(np.tile(second, (n, 1)), axis=1)]).astype(float)
    others = (members for members in itertools.combinations(range(size), len(own)) if members != own)
    return np.array([np.isin(np.arange(size), np.array(members)) for members in (own, *others)], float)


class _Statistic:
    """Student's t at each point of ``(sample, point)``, over the samples that are present there."""

    def __init__(self, values: Array, second: Array | None) -> None:
        present, self.has_groups = np.isfinite(values), second is not None
        self.count, self.present = present.sum(axis=0), None if present.all() else present.astype(float)
        self.freedom = self.count - 1 - self.has_groups
        values = np.where(present, values, 0)
        mean = values.sum(axis=0) / self.count
        centred = np.where(present, values - mean, 0)
        spread = np.einsum("sp,sp->p", centred, centred)
        self.values = centred if self.has_groups else values
        is_defined = (self.freedom > 0) & (spread > 1e-24 * self.count * mean**2)
        self.squares = np.where(is_defined, spread + (not self.has_groups) * self.count * mean**2, np.nan)

    def weight(self, designs: Array) -> Array:
        """Return the factor from a design's sum to its difference of means."""
        if not self.has_groups:
            return 1 / self.count
        in_second = designs[:1].sum() if self.present is None else designs @ self.present
        product = in_second * (self.count - in_second)
        return self.count / np.where(product > 0, product, np.nan)

    def __call__(self, designs: Array) -> Array:
        sums, weight = designs @ self.values, self.weight(designs)
        left = sums * sums
        left *= -1 / self.freedom
        left += self.squares / (weight * self.freedom)
        np.sqrt(np.maximum(left, 1e-30 * self.squares, out=left), out=left)
        return np.divide(sums, left, out=sums)


@dataclass(frozen=True, eq=False)
class Test:
    """Tests rows ``(sample, point)`` against 0, or the samples that are ``second`` against the others."""

    second: Array | None
    n: int
    seed: int
    correction: Correction
    #: The tasks of one result share this, so that they do not repeat a warning.
    call: str

    def __call__(self, rows: Array) -> Array:
        """Return ``(row, 3, point)``: p, t and the difference."""
        return np.stack([self._test(np.asarray(row, float).reshape(len(row), -1)) for row in rows])

    def _test(self, values: Array) -> Array:
        kept = np.isfinite(values).any(axis=1)
        second = None if self.second is None else self.second[kept]
        if kept.sum() < 2 + (second is not None) or (second is not None and second.sum() in (0, len(second))):
            warn(
                "contrast: too few epochs or subjects are present to compare, so the result is NaN.",
                self.call,
            )
            return np.full((3, values.shape[1]), np.nan)
        statistic, designs = (
            _Statistic(values[kept], second),
            _designs(second, int(kept.sum()), self.n, self.seed),
        )
        observed = statistic(designs[:1])[0]
        difference = (designs[:1] @ statistic.values * statistic.weight(designs[:1]))[0]
        freedoms, which = np.unique(np.maximum(statistic.freedom, 1), return_inverse=True)
        limits = np.where(np.isnan(observed), np.inf, scipy.special.stdtrit(freedoms, 0.975)[which])
        batches = np.array_split(
            designs, min(len(designs), -(-len(designs) * len(observed) // 2**17), -(-len(designs) // 8))
        )
        p = self._pvalues(observed, limits, map(statistic, batches), len(designs))
        return np.stack([np.where(np.isnan(observed), np.nan, p), observed, difference])

    def _pvalues(self, observed: Array, limits: Array, nulls: "map[Array]", count: int) -> Array:
        if self.correction.takes_the_largest:
            untested = np.where(np.isnan(observed), np.nan, 0)
            largest = np.concatenate([self.correction.largest(null + untested, limits) for null in nulls])
            return share_at_least(largest, self.correction.heights(observed[None], limits)[0])
        # A permutation that leaves a point's group empty counts against it.
        p = sum((~(np.abs(null) < _TIE * np.abs(observed))).sum(axis=0) for null in nulls) / count
        p = np.where(np.isnan(observed), np.nan, p)
        return benjamini_hochberg(p[None])[0] if self.correction.name == "fdr" else p
