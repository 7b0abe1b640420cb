"""Counts whose rate follows a latent process, with the mean and the variance of the data."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array
from ..kernels.summaries import valid_samples
from .processes import draw_counts

#: What each epoch says of its samples, if they were counts.
EPOCH_MOMENTS = np.dtype(
    [("n", float), ("total", float), ("squares", float), ("low", float), ("whole", bool)]
)


def epoch_moments(rows: Array, of_counts: bool) -> Array:
    """Return `EPOCH_MOMENTS` of ``(epoch, time)``. The squares are those about the epoch's mean."""
    valid, out = valid_samples(np.asarray(rows, float), of_counts), np.empty(len(rows), EPOCH_MOMENTS)
    values = np.where(valid, rows, 0.0)
    out["n"], out["total"], out["low"] = valid.sum(axis=1), values.sum(axis=1), values.min(axis=1)
    out["whole"] = (values == np.rint(values)).all(axis=1)
    values -= (out["total"] / np.maximum(out["n"], 1))[:, None]
    values *= valid
    out["squares"] = np.einsum("et,et->e", values, values)
    return out


class Moments(NamedTuple):
    """The mean of a signal, and its variance within epochs, which a drift between them does not raise."""

    mean: float = 1.0
    variance: float = 1.0
    non_negative: bool = True
    whole: bool = True

    @classmethod
    def of(cls, epochs: Array) -> "Moments":
        """Pool `EPOCH_MOMENTS`."""
        n = epochs["n"]
        mean, variance = epochs["total"].sum() / n.sum(), epochs["squares"].sum() / np.maximum(n - 1, 0).sum()
        return cls(mean, variance, bool((epochs["low"] >= 0).all()), bool(epochs["whole"].all()))

    @property
    def fano(self) -> float:
        """The variance over the mean."""
        return self.variance / self.mean

    def obstacle(self, counts: str | None) -> str | None:
        """Return why these cannot be counts of that kind, as the reason for which a fit stops."""
        if counts is None:
            return None
        if not (self.mean > 0 and (self.non_negative or counts == "gaussian")):
            return "not counts"
        if counts != "poisson":
            return None
        return "not counts" if not self.whole else "too regular" if self.fano <= 1 else None


def _clipped_mean(offset: Array) -> Array:
    return offset * scipy.special.ndtr(offset) + np.exp(-(offset**2) / 2) / np.sqrt(2 * np.pi)


@cache
def _clipped_normal() -> tuple[Array, Array]:
    """Return offsets, and the logarithm of the mean over the SD of ``max(0, offset + z)``."""
    offsets = np.linspace(-6, 6, 2401)
    mean = _clipped_mean(offsets)
    return offsets, np.log(mean / np.sqrt(offsets * mean + scipy.special.ndtr(offsets) - mean**2))


def rate_line(mean: float, variances: Array) -> tuple[Array, Array]:
    """Return the offsets and scales for which ``max(0, offset + scale * z)`` has this mean and these variances."""
    ratio = mean / np.sqrt(np.maximum(variances, 1e-12 * mean**2))
    table, log_ratios = _clipped_normal()
    offsets = np.where(ratio > table[-1], ratio, np.interp(np.log(ratio), log_ratios, table))
    scales = mean / _clipped_mean(offsets)
    return offsets * scales, scales


def to_counts(
    kind: str,
    mean: float,
    variances: Array,
    dispersions: Array,
    seeds: Array,
    first_epoch: int,
    latent: Array,
) -> None:
    """Replace ``(simulation, epoch, time)`` of variance 1 by counts. ``variances`` are those of the rate."""
    line = rate_line(mean, variances)
    draw_counts(kind == "poisson", kind == "gamma", *line, dispersions, seeds, first_epoch, latent)
