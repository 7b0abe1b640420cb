"""Measures of causality from the moments of a vector autoregression."""

from dataclasses import dataclass

import numpy as np

from ...core.types import Array
from .var import past_of, regress, usable_channels

MEASURES = ("dcs", "rdcs", "te", "gc")


@dataclass(frozen=True)
class Causality:
    """Maps rows of moments to ``(row, measure, pair, time)``.

    For a stationary model the first time holds the pooled moments, and any others serve rDCS.
    """

    measures: list[str]
    sources: Array
    targets: Array
    n_lags: int
    conditional: bool
    stationary: bool
    baseline: Array

    def __call__(self, rows: Array) -> Array:
        """Return the measures; NaN for a channel with itself and where the model is singular."""
        n_times = max(1, rows.shape[1] - self.stationary)
        out = np.full((len(rows), len(self.measures), len(self.sources), n_times), np.nan)
        step = max(1, 2**20 // (n_times * self.n_lags**2))
        for row, moments in enumerate(rows):
            fitted, course = (moments[:1], moments[1:]) if self.stationary else (moments, moments)
            wanted = np.flatnonzero(self.sources != self.targets)
            if self.conditional:
                used = usable_channels(fitted, self.n_lags)
                wanted = wanted[np.isin(self.sources[wanted], used) & np.isin(self.targets[wanted], used)]
            for start in range(0, len(wanted), max(step, len(wanted) * self.conditional)):
                pairs = wanted if self.conditional else wanted[start : start + step]
                x, y = self.sources[pairs], self.targets[pairs]
                fit = self._joint(fitted, used, x, y) if self.conditional else self._pairwise(fitted, x, y)
                for slot, measure in enumerate(self.measures):
                    out[row, slot, pairs] = self._measure(measure, fitted, course, x, *fit).T
        return out

    @property
    def _needs_reduced(self) -> bool:
        return "gc" in self.measures or "te" in self.measures

    def _pairwise(self, moments: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return y's coefficients on x's past, and its residual variance with and without that past."""
        present = y[:, None] * self.n_lags
        full = regress(moments, past_of(np.stack([y, x], axis=1), self.n_lags), present)
        reduced = regress(moments, past_of(y[:, None], self.n_lags), present) if self._needs_reduced else full
        return full.coefficients[:, :, 0, self.n_lags - 1 :], full.noise[..., 0, 0], reduced.noise[..., 0, 0]

    def _joint(self, moments: Array, used: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the same as `_pairwise`, from one model of the channels ``used``."""
        targets, row = np.unique(y, return_inverse=True)
        present = targets[None] * self.n_lags
        full = regress(moments, past_of(used, self.n_lags)[None], present)
        slopes = full.coefficients.reshape(len(moments), len(targets), len(used), -1)
        variance = full.noise[:, 0, row, row]
        without = variance.copy()
        for source in np.unique(x) if self._needs_reduced else ():
            reduced = regress(moments, past_of(used[used != source], self.n_lags)[None], present)
            without[:, x == source] = reduced.noise[:, 0, row, row][:, x == source]
        return slopes[:, row, np.searchsorted(used, x)], variance, without

    def _measure(
        self, measure: str, fitted: Array, course: Array, x: Array, b: Array, variance: Array, without: Array
    ) -> Array:
        if measure in ("gc", "te"):
            return np.maximum(np.log(without / variance), 0) / (1 if measure == "gc" else 2)
        past = past_of(x[:, None], self.n_lags)

        def explained(moments: Array) -> Array:
            covariance = moments[:, 1:][:, past[:, :, None], past[:, None]]
            return np.maximum(((covariance * b[:, :, None]).sum(axis=3) * b).sum(axis=2), 0)

        if measure == "dcs":
            return np.log1p(explained(fitted) / variance) / 2
        before = course[self.baseline].mean(axis=0, keepdims=True)
        reference = variance + explained(before)
        shift = (b * (course[:, 0] - before[:, 0])[:, past]).sum(axis=2)
        return (np.log(reference / variance) - 1 + (variance + explained(course) + shift**2) / reference) / 2
