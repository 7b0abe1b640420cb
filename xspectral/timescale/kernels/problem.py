"""One fit: what was observed, how the model simulates the same, and how the two are compared."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...core.blocks import pieces
from ...core.deferred import scipy
from ...core.types import Array
from .processes import autocovariance, fill_epochs, terms_of
from .summaries import PIECE_SAMPLES, Acf, Spectrum, lagged_products

#: The logarithmic distance counts a correlation below this as this.
_ACF_FLOOR = 0.01


@dataclass(frozen=True)
class Design:
    """What all fits of one call share."""

    model: str
    summary: str
    rate: float
    n_samples: int
    logarithmic: bool = False
    tau_weight: float = 0.0
    #: The lags, or the frequency bins, to compare; None lets each fit choose.
    span: range | None = None
    priors: dict[str, Any] = field(default_factory=dict)

    @property
    def step(self) -> float:
        """The seconds between the summary's lags, or the hertz between its frequencies."""
        return 1 / self.rate if self.summary == "acf" else self.rate / self.n_samples


class Sampler:
    """Simulates data with the shape and the gaps of the observed, and summarises it."""

    def __init__(self, design: Design, packed_mask: Array, n_lags: int) -> None:
        self.design, self.packed_mask, self.n_lags = design, packed_mask[packed_mask.any(axis=1)], n_lags

    def __reduce__(self) -> tuple[type, tuple[Design, Array, int]]:
        return Sampler, (self.design, self.packed_mask, self.n_lags)

    def valid(self, epochs: slice = slice(None)) -> Array:
        """Return which samples ``(epoch, time)`` are present."""
        return np.unpackbits(self.packed_mask[epochs], axis=1, count=self.design.n_samples).view(bool)

    @cached_property
    def _summary(self) -> Acf | Spectrum:
        return (
            Acf(self.valid(), self.n_lags)
            if self.design.summary == "acf"
            else Spectrum(self.valid(), self.design.rate)
        )

    def __call__(self, parameters: Array, seeds: Array) -> Array:
        """Return the summary of one simulation for each row of parameters."""
        design, summary, n_epochs = self.design, self._summary, len(self.packed_mask)
        terms, out = terms_of(design.model, parameters, design.rate), np.zeros((len(seeds), summary.size))
        for runs, epochs in pieces((len(seeds), n_epochs), PIECE_SAMPLES // design.n_samples):
            block = np.empty((len(seeds[runs]), len(range(n_epochs)[epochs]), design.n_samples))
            fill_epochs(*(term[runs] for term in terms), seeds[runs], epochs.start, block)
            out[runs] += summary.total(block, epochs)
        return out / summary.count

    def lag_weights(self) -> Array:
        """Return the weight of each lag's covariance in the variance of an epoch's mean, and in the summary."""
        n_samples = self.design.n_samples
        window = scipy.signal.get_window("hamming", n_samples)
        total = np.zeros((2, n_samples))
        masks, repeats = np.unique(self.packed_mask, axis=0, return_counts=True)
        for packed, repeat in zip(masks, repeats, strict=True):
            valid = np.unpackbits(packed, count=n_samples).astype(float)
            pairs = lagged_products(valid, n_samples)
            taper = lagged_products(window, n_samples) if valid.all() else pairs
            total += repeat * np.stack([pairs / valid.sum() ** 2, taper / taper[0]])
        total[:, 1:] *= 2  # Negative lags too.
        if self.design.summary == "acf":
            total[1] = repeats.sum() * (1 - np.arange(n_samples) / n_samples)
        return total / repeats.sum()


def expected_summary(xp: Any, design: Design, lag_weights: Any, parameters: Any) -> Any:
    """Return the model's mean ACF, or its spectrum up to a factor, on finite epochs with their means removed."""
    covariance = autocovariance(xp, design.model, parameters, xp.arange(design.n_samples) / design.rate)
    centred = (covariance - lag_weights[0] @ covariance) * lag_weights[1]
    return centred / centred[0] if design.summary == "acf" else xp.fft.rfft(centred).real


@dataclass(frozen=True)
class Features:
    """The numbers that are compared: single lags, or means over the bands between ``edges``."""

    design: Design
    edges: Array
    #: Which of them the data have.
    known: Array

    def of(self, summaries: Array) -> Array:
        """Return the features of summaries on the last axis. A spectrum's are shares of its power."""
        used = summaries[..., self.edges[0] : self.edges[-1]]
        if self.design.summary == "acf":
            return used[..., self.known]
        sums = np.add.reduceat(used, self.edges[:-1] - self.edges[0], axis=-1)
        return sums / np.diff(self.edges) / used.sum(axis=-1, keepdims=True)

    def scaled(self, features: Array) -> Array:
        """Return features on the scale of the distance."""
        if not self.design.logarithmic:
            return features
        return np.log(np.maximum(features, _ACF_FLOOR if self.design.summary == "acf" else 1e-30))

    def as_ratio(self, weights: Array) -> tuple[Array, Array]:
        """Return ``a`` and ``b`` such that ``weights @ of(summary) == (a @ summary) / (b @ summary)``."""
        is_acf, n_samples = self.design.summary == "acf", self.design.n_samples
        size = n_samples if is_acf else n_samples // 2 + 1
        above, below = np.zeros((len(weights), size)), np.zeros(size)
        if is_acf:
            above[:, self.edges[:-1][self.known]], below[0] = weights, 1
        else:
            used, counts = slice(self.edges[0], self.edges[-1]), np.diff(self.edges)
            above[:, used], below[used] = np.repeat(weights / counts, counts, axis=1), 1
        return above, below


@dataclass(frozen=True)
class Problem:
    """Everything that ABC or ADVI needs for one fit."""

    design: Design
    sampler: Sampler
    features: Features
    observed: Array
    priors: list[Any]
    direct_fit: Array
    #: The scaled features of plain OU processes, for timescales evenly spaced in their logarithm.
    templates: Array | None = None
    template_step: float = 0.0

    def from_scores(self, scores: Array) -> Array:
        """Return parameters from their normal scores, in which the prior is a standard normal."""
        shares = scipy.special.ndtr(np.clip(scores, -7, 7))
        return np.stack([prior.ppf(shares[..., i]) for i, prior in enumerate(self.priors)], axis=-1)

    def to_scores(self, parameters: Array) -> Array:
        """Undo `from_scores`."""
        shares = np.stack([prior.cdf(parameters[..., i]) for i, prior in enumerate(self.priors)], axis=-1)
        return np.clip(scipy.special.ndtri(shares), -7, 7)

    def simulate(self, parameters: Array, seeds: Array) -> Array:
        """Return the features of one simulation for each row of parameters."""
        step = max(1, 2**20 // self.design.n_samples)
        parts = [slice(start, start + step) for start in range(0, len(seeds), step)]
        return np.concatenate(
            [self.features.of(self.sampler(parameters[part], seeds[part])) for part in parts]
        )

    def distances(self, parameters: Array, seeds: Array) -> Array:
        """Return the distance from the data of one simulation for each row of parameters."""
        if len(seeds) == 0:
            return np.empty(0)
        simulated, observed = (
            self.features.scaled(self.simulate(parameters, seeds)),
            self.features.scaled(self.observed),
        )
        distance = np.sqrt(np.mean((simulated - observed) ** 2, axis=1))
        if self.templates is None:
            return distance
        apart = np.abs(self._log_timescale(simulated) - self._log_timescale(observed[None]))
        return (1 - self.design.tau_weight) * distance + self.design.tau_weight * apart

    def _log_timescale(self, scaled: Array) -> Array:
        """Return the least-squares timescale, from a parabola through the best three templates."""
        assert self.templates is not None
        costs = np.sum(self.templates**2, axis=1) - 2 * scaled @ self.templates.T
        best = np.clip(np.argmin(costs, axis=1), 1, len(self.templates) - 2)
        left, middle, right = (costs[np.arange(len(costs)), best + shift] for shift in (-1, 0, 1))
        return self.template_step * (
            best + np.clip(np.nan_to_num((left - right) / (2 * (left + right - 2 * middle))), -1, 1)
        )
