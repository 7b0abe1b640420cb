"""The independent processes that a model adds up. Each is written once, and serves every method.

Times are in samples, ``turn`` is in radians per sample, and ``share`` is the term's part of the variance. Fields
are numbers or arrays, of NumPy or of its JAX twin ``xp``.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.types import Array


class Decay(NamedTuple):
    """An Ornstein-Uhlenbeck process."""

    label: str
    share: Any
    tau: Any

    def correlation(self, xp: Any, lags: Any) -> Any:
        """Return the autocorrelation, with ``lags`` on a new last axis."""
        return xp.exp(-lags / self.tau[..., None])

    def recursion(self) -> tuple[Any, Any]:
        """Return by how much the state decays in its logarithm, and turns, from one sample to the next."""
        return 1 / self.tau, 0.0


class Noise(NamedTuple):
    """White noise."""

    label: str
    share: Any

    def correlation(self, xp: Any, lags: Any) -> Any:
        """As in `Decay`."""
        return lags == 0

    def recursion(self) -> tuple[Any, Any]:
        """As in `Decay`."""
        return np.inf, 0.0


class Rhythm(NamedTuple):
    """A damped oscillation that noise keeps going: the real part of a complex AR(1) process."""

    label: str
    share: Any
    tau: Any
    turn: Any

    def correlation(self, xp: Any, lags: Any) -> Any:
        """As in `Decay`."""
        return xp.exp(-lags / self.tau[..., None]) * xp.cos(lags * self.turn[..., None])

    def recursion(self) -> tuple[Any, Any]:
        """As in `Decay`."""
        return 1 / self.tau, self.turn


class Sine(NamedTuple):
    """A sine of fixed amplitude and random phase. It alone is not Gaussian."""

    label: str
    share: Any
    turn: Any

    def correlation(self, xp: Any, lags: Any) -> Any:
        """As in `Decay`."""
        return xp.cos(lags * self.turn[..., None])

    def recursion(self) -> tuple[Any, Any]:
        """As in `Decay`."""
        return 0.0, self.turn


Term = Decay | Noise | Rhythm | Sine


class Recursions(NamedTuple):
    """Terms as kernels take them: arrays ``(term, set of parameters)``."""

    shares: Array
    decays: Array
    turns: Array


def recursions(terms: list[Term]) -> Recursions:
    """Return the recursions of terms whose fields are rows."""
    rows = [np.broadcast_arrays(term.share, *term.recursion()) for term in terms]
    return Recursions(*np.ascontiguousarray(np.swapaxes(rows, 0, 1), float))


def autocovariance(xp: Any, terms: list[Term], n_lags: int) -> Any:
    """Return the autocovariance of a sum of terms, with the lags on a new last axis."""
    lags = xp.arange(float(n_lags))
    return sum(term.share[..., None] * term.correlation(xp, lags) for term in terms)
