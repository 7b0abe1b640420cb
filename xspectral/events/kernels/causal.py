"""Measures of causality from the moments of a vector autoregression."""

from dataclasses import dataclass

import numpy as np

from ...core.types import Array
from ...core.warning import warn
from . import chance
from .var import are_collinear, past_of, regress, usable_channels, warn_if_singular

MEASURES = ("dcs", "rdcs", "te", "gc")
#: From this share of a result, chance gets a warning. So many times and pairs are enough to tell.
_LARGE_SHARE, _FEW_TIMES, _FEW_PAIRS = 1 / 3, 24, 8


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
    debias: bool = False
    #: With this, it warns once where chance is much of a measure.
    call: str | None = None

    def __call__(self, rows: Array) -> Array:
        """Return the measures; NaN for a channel with itself and where the model is singular."""
        n_times = max(1, rows.shape[1] - self.stationary)
        out = np.full((len(rows), len(self.measures), len(self.sources), n_times), np.nan)
        wanted = np.flatnonzero(self.sources != self.targets)
        for row, moments in enumerate(rows) if len(wanted) else ():
            fitted, course = (moments[:1], moments[1:]) if self.stationary else (moments, moments)
            pairs, used = wanted, None
            if self.allowed is None:
                found = self._pairwise(fitted, course, n_times)
                backwards = (self.sources > self.targets).astype(int)
                out[row][:, pairs] = found[:, :, self.group[pairs], backwards[pairs]].mT
            else:
                used = usable_channels(fitted[:, 0], self.allowed)
                pairs = wanted[np.isin(self.sources[wanted], used) & np.isin(self.targets[wanted], used)]
                if len(pairs) == 0:
                    continue
                sources = self.sources[pairs]
                fit = self._joint(fitted[:, 0], used, sources, self.targets[pairs])
                for slot, measure in enumerate(self.measures):
                    out[row, slot, pairs] = self._measure(measure, fitted, course, sources, *fit)[:, 0].T
            if self.debias:
                out[row][:, pairs] -= self._chances(fitted, course, pairs, used, 1)
            elif self.call:
                some = pairs[:: -(-len(pairs) // _FEW_PAIRS)]
                self._warn_of_chance(
                    out[row], self._chances(fitted, course, some, used, -(-n_times // _FEW_TIMES))
                )
        return out

    def _chances(self, fitted: Array, course: Array, pairs: Array, used: Array | None, step: int) -> Array:
        """Return ``(measure, pair, time)`` at every ``step``-th time. In a joint model, only the source matters."""
        found: dict[tuple[int, int], Array] = {}
        keys = []
        for pair in pairs:
            group, source = 0, self.sources[pair]
            if used is None:
                group, source = self.group[pair], int(self.sources[pair] > self.targets[pair])
            keys.append(key := (group, source))
            if key not in found:
                rest = np.array([1 - source]) if used is None else used[used != source]
                found[key] = self._chance(fitted[::step, group], course[:, group], source, rest, step)
        return np.stack([found[key] for key in keys], axis=1)

    def _chance(self, fitted: Array, course: Array, source: int, rest: Array, step: int) -> Array:
        """Return ``(measure, time)`` for one source, beside the ``rest`` of its model's channels."""
        order, past = self.n_lags - 1, past_of(np.array([source]), self.n_lags)
        spare = fitted[:, -1, 0] - (len(rest) + 1) * order - 1
        spare = np.where(spare > 0, spare, np.nan)
        errors = (
            spare[:, None, None] * regress(fitted, past_of(rest[None], self.n_lags), past[None]).noise[:, 0]
        )
        mask = np.eye(order) if self.diagonal else 1

        def covariance(moments: Array) -> Array:
            return moments[:, 1 + past[:, None], past]

        found = []
        for measure in self.measures:
            if measure == "dcs":
                found.append(chance.of_strength(errors, covariance(fitted) * mask))
            elif measure == "rdcs":
                before = course[self.baseline].mean(axis=0, keepdims=True)
                shift = (course[::step, 0] - before[:, 0])[:, past]
                present = covariance(course[::step]) + shift[:, :, None] * shift[:, None]
                found.append(chance.of_strength(errors, covariance(before) * mask, present * mask))
            else:
                found.append(chance.of_granger(order, spare) / (1 if measure == "gc" else 2))
        return np.stack(np.broadcast_arrays(*found))

    def _warn_of_chance(self, values: Array, chances: Array) -> None:
        for measure, own, level in zip(self.measures, values, chances, strict=True):
            own, level = own[np.isfinite(own)], level[np.isfinite(level)]
            if own.size and level.size and level.mean() > _LARGE_SHARE * own.mean():
                warn(
                    f"Chance alone gives much of this result ({measure}), and it can give more in one direction than "
                    "in the other. Pass debias=True, and test against .events.surrogates().",
                    self.call,
                )
                return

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
            full.noise[are_collinear(moments, x, self.n_lags)] = np.nan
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
