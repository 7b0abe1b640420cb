"""Where a fit starts: its range, a direct fit by least squares, and the priors that this centres."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...core.deferred import scipy
from ...core.seeds import generator
from ...core.types import Array
from ..kernels.peaks import Peak, find_peaks
from ..kernels.widths import first_at_or_below, fitted_lag_count
from ..model.counts import Moments
from ..model.simulator import Simulator
from ..model.terms import Model
from .problem import Design, Features, Problem, Sampler, fingerprint

_N_PEAKS, _RESTARTS = 3, 3
#: Simulations for each parameter, from which the slopes of a simulator are found.
_PILOT = 30
#: A sine of so few cycles in an epoch makes no peak, as the mean and the decay hide it.
_SLOW_CYCLES = (0.7, 1.1, 1.7, 2.6)
#: A peak that is less clear than this may be noise.
_CLEAR = 6
#: By this factor may a frequency move from its start, so that each start keeps to its own peak.
_FREQ_REACH = 1.5


class Target(Protocol):
    """What a direct fit approaches."""

    def misfit(self, design: Design, start: Array) -> Callable[[Array], Array]:
        """Return the residuals as a function of rows of parameters near ``start``."""

    def cost(self, design: Design, parameters: Array) -> float:
        """Return a measure of misfit by which fits from different starts can be compared."""

    def excess(self, design: Design, parameters: Array) -> tuple[Array, Array, Array]:
        """Return evenly spaced frequencies, the data's spectrum, and that over the model's."""


def _candidates(target: Target, design: Design, fit: Array, name: str) -> list[Peak]:
    """Return where the oscillation whose frequency is ``name`` may be, given a fit without it."""
    freqs, power, ratio = target.excess(design, fit)
    low, high = freqs[0], freqs[-1]
    if name in design.priors:
        low, high = np.clip(design.priors[name].ppf([0.001, 0.999]), design.rate * 1e-6, design.rate * 0.499)
    peaks = [peak for peak in find_peaks(freqs, power, ratio, name == "freq") if low <= peak.freq <= high]
    broad = [Peak(0, freq, 0.5 / freq, 0, freq) for freq in np.geomspace(low, high, 5)[1:-1]]
    if name != "freq":  # A broad rhythm makes no peak, and often explains more than a line of hum does.
        return peaks[:_N_PEAKS] + broad
    # A sine fits a real rhythm so badly that the cost would rather put a faint one anywhere else.
    best = [max(peaks, key=lambda peak: peak.salience)] if peaks else broad
    if best[0].clarity >= _CLEAR:
        return best
    slow = np.array(_SLOW_CYCLES) / design.duration
    return best + [
        Peak(0, freq, 0, 0, freq) for freq in slow if name not in design.priors or low <= freq <= high
    ]


def _least_squares(target: Target, design: Design, start: dict[str, float], fano: float) -> Array:
    model = design.model
    first, shares = np.array([start[name] for name in model.names]), model.having("share")
    misfit = target.misfit(design, first)
    limits = {
        "time": (0.1 / design.rate, design.duration),
        "weight": (0.0025, 0.9975),
        "share": (1e-6, 0.9999),
        "dispersion": (1e-3 * abs(fano), 0.999 * abs(fano)),
    }
    bounds = [
        limits.get(role) or (value / _FREQ_REACH, min(value * _FREQ_REACH, design.rate * 0.4999))
        for role, value in zip(model.roles.values(), first, strict=True)
    ]
    lower, upper = model.unconstrained(np.transpose(bounds))

    def parameters(free: Array) -> Array:  # Shares are odds against the base, so that they add up to under 1.
        odds = np.exp(free)
        return np.where(shares, odds / (1 + odds @ shares)[..., None], model.constrained(np, free))

    def slopes(free: Array) -> Array:
        values = misfit(parameters(free + 1e-6 * np.eye(len(free) + 1, len(free), -1)))
        return (values[1:] - values[0]).T / 1e-6

    odds = np.log(first / max(1 - first @ shares, 1e-9))
    free = np.clip(np.where(shares, odds, model.unconstrained(first)), lower, upper)
    found = scipy.optimize.least_squares(
        lambda free: misfit(parameters(free)),
        free,
        slopes,
        (lower, upper),
        ftol=1e-6,
        gtol=1e-12,
        max_nfev=60,
    )
    return model.ordered(parameters(found.x))


def direct_fit(target: Target, design: Design, tau: float, fano: float = 1.0) -> Array:
    """Return the parameters that fit best. Each oscillation starts at the peaks that the fit so far leaves."""
    model = design.model

    def best(grown: Model, starts: list[dict[str, float]]) -> tuple[Design, Array]:
        step = replace(design, model=grown)
        fits = [_least_squares(target, step, start, fano) for start in starts]
        chosen = 0 if len(fits) == 1 else int(np.argmin([target.cost(step, fit) for fit in fits]))
        start, fit = starts[chosen], fits[chosen]
        for _ in range(_RESTARTS):  # A rhythm that is stopped by its bounds has further to go.
            before, after = (
                np.sort([at[f"{name}_freq"] for name in grown.rhythm_names])
                for at in (start, grown.by_name(fit))
            )
            if (np.abs(np.log(after / before)) < 0.99 * np.log(_FREQ_REACH)).all():
                break
            start = grown.by_name(fit)
            fit = _least_squares(target, step, start, fano)
        return step, fit

    rest = {"noise": 0.2, "dispersion": fano / 2}
    if model.base == "ou2":
        spreads = ((3, 3, 0.5), (10, 1.5, 0.3), (1.5, 10, 0.7))
        starts = [
            {"tau": tau / down, "tau2": tau * up, "weight": weight} | rest for down, up, weight in spreads
        ]
    else:
        starts = [{"tau": tau} | rest]
    step, fit = best(replace(model, base=model.base.removesuffix("_osc"), rhythms=0), starts)
    if model.base == "ou_osc":
        known, peaks = step.model.by_name(fit), _candidates(target, step, fit, "freq")
        starts = [known | {"freq": peak.line, "weight": weight} for peak in peaks for weight in (0.4, 0.9)]
        step, fit = best(replace(model, rhythms=0), starts)
    for count, name in enumerate(model.rhythm_names, 1):
        known = step.model.by_name(fit * np.where(step.model.having("share"), 0.8, 1))
        starts = [
            known | {f"{name}_freq": peak.freq, f"{name}_decay": peak.decay, f"{name}_weight": 0.15}
            for peak in _candidates(target, step, fit, f"{name}_freq")
        ]
        step, fit = best(replace(model, rhythms=count), starts)
    return fit


def rounded(fit: Array) -> Array:
    """Return three digits, so that the rounding of a sum over other chunks cannot change a prior."""
    return np.array([float(f"{value:.3g}") for value in fit])


N_BANDS = 24


def band_edges(span: range) -> Array:
    """Return the edges of bands that widen with frequency, which average the noise of a spectrum away."""
    return np.unique(np.rint(np.geomspace(span.start, span.stop, N_BANDS + 1)).astype(int))


def features_between(design: Design, acf: Array, parameters: Array | None = None) -> Features:
    """Return the features within the design's span, or within the default one for these parameters."""
    model, n_samples, span = design.model, design.n_samples, design.span
    freqs = np.empty(0) if parameters is None else parameters[model.having("freq")]
    if design.summary == "acf":
        if span is None:
            stop = fitted_lag_count(acf)
            # An oscillation, or the scatter of a mostly white signal, may cross zero long before the decay does.
            if parameters is not None and (len(freqs) or model.noise or model.counts):
                reach = max([4 * parameters[0], *(2 / freqs), *(2 * parameters[model.having("time")])])
                stop = max(stop, min(int(reach * design.rate) + 1, n_samples // 2))
            span = range(1, max(stop, min(len(model.names) + 3, n_samples)))
        return Features(
            design, np.arange(span.start, span.stop + 1), np.isfinite(acf[span.start : span.stop])
        )
    span = span or range(1, max(n_samples // 4, 4) + 1)
    # A peak keeps its single bins.
    near = np.rint(freqs / design.step).astype(int)[:, None] + np.arange(-3, 5)
    edges = np.union1d(band_edges(span), near[(near > span.start) & (near < span.stop)])
    return Features(design, edges, np.empty(0, bool))


@dataclass(frozen=True)
class _Summary:
    """An observed summary, as the target of a direct fit."""

    sampler: Sampler
    acf: Array
    values: Array

    def misfit(self, design: Design, start: Array) -> Callable[[Array], Array]:
        features = features_between(design, self.acf, start)
        observed = features.scaled(features.of(self.values))
        return lambda parameters: (
            features.scaled(features.of(self.sampler.expected(parameters, design))) - observed
        )

    def cost(self, design: Design, parameters: Array) -> float:
        if design.summary == "psd":
            ratio = self.excess(design, parameters)[2]
            return float(np.log(ratio.mean()) - np.log(ratio).mean())
        used = design.span or range(1, design.n_samples)
        return float(np.nansum((self.sampler.expected(parameters, design) - self.values)[used] ** 2))

    def excess(self, design: Design, parameters: Array) -> tuple[Array, Array, Array]:
        both, size = np.stack([self.values, self.sampler.expected(parameters, design)]), design.n_samples
        if design.summary == "acf":
            tapered = (
                np.where(np.isfinite(self.values), both, 0) * np.cos(np.linspace(0, np.pi / 2, size)) ** 2
            )
            both, size, span = 2 * scipy.fft.rfft(tapered, 2 * size).real - 1, 2 * size, range(1, size)
            # The scatter of an ACF takes its transform to 0 and below, where a ratio would invent peaks.
            both += 5 * np.median(np.abs(np.diff(both[0, size // 4 :: 4])))
        else:
            span = range(*features_between(design, self.acf).edges[[0, -1]])
        observed, expected = np.maximum(both, 1e-9 * both.max(axis=1, keepdims=True))[:, span]
        return np.array(span) * design.rate / size, observed, observed / expected


def _of_a_simulator(
    design: Design, acf: Array, summary: Array, packed_mask: Array, moments: Moments
) -> Problem:
    """Return the problem of a model without a formula. Simulations from the prior show how its features move."""
    features, size = features_between(design, acf), len(design.model.names)
    observed, priors = features.of(summary), design.priors_around(np.ones(size))
    sampler = Sampler(design, packed_mask, int(features.edges[-1]), moments)
    rng = generator(fingerprint(observed))
    scores = rng.standard_normal((_PILOT * (size + 1), size))
    simulated = sampler(priors.from_scores(scores), rng.integers(2**64, size=len(scores), dtype=np.uint64))
    errors = features.scaled(features.of(simulated)) - features.scaled(observed)
    near = np.argsort(np.sum(errors**2, axis=1))[: len(scores) // 2]
    if not np.isfinite(errors[near]).all():
        raise ValueError(
            "Most simulations from the prior are flat or hold NaN. Check the simulator and its prior."
        )
    slopes = np.linalg.lstsq(np.c_[np.ones(len(near)), scores[near]], errors[near])[0][1:].T
    centre = priors.from_scores(scores[near[0]])
    return Problem(design, sampler, features, observed, priors, centre, np.linalg.qr(slopes)[0])


def pose(design: Design, acf: Array, summary: Array, packed_mask: Array, moments: Moments) -> Problem | None:
    """Return the problem of one fit, or None for a signal that is flat or all but missing."""
    if np.isfinite(acf).sum() < 4:
        return None
    if isinstance(design.model, Simulator):
        return _of_a_simulator(design, acf, summary, packed_mask, moments)
    model, sampler = design.model, Sampler(design, packed_mask, design.n_samples, moments)
    # They raise lag 0 alone.
    start = max(np.nan_to_num(acf[1], nan=1), 0) if model.noise or model.counts else 1
    tau = (first_at_or_below(acf, start / np.e) or len(acf)) / design.rate
    fit = rounded(direct_fit(_Summary(sampler, acf, summary), design, tau, moments.fano))
    features = features_between(design, acf, fit)
    observed = features.of(summary)
    if len(observed) < len(fit):
        return None
    steps = 1e-4 * np.concatenate([np.eye(len(fit)), -np.eye(len(fit))])
    nearby = features.of(sampler.expected(model.constrained(np, model.unconstrained(fit) + steps)))
    slopes = np.subtract(*np.split(features.scaled(nearby), 2)).T
    problem = Problem(
        design,
        Sampler(design, packed_mask, int(features.edges[-1]), moments),
        features,
        observed,
        design.priors_around(fit, moments.fano),
        fit,
        np.linalg.qr(slopes)[0],
    )
    if design.tau_weight == 0:
        return problem
    taus, plain = np.geomspace(0.1, 10 * design.n_samples, 120) / design.rate, replace(design, model=Model())
    templates = features.scaled(
        np.stack([features.of(sampler.expected(tau, plain)) for tau in taus[:, None]])
    )
    return replace(problem, templates=templates, template_step=float(np.log(taus[1] / taus[0])))
