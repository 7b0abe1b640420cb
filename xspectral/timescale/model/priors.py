"""Priors, their normal scores, and draws from weighted particles.

In normal scores every prior is a standard normal, so no step or proposal can leave its support.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array
from .terms import Model

IMPOSSIBLE = "The prior lies almost wholly where the model is not defined (such as tau >= tau2). Move it."
_SKEWED = ("time", "freq", "own")


class LogUniform(NamedTuple):
    """As SciPy's, which takes longer to make than some fits do."""

    low: float
    high: float

    def ppf(self, shares: Any) -> Any:
        """Return quantiles."""
        return self.low * (self.high / self.low) ** np.asarray(shares)

    def cdf(self, values: Any) -> Any:
        """Undo `ppf`."""
        return np.clip(np.log(values / self.low) / np.log(self.high / self.low), 0, 1)

    def support(self) -> tuple[float, float]:
        """Return the bounds."""
        return self.low, self.high


class Part(NamedTuple):
    """One of ``n_cuts + 1`` parts of ``whole``, when it is cut at random. With one cut it is uniform."""

    whole: float = 1.0
    n_cuts: int = 1

    def ppf(self, shares: Any) -> Any:
        """Return quantiles."""
        return -self.whole * np.expm1(np.log1p(-np.asarray(shares)) / self.n_cuts)

    def cdf(self, values: Any) -> Any:
        """Undo `ppf`."""
        return 1 - np.clip(1 - values / self.whole, 0, 1) ** self.n_cuts

    def support(self) -> tuple[float, float]:
        """Return the bounds."""
        return 0.0, self.whole


def _default(model: Model, name: str, centre: float, rate: float, duration: float, fano: float) -> Any:
    match model.roles[name]:
        case "weight":
            return Part()
        case "share":
            return Part(1.0, int(model.having("share").sum()))
        case "dispersion":
            return Part(fano)
        case "freq":
            return LogUniform(centre / 1.5, min(centre * 1.5, rate / 2))
    # A direct fit levels off at about a fifth of an epoch, however long the timescale is.
    return LogUniform(centre / 10, centre * (100 if centre > duration / 6 else 10))


class Particles(NamedTuple):
    """Normal scores ``(particle, parameter)``, with weights that add up to 1."""

    scores: Array
    weights: Array

    @property
    def effective_size(self) -> float:
        """The number of equally weighted particles that say as much."""
        return float(1 / (self.weights @ self.weights))

    def spread(self) -> tuple[Array, Array]:
        """Return the mean and the covariance."""
        mean = self.weights @ self.scores
        steps = self.scores - mean
        return mean, (self.weights * steps.T) @ steps + 1e-14 * np.eye(len(mean))

    def pick(self, shares: Array) -> Array:
        """Return the particles at these shares of the summed weight."""
        return np.searchsorted(np.cumsum(self.weights)[:-1], shares, "right")


@dataclass(frozen=True)
class Priors:
    """The independent priors of one fit, held to where the model is possible."""

    model: Model
    rate: float
    duration: float
    each: tuple[Any, ...]

    @classmethod
    def around(
        cls,
        centres: Array,
        model: Model,
        rate: float,
        duration: float,
        given: dict[str, Any],
        fano: float = 1.0,
    ) -> "Priors":
        """Return the ``given`` priors, and for the other parameters wide ones about a direct fit."""
        each = tuple(
            given.get(name) or _default(model, name, centre, rate, duration, fano)
            for name, centre in zip(model.names, centres, strict=True)
        )
        return cls(model, rate, duration, each)

    def __len__(self) -> int:
        return len(self.each)

    def from_scores(self, scores: Array) -> Array:
        """Return parameters from their normal scores."""
        shares = scipy.special.ndtr(np.clip(scores, -7, 7))
        return np.stack([prior.ppf(shares[..., i]) for i, prior in enumerate(self.each)], axis=-1)

    def to_scores(self, parameters: Array) -> Array:
        """Undo `from_scores`."""
        shares = np.stack([prior.cdf(parameters[..., i]) for i, prior in enumerate(self.each)], axis=-1)
        return np.clip(scipy.special.ndtri(shares), -7, 7)

    def allow(self, scores: Array) -> Array:
        """Return which rows of scores the model allows."""
        return self.model.allows(self.from_scores(scores), self.rate)

    def draws(
        self, particles: Particles, n: int, width: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return equally weighted parameters, and the weight of the particle behind each.

        They come from a kernel density, ``width`` SD wide, that is shrunk to keep the mean and the covariance.
        """
        parents = particles.pick((rng.permutation(n) + rng.random()) / n)
        (mean, covariance), centres = particles.spread(), particles.scores[parents]
        jitter = width * rng.standard_normal((n, len(mean))) @ np.linalg.cholesky(covariance).T
        scores = mean + np.sqrt(1 - width**2) * (centres - mean) + jitter
        return self.from_scores(np.where(self.allow(scores)[:, None], scores, centres)), particles.weights[
            parents
        ]

    def bound(self, draws: Array) -> bool:
        """Return whether the prior, not the data, ends the posterior on some side."""
        scores = self.to_scores(np.median(draws, axis=0))
        for (name, role), values, prior, score in zip(
            self.model.roles.items(), draws.T, self.each, scores, strict=True
        ):
            # An epoch shows little of a timescale longer than itself.
            if name.startswith("tau") and np.mean(values > self.duration) > 0.025:
                return True
            for edge, side in zip(prior.support(), (-1, 1), strict=True):
                if name == "noise" and edge == 0:  # No noise is an answer.
                    continue
                scale = np.log if edge > 0 and role in _SKEWED and values.min() > 0 else np.asarray
                near = np.abs(scale(values) - scale(edge)) < 0.3 * scale(values).std()
                if side * score > 3 if np.isinf(edge) else near.mean() > 0.04:
                    return True
        return False
