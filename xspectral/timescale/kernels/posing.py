"""From an observed summary to the problem of a fit: its range, its direct fit and its priors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array
from .counts import Moments
from .direct import direct_fit, rounded
from .models import Model
from .problem import Design, Features, Problem, Sampler
from .widths import first_at_or_below, fitted_lag_count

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


def pose(design: Design, acf: Array, summary: Array, packed_mask: Array, moments: Moments) -> Problem | None:
    """Return the problem of one fit, or None for a signal that is flat or all but missing."""
    if np.isfinite(acf).sum() < 4:
        return None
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
