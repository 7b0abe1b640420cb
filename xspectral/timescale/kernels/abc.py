"""Approximate Bayesian computation by population Monte Carlo, with a regression adjustment.

Each generation simulates a fixed batch, and the population is the best of all simulations so far. A
particle's weight is its prior density over the mixture of all the proposals, so none is wasted. The posterior is the
population with each particle moved to where it would have matched the data (Beaumont et al. 2002).
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.seeds import generator
from ...core.types import Array
from . import lattice
from .priors import IMPOSSIBLE, Particles
from .problem import Outcomes, Problem, fingerprint

#: The adjustment reaches no further than this, in SD of the population's summaries.
_MAX_EXTRAPOLATION = 3.0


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
    #: Whether the proposals come from the `lattice`: for one timescale with its default prior.
    on_lattice: bool = False


class Generation(NamedTuple):
    """The population after one generation."""

    population: Particles
    posterior: Particles
    distances: Array
    offsets: Array
    acceptance: float


@dataclass(frozen=True)
class Run:
    """The state of one fit between generations: what has been found, and what to simulate next."""

    problem: Problem
    rules: Rules
    seed: int
    history: tuple[Generation, ...] = ()
    batch_sizes: tuple[int, ...] = ()
    windows: tuple[lattice.Window, ...] = ()
    n_simulations: int = 0
    stop_reason: str | None = None
    #: The coarse features of the last two batches, among which the data should not stand out.
    recent: tuple[Array, ...] = ()
    scores: Array = field(default_factory=lambda: np.empty((0, 0)))
    parameters: Array = field(default_factory=lambda: np.empty((0, 0)))
    seeds: Array = field(default_factory=lambda: np.empty(0, np.uint64))

    def rng(self, *position: int) -> np.random.Generator:
        """Return random numbers of this fit's own."""
        return generator(self.seed, fingerprint(self.problem.observed), *position)


def start(problem: Problem, rules: Rules, seed: int) -> Run:
    """Return a run whose first batch is drawn from the prior."""
    return _propose(Run(problem, rules, seed))


def _propose(run: Run) -> Run:
    priors, wanted = run.problem.priors, min(run.rules.batch, run.rules.budget - run.n_simulations)
    if run.rules.on_lattice:
        posterior = run.history[-1].posterior if run.history else None
        window, ranks = lattice.propose(run.problem, run.windows, posterior, wanted)
        parameters, seeds = lattice.simulations_at(run.problem, ranks, run.seed)
        scores, windows = priors.to_scores(parameters), (*run.windows, window)
        return replace(run, scores=scores, parameters=parameters, seeds=seeds, windows=windows)
    rng = run.rng(0, len(run.history))
    # Draws that the model forbids cost no simulation, but count in the proposal's share of the mixture.
    for n_drawn in (2 * wanted, 20 * wanted, 200 * wanted):
        scores = rng.standard_normal((n_drawn, len(priors)))
        if run.history:
            last = run.history[-1].population
            scores = (
                last.scores[last.pick(rng.random(n_drawn))] + scores @ np.linalg.cholesky(last.spread()[1]).T
            )
        allowed = np.flatnonzero(priors.allow(scores))[:wanted]
        if len(allowed) == wanted:
            seeds, sizes = (
                rng.integers(2**64, size=wanted, dtype=np.uint64),
                (*run.batch_sizes, allowed[-1] + 1),
            )
            scores = scores[allowed]
            return replace(
                run, scores=scores, parameters=priors.from_scores(scores), seeds=seeds, batch_sizes=sizes
            )
    raise ValueError(IMPOSSIBLE)


