"""One fit by its likelihood: the exact one over the whole band, or Whittle's within a range."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...core.seeds import generator
from ...core.types import Array
from ..model.priors import Priors
from ..model.terms import Term
from .kalman import Epochs
from .problem import Design, fingerprint
from .sampling import MAX_CALLS, Sample, sample
from .start import direct_fit, rounded
from .whittle import Periodogram

#: The most passes over the epochs that the exact likelihood takes. The last is the check.
MAX_PASSES = MAX_CALLS + 1


def fitted_bins(design: Design) -> range:
    """Return the bins of the periodogram that count. Those at 0 Hz and at Nyquist have another distribution."""
    span = design.span or range(1, design.n_samples)
    return range(span.start, min(span.stop, (design.n_samples + 1) // 2))


class Question(NamedTuple):
    """What one pass over the epochs is to sum."""

    terms: list[Term]
    of_residuals: bool = False

    def answer(self, epochs: Epochs) -> Array:
        """Return the sum over some of the epochs."""
        return epochs.residual_sums(self.terms) if self.of_residuals else epochs.log_likelihood(self.terms)


class _Unanswered(Exception):
    """The search needs another pass over the epochs."""


@dataclass(frozen=True)
class Search:
    """The state of one fit between passes."""

    design: Design
    periodogram: Periodogram
    priors: Priors
    direct_fit: Array
    seed: int
    answers: tuple[Array, ...] = ()
    question: Question | None = None
    found: Sample | None = None
    p_value: float = np.nan

    def rng(self, *position: int) -> np.random.Generator:
        """Return random numbers of this fit's own."""
        power = self.periodogram.power[self.periodogram.span]
        return generator(self.seed, fingerprint(power / power[:8].mean()), *position)


def start(design: Design, record: Array, seed: int) -> Search | None:
    """Return the search for a `periodogram_record`, or None for a signal that is flat or all but missing."""
    fields: dict[str, Any] = {name: record[name] for name in record.dtype.names or ()}
    periodogram = Periodogram(**fields, span=fitted_bins(design))
    if not np.isfinite(periodogram.bin_covariance).all():
        return None
    fit = rounded(direct_fit(periodogram, design, periodogram.timescale(design)))
    return Search(design, periodogram, design.priors_around(fit), fit, seed)


def solve(search: Search, ask: Callable[[Question], Array]) -> Search:
    """Return the finished search. ``ask`` sums over all epochs; Whittle's likelihood needs none."""
    design, periodogram, is_exact = search.design, search.periodogram, search.design.span is None

    def log_likelihood(parameters: Array) -> Array:
        if is_exact:
            return ask(Question(design.model.terms(np, parameters, design.rate)))
        return periodogram.log_likelihood(design, parameters)

    found = sample(log_likelihood, search.priors, search.direct_fit, search.rng(0))
    if found is None:
        return replace(search, question=None)
    best, residual = search.priors.from_scores(found.best), None
    if is_exact:
        power, covariance, weight = ask(Question(design.model.terms(np, best[None], design.rate), True))
        residual = power, covariance / weight**2
    return replace(search, question=None, found=found, p_value=periodogram.p_value(design, best, residual))


def resume(search: Search, *sums: Array) -> Search:
    """Take in the answers of all blocks of epochs, and go on until the next question or the end.

    A function cannot be sent to a worker halfway, so the search is repeated from its start with the answers so far.
    """
    search = replace(search, answers=(*search.answers, np.sum(sums, axis=0))) if sums else search
    known = list(search.answers[::-1])

    def ask(question: Question) -> Array:
        if not known:
            raise _Unanswered(question)
        return known.pop()

    try:
        return solve(search, ask)
    except _Unanswered as unanswered:
        return replace(search, question=unanswered.args[0])
