"""Variational inference, with gradients from JAX and a full-rank normal guide from NumPyro.

Errors at neighbouring lags are strongly correlated, so the likelihood is not written lag by lag. The
summary is projected on the directions in which the parameters move it, which is all that least squares
uses, and simulations at a pilot fit give the covariance of those few numbers. They also give what the
formula of the expected summary leaves out, such as the bias of dividing each epoch by its own variance.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.seeds import generator
from ...core.types import Array
from ..model.terms import Model
from .problem import Design, Problem, expected_summary, fingerprint

_PILOT_RUNS, _NOISE_RUNS, _CHECK_RUNS = 24, 240, 100
_SCORES = np.linspace(-7, 7, 4097)
_compiling = threading.Lock()


class _Likelihood(NamedTuple):
    """What the compiled fit takes. All shapes depend on the design alone, so it compiles once."""

    #: The unconstrained parameters at `_SCORES`: any SciPy prior, in a form that JAX can differentiate.
    table: Array
    lag_weights: Array
    fano: float
    above: Array
    below: Array
    observed: Array
    #: The pilot's scores and unconstrained parameters, and the formula's error there with its slope.
    centre: Array
    pilot: Array
    bias: Array
    bias_slope: Array
    #: Steps of about one posterior standard deviation, in scores.
    steps: Array


def _jacobian(function: Callable[[Array], Array], at: Array, steps: Array) -> Array:
    shifts = np.diag(steps)
    return np.stack(
        [(function(at + shift) - function(at - shift)) / (2 * shift.sum()) for shift in shifts], axis=1
    )


def _likelihood(problem: Problem, rng: np.random.Generator) -> tuple[_Likelihood, int]:
    """Return the likelihood, and the number of simulations that it took."""
    design, features, size = problem.design, problem.features, len(problem.priors)
    lag_weights, seeds = problem.sampler.lag_weights, rng.integers(2**64, size=_NOISE_RUNS, dtype=np.uint64)
    model, quantiles = design.model, problem.priors.from_scores(np.repeat(_SCORES[:, None], size, axis=1))
    table, n_simulations = model.unconstrained(quantiles).T, 0

    # The logarithm of an ACF has no slope where it is floored, which would strand the pilot.
    scaled = features.scaled if design.summary == "psd" else np.asarray

    def free_at(scores: Array) -> Array:
        return np.array([np.interp(score, _SCORES, row) for score, row in zip(scores, table, strict=True)])

    def formula(free: Array) -> Array:
        return features.of(problem.sampler.expected(model.constrained(np, free)))

    def simulated(free: Array, n_runs: int) -> Array:
        nonlocal n_simulations
        n_simulations += n_runs
        return problem.simulate(np.tile(model.constrained(np, free), (n_runs, 1)), seeds[:n_runs])

    def misfit(scores: Array, target: Array, noise: float) -> Array:
        return np.r_[(scaled(formula(free_at(scores))) - target) / noise, scores]

    centre = np.clip(problem.priors.to_scores(problem.direct_fit), -3.5, 3.5)
    for _ in range(3):
        runs = scaled(simulated(free_at(centre), _PILOT_RUNS))
        error = runs.mean(axis=0) - scaled(formula(free_at(centre)))
        options = (scaled(problem.observed) - error, np.linalg.norm(runs.std(axis=0)) + 1e-12)
        centre = scipy.optimize.least_squares(misfit, centre, bounds=(-6, 6), args=options).x

    pilot = free_at(centre)
    runs = simulated(pilot, _NOISE_RUNS)
    # A logarithmic distance weighs each feature by one over its size, which for an ACF passes through 0.
    mean = runs.mean(axis=0)
    gain = (
        1 / np.maximum(mean, 0.2 if design.summary == "acf" else 0)
        if design.logarithmic
        else np.ones(len(mean))
    )
    slopes = _jacobian(formula, pilot, np.full(size, 1e-4))
    projection = np.linalg.qr(gain[:, None] * slopes)[0].T * gain
    covariance = np.atleast_2d(np.cov(projection @ runs.T)) * (1 + (2 * size + 3) / _NOISE_RUNS)
    projection = np.linalg.solve(np.linalg.cholesky(covariance), projection)

    def error_at(free: Array) -> Array:  # The same seeds on both sides, so that the noise cancels.
        return projection @ (simulated(free, _PILOT_RUNS).mean(axis=0) - formula(free))

    spread = np.sqrt(
        np.diag(np.linalg.inv((projection @ slopes).T @ (projection @ slopes) + 4 * np.eye(size)))
    )
    bias_slope = _jacobian(error_at, pilot, spread)
    by_score = (projection @ slopes + bias_slope) @ _jacobian(free_at, centre, np.full(size, 1e-2))
    steps = np.linalg.cholesky(np.linalg.inv(by_score.T @ by_score + np.eye(size)))
    bias = projection @ (runs.mean(axis=0) - formula(pilot))
    ratio = features.as_ratio(projection)
    parts = (
        table,
        lag_weights,
        problem.sampler.moments.fano,
        *ratio,
        projection @ problem.observed,
        centre,
        pilot,
        bias,
        bias_slope,
        steps,
    )
    return _Likelihood(*parts), n_simulations


@cache
def _optimiser(process: Model, summary: str, rate: float, n_samples: int, n_steps: int) -> Any:
    """Return the compiled fit: from a key and a likelihood to the guide's mean and factor at each step."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions
    from numpyro.infer import SVI, Trace_ELBO

    design, size = Design(process, summary, rate, n_samples), len(process.names)

    def model(data: _Likelihood) -> None:
        flat = distributions.ImproperUniform(distributions.constraints.real_vector, (), (size,))
        scores = data.centre + data.steps @ numpyro.sample("offset", flat)
        numpyro.factor("prior", -jnp.sum(scores**2) / 2)
        free = jax.vmap(jnp.interp, (0, None, 0))(scores, _SCORES, data.table)
        expected = expected_summary(jnp, design, data.lag_weights, process.constrained(jnp, free), data.fano)
        # The error's slope is known near the pilot only, so it levels off beyond.
        bias = data.bias + data.bias_slope @ jnp.tanh(free - data.pilot)
        mean = data.above @ expected / (data.below @ expected) + bias
        numpyro.sample("summary", distributions.Normal(mean, 1).to_event(1), obs=data.observed)

    def guide(data: _Likelihood) -> None:
        mean = numpyro.param("mean", jnp.zeros(size))
        factor = numpyro.param("factor", jnp.eye(size), constraint=distributions.constraints.lower_cholesky)
        numpyro.sample("offset", distributions.MultivariateNormal(mean, scale_tril=factor))

    svi = SVI(
        model, guide, numpyro.optim.Adam(lambda step: 0.1 * 0.1 ** (step / n_steps), b2=0.99), Trace_ELBO(8)
    )

    def run(seed: Any, data: _Likelihood) -> Any:
        def step(state: Any, _: None) -> Any:
            state = svi.stable_update(state, data)[0]
            return state, svi.get_params(state)

        state = svi.init(jax.random.PRNGKey(seed), data)
        return jax.lax.scan(step, state, length=n_steps)[1]

    return jax.jit(run)


