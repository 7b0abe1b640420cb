"""Simulations that the fits of one timescale share.

All fits take their timescales from one endless sequence, which fills the logarithm of tau ever more evenly. A
simulation is seeded by its rank in that sequence, so a fit gets the same one whether or not another fit made it.
"""

from typing import NamedTuple

import numpy as np

from ...core.deferred import scipy
from ...core.seeds import generator, split_mix
from ...core.types import Array
from .priors import Particles
from .problem import Problem, Sampler

#: The sequence covers these logarithms of a number of samples.
_FIRST, _LENGTH = -8.0, 40.0
_GOLDEN = (np.sqrt(5) - 1) / 2
#: A window reaches so many SD to each side of the posterior's mean, and is at least this wide in the logarithm.
_REACH, _NARROWEST = 3.5, 0.02
_BANK_BYTES = 2**28


def _places(ranks: Array) -> Array:
    turns = ranks * _GOLDEN
    return _FIRST + _LENGTH * (turns - np.floor(turns))


class Window(NamedTuple):
    """A proposal: all timescales of the sequence below the rank ``depth``, between two logarithms."""

    low: float
    high: float
    depth: int


def _logarithms(problem: Problem, scores: Array) -> Array:
    return np.log(problem.priors.from_scores(scores)[:, 0] * problem.design.rate)


def _depths(windows: tuple[Window, ...], places: Array) -> Array:
    """Return the rank below which each place has been simulated. Timescales lie that densely there."""
    depths = np.zeros(len(places))
    for low, high, depth in windows:
        depths = np.maximum(depths, depth * ((low - 1e-9 <= places) & (places <= high + 1e-9)))
    return depths


def propose(
    problem: Problem, windows: tuple[Window, ...], posterior: Particles | None, wanted: int
) -> tuple[Window, Array]:
    """Return the next window, and the ranks of the ``wanted`` timescales that it adds."""
    low, high = np.log(np.multiply(problem.priors.each[0].support(), problem.design.rate))
    if posterior is not None:
        (mean,), ((variance,),) = Particles(
            _logarithms(problem, posterior.scores)[:, None], posterior.weights
        ).spread()
        reach = max(_REACH * np.sqrt(variance), _NARROWEST / 2)
        low, high = max(low, mean - reach), min(high, mean + reach)
    limit = max((window.depth for window in windows), default=0) + (wanted + 20) * _LENGTH / (high - low)
    places = _places(np.arange(int(limit)))
    ranks = np.flatnonzero((low < places) & (places < high))
    ranks = ranks[ranks >= _depths(windows, places[ranks])][:wanted]
    return Window(low, high, int(ranks[-1]) + 1), ranks


def simulations_at(problem: Problem, ranks: Array, seed: int) -> tuple[Array, Array]:
    """Return the parameters and the seeds of these ranks."""
    first = generator(seed).integers(2**64, dtype=np.uint64)
    return np.exp(_places(ranks))[:, None] / problem.design.rate, split_mix(first + ranks.astype(np.uint64))


def weights(problem: Problem, windows: tuple[Window, ...], scores: Array) -> Array:
    """Return the weights of particles under a prior that is uniform in the logarithm."""
    return scipy.special.softmax(-np.log(_depths(windows, _logarithms(problem, scores))))


class Bank:
    """The simulated summaries of one call, by their gaps and seeds. Threads that race store the same."""

    def __init__(self) -> None:
        self._summaries: dict[bytes, dict[int, Array]] = {}
        self._bytes = 0

    def simulate(self, problem: Problem, parameters: Array, seeds: Array) -> Array:
        """Return what `Problem.simulate` does, and make only those simulations that are new."""
        design, own = problem.design, problem.sampler
        size = own.n_lags if design.summary == "acf" else int(problem.features.edges[-1])
        stored = self._summaries.setdefault(own.packed_mask.tobytes(), {})
        rows = [stored.get(seed, _NOTHING) for seed in seeds.tolist()]
        new = [number for number, row in enumerate(rows) if len(row) < size]
        # Other fits may compare more lags.
        n_lags = min(max(2 * size, design.n_samples // 4), design.n_samples)
        if self._bytes + 8 * n_lags * len(new) > _BANK_BYTES:
            return problem.simulate(parameters, seeds)
        if new:
            made = Sampler(design, own.packed_mask, n_lags)(parameters[new], seeds[new])
            self._bytes += made.nbytes
            for number, row in zip(new, made, strict=True):
                rows[number] = stored[int(seeds[number])] = row
        return problem.features.of(np.array([row[:size] for row in rows]))


_NOTHING = np.empty(0)
