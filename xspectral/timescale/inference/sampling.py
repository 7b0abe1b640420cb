"""A posterior from a likelihood: Newton's steps to its mode, then adaptive importance sampling.

Both ask for many points at a time and only a few times, so a likelihood can be summed over blocks of epochs that lie
on different workers.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array
from ..model.priors import IMPOSSIBLE, Particles, Priors

_MAX_STEPS, _MAX_BATCHES = 8, 12
#: The most calls of the likelihood.
MAX_CALLS = 2 * _MAX_STEPS + _MAX_BATCHES
_DIFFERENCE = 0.004
_LENGTHS = np.array([4, 2, 1, 0.5, 0.25, 0.1, 0.03, 0.01])
#: Proposals are Student's t, whose tails cover a posterior that is not normal.
_FREEDOM = 6


class Sample(NamedTuple):
    """What sampling found."""

    particles: Particles
    #: The scores of the likeliest particle.
    best: Array
    log_evidence: float
    converged: bool


def even_points(n: int, size: int, rng: np.random.Generator) -> Array:
    """Return ``n`` points of the unit cube of ``size`` dims, spread more evenly than by chance."""
    strata = np.stack([rng.permutation(n) for _ in range(size)], axis=1)
    return (strata + rng.random((n, size))).clip(1e-9, n - 1e-9) / n


def _slopes(function: Callable[[Array], Array], at: Array) -> tuple[float, Array, Array]:
    """Return the value, the gradient and the Hessian."""
    size, units = len(at), np.eye(len(at))
    rows, columns = np.triu_indices(size, 1)
    pairs = units[rows] + units[columns]
    values = function(at + _DIFFERENCE * np.vstack([np.zeros(size), units, -units, pairs, -pairs]))
    ahead, behind, both = np.split(values[1:] - values[0], [size, 2 * size])
    bends = ahead + behind
    hessian = np.diag(bends)
    hessian[rows, columns] = hessian[columns, rows] = (
        both.reshape(2, -1).sum(0) - bends[rows] - bends[columns]
    ) / 2
    return values[0], (ahead - behind) / (2 * _DIFFERENCE), hessian / _DIFFERENCE**2


def _mode(log_density: Callable[[Array], Array], priors: Priors, at: Array) -> tuple[Array, Array]:
    """Return a point near the mode, and the covariance of the normal that has the curvature there."""
    covariance = 0.01 * np.eye(len(at))
    for _ in range(_MAX_STEPS):
        value, gradient, hessian = _slopes(log_density, at)
        if not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(-hessian)
        covariance = axes / np.maximum(np.abs(curvatures), 1) @ axes.T  # No flatter than the prior.
        step = covariance @ gradient
        if step @ gradient < 4 / len(at) and priors.allow((at + step)[None])[0]:
            return at + step, covariance
        tried = at + _LENGTHS[:, None] * step / max(1, np.linalg.norm(step))
        values = np.where(priors.allow(tried), log_density(tried), -np.inf)
        if not values.max() > value:
            break
        at = tried[np.argmax(values)]
    return at, covariance


def _log_student(scores: Array, mean: Array, factor: Array) -> Array:
    size, squares = len(mean), np.sum(((scores - mean) @ np.linalg.inv(factor).T) ** 2, axis=1)
    constant = scipy.special.gammaln((_FREEDOM + size) / 2) - scipy.special.gammaln(_FREEDOM / 2)
    log_volume = np.log(np.diag(factor)).sum() + size / 2 * np.log(_FREEDOM * np.pi)
    return constant - log_volume - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM)


def _student(n: int, size: int, rng: np.random.Generator) -> Array:
    if size == 1:
        return scipy.special.stdtrit(_FREEDOM, even_points(n, 1, rng))
    scales = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (n, 1)))
    return scales * scipy.special.ndtri(even_points(n, size, rng))


def sample(
    log_likelihood: Callable[[Array], Array], priors: Priors, start: Array, rng: np.random.Generator
) -> Sample | None:
    """Return the posterior, searched from the parameters ``start``; None if the likelihood is nowhere finite."""
    size = len(priors)
    # One parameter is sampled at even quantiles, so that few points are needed.
    batch, wanted = (48, 32) if size == 1 else (128 * size, 100 * size)

    def log_density(scores: Array) -> Array:
        values = (
            log_likelihood(priors.from_scores(scores)) - np.sum(scores**2 + np.log(2 * np.pi), axis=1) / 2
        )
        return np.where(np.isfinite(values), values, -np.inf)

    from_prior = scipy.special.ndtri(even_points(64 * size**2, size, rng))
    possible = priors.allow(from_prior)
    if not possible.any():
        raise ValueError(IMPOSSIBLE)
    starts = np.vstack([np.clip(priors.to_scores(start), -4.5, 4.5), from_prior[possible]])
    mean, covariance = _mode(log_density, priors, starts[np.argmax(priors.allow(starts))])

    scores, values, proposals = np.empty((0, size)), np.empty(0), []
    for count in range(1, _MAX_BATCHES + 1):
        proposals.append((mean, np.linalg.cholesky(covariance)))
        new = mean + _student(batch, size, rng) @ proposals[-1][1].T
        new = new[priors.allow(new)]
        scores, values = np.vstack([scores, new]), np.r_[values, log_density(new) if len(new) else []]
        if not np.isfinite(values).any():
            return None
        log_weights = values - np.logaddexp.reduce(
            [_log_student(scores, *proposal) for proposal in proposals]
        )
        particles = Particles(scores, scipy.special.softmax(log_weights))
        if particles.effective_size >= wanted or count == _MAX_BATCHES:
            break
        # A few heavy particles would collapse the next proposal, so their weights are evened out.
        tempered = (Particles(scores, scipy.special.softmax(log_weights * 0.7**k)) for k in range(60))
        broad = itertools.chain(
            (item for item in tempered if item.effective_size >= 4 * size + 4), [particles]
        )
        mean, spread = next(broad).spread()
        covariance = 0.9 * spread + 0.1 * covariance
    log_evidence = np.logaddexp.reduce(log_weights) - np.log(batch * possible.mean())
    return Sample(
        particles, scores[np.argmax(values)], log_evidence, particles.effective_size >= min(wanted, 50)
    )