class Approximation(NamedTuple):
    """What ADVI found."""

    draws: Array
    n_simulations: int
    #: Whether the guide came to rest.
    converged: bool
    #: The coarse features of simulations from the draws.
    coarse: Array


def posterior(problem: Problem, n_steps: int, n_draws: int, seed: int) -> Approximation | None:
    """Return the posterior, or None if it lies where the model is not defined."""
    import jax

    rng, design, size = generator(seed, fingerprint(problem.observed), 2), problem.design, len(problem.priors)
    data, n_simulations = _likelihood(problem, rng)
    double_precision = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
    # NumPyro's handlers share one stack per process, so threads must not trace at once.
    with _compiling, double_precision(True):
        run = _optimiser(design.model, design.summary, design.rate, design.n_samples, n_steps)
        pending = run(int(rng.integers(2**31)), data)
    means, factors = (np.asarray(pending[name])[n_steps // 2 :] for name in ("mean", "factor"))
    mean, factor = means.mean(axis=0), factors.mean(axis=0)
    early, late = (half.mean(axis=0) for half in np.array_split(means, 2))
    converged = bool(np.abs(np.linalg.solve(factor, late - early)).max() < 0.3)
    needed = max(n_draws, _CHECK_RUNS)
    scores = data.centre + (mean + rng.standard_normal((8 * needed, size)) @ factor.T) @ data.steps.T
    draws = problem.priors.from_scores(scores[problem.priors.allow(scores)][:needed])
    if len(draws) < needed:
        return None
    checks = problem.simulate(draws[:_CHECK_RUNS], rng.integers(2**64, size=_CHECK_RUNS, dtype=np.uint64))
    return Approximation(
        draws[:n_draws], n_simulations + _CHECK_RUNS, converged, problem.features.coarse(checks)
    )
