"""Approximate Bayesian computation by population Monte Carlo.

Each generation simulates a fixed batch, and the population is the best of all simulations so far. A
particle's weight is its prior density over the mixture of all the proposals, so none is wasted.
Particles are normal scores of the prior, so every proposal stays within its support.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.seeds import generator
from ...core.types import Array
from .problem import Problem
from .processes import is_possible


@dataclass(frozen=True)
class Rules:
    """The sizes of a run, and when it stops."""

    population: int
    batch: int
    budget: int
    generations: int
    tolerance: float | None
    min_acceptance: float
    min_change: float


class Generation(NamedTuple):
    """The population after one generation."""

    scores: Array
    distances: Array
    weights: Array
    acceptance: float

    def spread(self) -> tuple[Array, Array]:
        """Return the weighted mean and covariance."""
        mean = self.weights @ self.scores
        steps = self.scores - mean
        return mean, (self.weights * steps.T) @ steps + 1e-14 * np.eye(len(mean))


@dataclass(frozen=True)
class Run:
    """The state of one fit between generations: what has been found, and what to simulate next."""

    problem: Problem | None
    rules: Rules
    seed: tuple[int, int]
    history: tuple[Generation, ...] = ()
    batch_sizes: tuple[int, ...] = ()
    n_simulations: int = 0
    converged: bool = False
    scores: Array = field(default_factory=lambda: np.empty((0, 0)))
    parameters: Array = field(default_factory=lambda: np.empty((0, 0)))
    seeds: Array = field(default_factory=lambda: np.empty(0, np.uint64))

    @property
    def done(self) -> bool:
        """Whether nothing is left to simulate."""
        return len(self.seeds) == 0


def start(problem: Problem | None, rules: Rules, seed: tuple[int, int]) -> Run:
    """Return a run whose first batch is drawn from the prior."""
    run = Run(problem, rules, seed)
    return run if problem is None else _propose(run, problem)


def _propose(run: Run, problem: Problem) -> Run:
    rng = generator(*run.seed, 0, len(run.history))
    wanted = min(run.rules.batch, run.rules.budget - run.n_simulations)
    scores = rng.standard_normal((20 * wanted, len(problem.priors)))
    if run.history:
        last = run.history[-1]
        parents = np.searchsorted(np.cumsum(last.weights)[:-1], rng.random(len(scores)))
        scores = last.scores[parents] + scores @ np.linalg.cholesky(last.spread()[1]).T
    # Draws that the model forbids cost no simulation, but count in the proposal's share of the mixture.
    for n_drawn in (wanted, 3 * wanted, 20 * wanted):
        parameters = problem.from_scores(scores[:n_drawn])
        allowed = np.flatnonzero(is_possible(problem.design.model, parameters, problem.design.rate))[:wanted]
        if len(allowed) == wanted:
            break
    if len(allowed) < wanted:
        raise ValueError(
            "The prior lies almost wholly where the model is not defined (such as tau >= tau2). Move it."
        )
    seeds = rng.integers(2**64, size=wanted, dtype=np.uint64)
    sizes = (*run.batch_sizes, int(allowed[-1]) + 1)
    return replace(
        run, scores=scores[allowed], parameters=parameters[allowed], seeds=seeds, batch_sizes=sizes
    )


def simulate_share(run: Run, share: int, n_shares: int) -> Array:
    """Return the distances of one of ``n_shares`` consecutive parts of the batch."""
    if run.problem is None or run.done:
        return np.empty(0)
    part = slice(*(len(run.seeds) * edge // n_shares for edge in (share, share + 1)))
    return run.problem.distances(run.parameters[part], run.seeds[part])


def advance(run: Run, *shares: Array) -> Run:
    """Take in the distances of a batch, and either stop or propose the next."""
    if run.problem is None or run.done:
        return run
    scores, distances, rules = run.scores, np.nan_to_num(np.concatenate(shares), nan=np.inf), run.rules
    n_simulations = run.n_simulations + len(distances)
    acceptance = min(1, rules.population / len(distances))
    if run.history:
        last = run.history[-1]
        acceptance = float(np.mean(distances < last.distances[-1]))
        scores, distances = np.concatenate([last.scores, scores]), np.concatenate([last.distances, distances])
    best = np.argsort(distances, kind="stable")[: rules.population]
    history = (
        *run.history,
        Generation(scores[best], distances[best], _weights(run, scores[best]), acceptance),
    )
    converged = _has_converged(history, rules)
    finished = replace(
        run, history=history, n_simulations=n_simulations, converged=converged, seeds=run.seeds[:0]
    )
    if converged or n_simulations >= rules.budget or len(history) >= rules.generations:
        return finished
    return _propose(finished, run.problem)


def _weights(run: Run, scores: Array) -> Array:
    log_prior = -np.sum(scores**2, axis=1) / 2
    terms = [np.log(run.batch_sizes[0]) + log_prior]
    for parent, size in zip(run.history, run.batch_sizes[1:], strict=True):
        factor = np.linalg.cholesky(parent.spread()[1])
        whiten = np.linalg.inv(factor).T
        steps = (scores @ whiten)[:, None] - parent.scores @ whiten
        density = np.exp(-np.einsum("ijk,ijk->ij", steps, steps) / 2) @ parent.weights
        terms.append(np.log(size * density) - np.log(np.diag(factor)).sum())
    return scipy.special.softmax(log_prior - np.logaddexp.reduce(terms))


def _has_converged(history: tuple[Generation, ...], rules: Rules) -> bool:
    if rules.tolerance is not None:
        return bool(history[-1].distances[-1] <= rules.tolerance)
    if len(history) < 3:
        return False
    if (history[-1].acceptance + history[-2].acceptance) / 2 < rules.min_acceptance:
        return True
    (mean, covariance), (earlier_mean, earlier_covariance) = history[-1].spread(), history[-3].spread()
    sd, earlier_sd = np.sqrt(np.diag(covariance)), np.sqrt(np.diag(earlier_covariance))
    # With a population of a hundred, the mean is about twice as noisy as the SD.
    change = np.maximum(np.abs(mean - earlier_mean) / 2, np.abs(sd - earlier_sd)) / sd
    return bool(history[-1].acceptance < 0.25 and change.max() < rules.min_change)


def equal_draws(
    problem: Problem, generation: Generation, n_draws: int, seed: tuple[int, int]
) -> tuple[Array, Array]:
    """Return equally weighted parameters, and the weight of the particle behind each.

    They come from a kernel density of the population that is shrunk to keep its mean and covariance.
    """
    rng = generator(*seed, 1)
    parents = np.searchsorted(
        np.cumsum(generation.weights)[:-1], (rng.permutation(n_draws) + rng.random()) / n_draws
    )
    mean, covariance = generation.spread()
    width = 0.5
    jitter = width * rng.standard_normal((n_draws, len(mean))) @ np.linalg.cholesky(covariance).T
    draws = problem.from_scores(mean + np.sqrt(1 - width**2) * (generation.scores[parents] - mean) + jitter)
    forbidden = ~is_possible(problem.design.model, draws, problem.design.rate)
    draws[forbidden] = problem.from_scores(generation.scores[parents[forbidden]])
    return draws, generation.weights[parents]
