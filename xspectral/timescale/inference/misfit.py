"""Whether a fitted model explains its data. The p-values have tails, so they serve among thousands of channels."""

from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array


class Cloud(NamedTuple):
    """Where the data lie among simulations, by Mahalanobis's distance."""

    #: The squared distance of the data from all simulations, and of each simulation from the others.
    observed: float
    simulated: Array
    log_volume: float

    @classmethod
    def of(cls, simulations: Array, data: Array) -> "Cloud":
        """Return the cloud of the rows of ``simulations``; NaN if they are too few to give it a shape."""
        rows = simulations[np.isfinite(simulations).all(axis=1)]
        n, mean = len(rows), rows.sum(axis=0) / len(rows)
        if n < len(data) + 5 or len(data) == 0:
            return cls(np.nan, np.full(2, np.nan), np.nan)
        variances, axes = np.linalg.eigh((rows - mean).T @ (rows - mean) / n)
        variances = np.maximum(variances, 1e-14 * variances[-1])
        own, observed = (
            np.sum(((values - mean) @ axes) ** 2 / variances, axis=-1) for values in (rows, data)
        )
        return cls(observed, n * own / np.maximum(n - 1 - own, 1e-9), np.log(variances).sum() / 2)

    @property
    def p_value(self) -> float:
        """The share of the simulations that lie as far out, with a log-normal tail beyond the last."""
        logs = np.log(self.simulated)
        tail = scipy.special.stdtr(len(logs) - 1, (logs.mean() - np.log(self.observed)) / logs.std(ddof=1))
        return float(np.maximum(tail, np.mean(self.simulated >= self.observed)))

    @property
    def log_density(self) -> float:
        """The normal density of the simulations at the data, up to a constant."""
        return -self.observed / 2 - self.log_volume


def band_covariance(bin_covariance: Array, edges: Array) -> Array:
    """Return the covariance of a periodogram's means over bands, from that of two bins by their distance."""
    both_sides = np.r_[bin_covariance[0], 2 * bin_covariance[1 : edges[-1] - edges[0]]]
    of_sum = np.r_[0, np.cumsum(np.cumsum(both_sides))]  # The variance of the sum of so many bins.
    apart, widths = of_sum[np.abs(edges[:, None] - edges)], np.diff(edges)
    return -np.diff(np.diff(apart, axis=0), axis=1) / 2 / np.outer(widths, widths)


def flatness(ratio: Array, covariance: Array, edges: Array, slopes: Array) -> float:
    """Return the p-value of a periodogram over its expectation being flat in the bands between ``edges``.

    ``covariance`` is that of the bands. ``slopes`` ``(parameter, bin)`` are those of the expectation's logarithm.
    What they explain is not counted.
    """
    widths = np.diff(edges)
    means = np.add.reduceat(np.vstack([ratio, slopes])[:, : edges[-1]], edges[:-1], axis=1) / widths
    sd = np.sqrt(np.diag(covariance))
    # The cube root of a mean of periodograms is nearly normal.
    scores = (3 * np.cbrt(means[0] / np.average(means[0], weights=widths)) - 3 + sd**2 / 3) / sd
    free = np.linalg.qr(np.vstack([np.ones(len(sd)), means[1:]]).T / sd[:, None], "complete")[0][
        :, len(means) :
    ]
    if free.size == 0:
        return np.nan
    correlation = free.T @ (covariance / np.outer(sd, sd)) @ free
    # Satterthwaite's, for a sum of correlated squares.
    scale = np.sum(correlation**2) / np.trace(correlation)
    return float(scipy.special.chdtrc(np.trace(correlation) / scale, np.sum((scores @ free) ** 2) / scale))
