"""Direct fits, which choose the range that is compared and centre the default priors."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array
from .problem import Design, Features, Problem, Sampler, expected_summary
from .processes import PARAMETERS
from .widths import first_at_or_below, fitted_lag_count

_N_BANDS = 24


def constrained(xp: Any, free: Any) -> Any:
    """Return parameters from the logarithms of the first two and the logit of the weight."""
    return xp.concatenate([xp.exp(free[:2]), 1 / (1 + xp.exp(-free[2:]))])


def unconstrained(parameters: Array) -> Array:
    """Undo `constrained`, along the first axis."""
    return np.concatenate([np.log(parameters[:2]), scipy.special.logit(parameters[2:])])


def features_between(design: Design, acf: Array, tau: float = 0.0, freq: float | None = None) -> Features:
    """Return the features within the design's span, or within the default one for these parameters."""
    n_samples, span = design.n_samples, design.span
    if design.summary == "acf":
        if span is None:
            stop = fitted_lag_count(acf)
            if freq:  # The sine, not the decay, then sets the first zero crossing.
                stop = max(stop, min(int(max(2 / freq, 4 * tau) * design.rate) + 1, n_samples // 2))
            span = range(1, stop)
        return Features(
            design, np.arange(span.start, span.stop + 1), np.isfinite(acf[span.start : span.stop])
        )
    span = span or range(1, max(n_samples // 4, 4) + 1)
    # Bands that widen with frequency average the noise away; a peak keeps its single bins.
    edges = np.rint(np.geomspace(span.start, span.stop, _N_BANDS + 1)).astype(int)
    if freq:
        near = round(freq * n_samples / design.rate) + np.arange(-3, 5)
        edges = np.r_[edges, near[(near > span.start) & (near < span.stop)]]
    return Features(design, np.unique(edges), np.empty(0, bool))


def _peak_candidates(design: Design, acf: Array) -> list[float]:
    """Return the frequencies that stand out, by three standards."""
    size = 4 * design.n_samples
    taper = np.cos(np.linspace(0, np.pi / 2, len(acf))) ** 2
    power = np.maximum(2 * scipy.fft.rfft(np.nan_to_num(acf) * taper, size).real - 1, 1e-12)
    freqs = np.arange(len(power)) * design.rate / size
    background = scipy.ndimage.median_filter(power, 65, mode="mirror")
    allowed = np.arange(4, len(power) - 2)
    if "freq" in design.priors:
        low, high = design.priors["freq"].ppf([0.001, 0.999])
        inside = allowed[(freqs[allowed] >= low) & (freqs[allowed] <= high)]
        allowed = inside if len(inside) else allowed
    scores = (power - background, power / background, (power - background) * freqs)
    return sorted({float(freqs[allowed[np.argmax(score[allowed])]]) for score in scores})


def _least_squares(features: Features, lag_weights: Array, summary: Array, start: Array) -> Array:
    design, target = features.design, features.scaled(features.of(summary))
    lower, upper = np.log([0.1 / design.rate] * 2), np.log([design.n_samples / design.rate] * 2)
    if design.model == "ou_osc":
        lower[1], upper[1] = np.log(start[1] / 1.5), np.log(min(start[1] * 1.5, design.rate / 2))
    lower, upper = np.r_[lower, -6][: len(start)], np.r_[upper, 6][: len(start)]

    def misfit(free: Array) -> Array:
        expected = expected_summary(np, design, lag_weights, constrained(np, free))
        return features.scaled(features.of(expected)) - target

    first = np.clip(unconstrained(start), lower, upper)
    return constrained(np, scipy.optimize.least_squares(misfit, first, bounds=(lower, upper), gtol=1e-12).x)


def _direct_fit(design: Design, lag_weights: Array, acf: Array, summary: Array) -> Array:
    tau = (first_at_or_below(acf, 1 / np.e) or len(acf)) / design.rate
    if design.model == "ou":
        starts = [[tau]]
    elif design.model == "ou2":
        starts = [[tau / 3, tau * 3, 0.5], [tau / 10, tau * 1.5, 0.3], [tau / 1.5, tau * 10, 0.7]]
    else:
        starts = [[tau, freq, weight] for freq in _peak_candidates(design, acf) for weight in (0.4, 0.9)]
    fits = []
    for start in starts:
        features = features_between(design, acf, tau, start[1] if design.model == "ou_osc" else None)
        fits.append(_least_squares(features, lag_weights, summary, np.array(start)))

    def cost(fit: Array) -> float:  # Over the whole summary, as the fits above had ranges of their own.
        expected, observed = expected_summary(np, design, lag_weights, fit)[1:], summary[1:]
        if design.summary == "psd":
            ratio = observed / np.maximum(expected, 1e-30)
            return float(np.log(ratio.mean()) - np.log(ratio).mean())
        return float(np.nansum((expected - observed) ** 2))

    best = min(fits, key=cost)
    if design.model == "ou2" and best[0] > best[1]:
        best = np.array([best[1], best[0], 1 - best[2]])
    # Rounded, so that the rounding of a sum over other chunks cannot change the prior.
    return np.array([float(f"{value:.3g}") for value in best])


def _default_prior(name: str, centre: float, design: Design) -> Any:
    if name == "weight":
        return scipy.stats.uniform(0, 1)
    if name == "freq":
        return scipy.stats.loguniform(centre / 1.5, min(centre * 1.5, design.rate / 2))
    # A direct fit levels off at about a fifth of an epoch, however long the timescale is.
    levelled = centre > design.n_samples / design.rate / 6
    return scipy.stats.loguniform(centre / 10, centre * (100 if levelled else 10))


def pose(design: Design, acf: Array, summary: Array, packed_mask: Array) -> Problem | None:
    """Return the problem of one fit, or None for a signal that is flat or all but missing."""
    if np.isfinite(acf).sum() < 4:
        return None
    lag_weights = Sampler(design, packed_mask, design.n_samples).lag_weights()
    fit = _direct_fit(design, lag_weights, acf, summary)
    features = features_between(design, acf, fit[0], fit[1] if design.model == "ou_osc" else None)
    priors = [
        design.priors.get(name) or _default_prior(name, centre, design)
        for name, centre in zip(PARAMETERS[design.model], fit, strict=True)
    ]
    sampler = Sampler(design, packed_mask, int(features.edges[-1]))
    problem = Problem(design, sampler, features, features.of(summary), priors, fit)
    if len(problem.observed) < len(priors):
        return None
    if design.tau_weight == 0:
        return problem
    taus, plain = np.geomspace(0.1, 10 * design.n_samples, 120) / design.rate, replace(design, model="ou")
    templates = features.scaled(
        np.stack([features.of(expected_summary(np, plain, lag_weights, [t])) for t in taus])
    )
    return replace(problem, templates=templates, template_step=float(np.log(taus[1] / taus[0])))
