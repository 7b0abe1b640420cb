"""Measures of causality from the moments of a vector autoregression."""

from dataclasses import dataclass

import numpy as np

from ...core.types import Array
from .var import past_of, regress, usable_channels, warn_if_singular

MEASURES = ("dcs", "rdcs", "te", "gc")


@dataclass(frozen=True)
class Causality:
    """Maps rows of moments ``(time, group, ...)`` to ``(row, measure, pair, time)``.

    Each pair has its ``group`` of two channels, or all share the joint model of those ``allowed``. For a
    stationary model the first time holds the pooled moments, and any others serve rDCS.
    """

    measures: list[str]
    sources: Array
    targets: Array
    n_lags: int
    group: Array
    allowed: Array | None
    stationary: bool
    baseline: Array
    diagonal: bool = False

    def __call__(self, rows: Array) -> Array:
        """Return the measures; NaN for a channel with itself and where the model is singular."""
        n_times = max(1, rows.shape[1] - self.stationary)
        out = np.full((len(rows), len(self.measures), len(self.sources), n_times), np.nan)
        wanted = np.flatnonzero(self.sources != self.targets)
        for row, moments in enumerate(rows) if len(wanted) else ():
            fitted, course = (moments[:1], moments[1:]) if self.stationary else (moments, moments)
            if self.allowed is None:
                found = self._pairwise(fitted, course, n_times)
                backwards = (self.sources > self.targets).astype(int)
                out[row][:, wanted] = found[:, :, self.group[wanted], backwards[wanted]].mT
                continue
            used = usable_channels(fitted[:, 0], self.allowed)
            pairs = wanted[np.isin(self.sources[wanted], used) & np.isin(self.targets[wanted], used)]
            if len(pairs):
                fit = self._joint(fitted[:, 0], used, self.sources[pairs], self.targets[pairs])
                for slot, measure in enumerate(self.measures):
                    out[row, slot, pairs] = self._measure(measure, fitted, course, self.sources[pairs], *fit)[
                        :, 0
                    ].T
        return out

    @property
    def _needs_reduced(self) -> bool:
        return "gc" in self.measures or "te" in self.measures

    def _pairwise(self, fitted: Array, course: Array, n_times: int) -> Array:
        """Return ``(measure, time, group, direction)``."""
        out = np.empty((len(self.measures), n_times, fitted.shape[1], 2))
        x, y = np.array([0, 1]), np.array([1, 0])
        present, step = y[:, None] * self.n_lags, max(1, 2**17 // (n_times * self.n_lags**2))
        for start in range(0, fitted.shape[1], step):
            some = np.s_[:, start : start + step]
            moments, shape = fitted[some].reshape(-1, *fitted.shape[2:]), (len(fitted), -1, 2)
            full = regress(moments, past_of(np.stack([y, x], axis=1), self.n_lags), present)
            reduced = (
                regress(moments, past_of(y[:, None], self.n_lags), present) if self._needs_reduced else full
            )
            warn_if_singular(full, moments)
            b = full.coefficients[:, :, 0, self.n_lags - 1 :].reshape(*shape, self.n_lags - 1)
            fit = b, full.noise.reshape(shape), reduced.noise.reshape(shape)
            for slot, measure in enumerate(self.measures):
                out[slot][some] = self._measure(measure, fitted[some], course[some], x, *fit)
        return out

    def _joint(self, moments: Array, used: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return y's coefficients on x's past, and its residual variance with and without that past."""
        targets, row = np.unique(y, return_inverse=True)
        present = targets[None] * self.n_lags
        full = regress(moments, past_of(used, self.n_lags)[None], present)
        warn_if_singular(full, moments)
        slopes = full.coefficients.reshape(len(moments), len(targets), len(used), -1)
        variance = full.noise[:, 0, row, row]
        without = variance.copy()
        for source in np.unique(x) if self._needs_reduced else ():
            reduced = regress(moments, past_of(used[used != source], self.n_lags)[None], present)
            without[:, x == source] = reduced.noise[:, 0, row, row][:, x == source]
        return slopes[:, None, row, np.searchsorted(used, x)], variance[:, None], without[:, None]

    def _measure(
        self, measure: str, fitted: Array, course: Array, x: Array, b: Array, variance: Array, without: Array
    ) -> Array:
        """Return ``(time, group, pair)``."""
        if measure in ("gc", "te"):
            return np.maximum(np.log(without / variance), 0) / (1 if measure == "gc" else 2)
        past = past_of(x[:, None], self.n_lags)

        def explained(moments: Array) -> Array:
            covariance = moments[:, :, 1 + past[:, :, None], past[:, None]]
            covariance = covariance * np.eye(past.shape[1]) if self.diagonal else covariance
            return np.maximum(((covariance * b[..., None, :]).sum(axis=-1) * b).sum(axis=-1), 0)

        if measure == "dcs":
            return np.log1p(explained(fitted) / variance) / 2
        before = course[self.baseline].mean(axis=0, keepdims=True)
        reference = variance + explained(before)
        shift = b * (course[:, :, 0] - before[:, :, 0])[:, :, past]
        shift = np.linalg.norm(shift, axis=-1) if self.diagonal else shift.sum(axis=-1)
        return (np.log(reference / variance) - 1 + (variance + explained(course) + shift**2) / reference) / 2