def simulate_share(run: Run, share: int, n_shares: int, bank: lattice.Bank | None = None) -> Outcomes:
    """Return the outcomes of one of ``n_shares`` consecutive parts of the batch."""
    part = slice(*(len(run.seeds) * edge // n_shares for edge in (share, share + 1)))
    batch = run.parameters[part], run.seeds[part]
    return run.problem.compare(bank.simulate(run.problem, *batch) if bank else run.problem.simulate(*batch))


def advance(run: Run, *shares: Outcomes) -> Run:
    """Take in the outcomes of a batch, and either stop or propose the next."""
    (distances, offsets, coarse), scores, rules = Outcomes.joined(list(shares)), run.scores, run.rules
    n_simulations = run.n_simulations + len(distances)
    acceptance = min(1, rules.population / len(distances))
    if run.history:
        last = run.history[-1]
        acceptance = float(np.mean(distances < last.distances[-1]))
        scores, offsets = (
            np.concatenate([last.population.scores, scores]),
            np.concatenate([last.offsets, offsets]),
        )
        distances = np.concatenate([last.distances, distances])
    best = np.argsort(distances, kind="stable")[: rules.population]
    population = Particles(scores[best], _weights(run, scores[best]))
    posterior = _adjusted(run.problem, population, offsets[best])
    history = (*run.history, Generation(population, posterior, distances[best], offsets[best], acceptance))
    reason = _convergence(history, rules) or (
        "budget"
        if n_simulations >= rules.budget
        else "generations"
        if len(history) >= rules.generations
        else None
    )
    recent = (*run.recent[-1:], coarse)
    run = replace(run, history=history, n_simulations=n_simulations, stop_reason=reason, recent=recent)
    return run if reason else _propose(run)


def _weights(run: Run, scores: Array) -> Array:
    if run.rules.on_lattice:
        return lattice.weights(run.problem, run.windows, scores)
    log_prior = -np.sum(scores**2, axis=1) / 2
    terms = [np.log(run.batch_sizes[0]) + log_prior]
    for generation, size in zip(run.history, run.batch_sizes[1:], strict=True):
        parents = generation.population
        factor = np.linalg.cholesky(parents.spread()[1])
        whiten = np.linalg.inv(factor).T
        steps = (scores @ whiten)[:, None] - parents.scores @ whiten
        density = np.exp(-np.einsum("ijk,ijk->ij", steps, steps) / 2) @ parents.weights
        terms.append(np.log(size * density) - np.log(np.diag(factor)).sum())
    return scipy.special.softmax(log_prior - np.logaddexp.reduce(terms))


def _adjusted(problem: Problem, population: Particles, offsets: Array) -> Particles:
    """Return the population without what its remaining distance from the data explains."""
    (scores, weights), size, n_fitted = population, population.effective_size, offsets.shape[1] + 1
    if size < 3 * n_fitted or not np.isfinite(offsets).all():
        return population
    mean, offset = weights @ scores, weights @ offsets
    steps = offsets - offset
    precision = np.linalg.pinv((weights * steps.T) @ steps, 1e-12, hermitian=True)
    slopes, leverage = precision @ (weights * steps.T) @ (scores - mean), offset @ precision @ offset
    reach = min(1.0, _MAX_EXTRAPOLATION / np.sqrt(leverage))
    # The residuals are smaller than the errors, and the fitted line is uncertain too.
    widening = np.sqrt((size + 1 + leverage * reach**2) / (size - n_fitted))
    moved = mean - reach * offset @ slopes + widening * (scores - mean - steps @ slopes)
    return Particles(np.where(problem.priors.allow(moved)[:, None], moved, scores), weights)


def _convergence(history: tuple[Generation, ...], rules: Rules) -> str | None:
    last = history[-1]
    if rules.tolerance is not None:
        return "tolerance" if last.distances[-1] <= rules.tolerance else None
    if len(history) < 3:
        return None
    if (last.acceptance + history[-2].acceptance) / 2 < rules.min_acceptance:
        return "acceptance"
    # A window goes straight to the posterior, where a mixture creeps and may seem to rest on its way.
    earlier = history[-2 if rules.on_lattice else -3]
    (mean, covariance), (earlier_mean, earlier_covariance) = (
        last.posterior.spread(),
        earlier.posterior.spread(),
    )
    sd, earlier_sd = np.sqrt(np.diag(covariance)), np.sqrt(np.diag(earlier_covariance))
    # With a population of a hundred, the mean is about twice as noisy as the SD.
    change = np.maximum(np.abs(mean - earlier_mean) / 2, np.abs(sd - earlier_sd)) / sd
    return (
        "settled"
        if (rules.on_lattice or last.acceptance < 0.25) and change.max() < rules.min_change
        else None
    )
