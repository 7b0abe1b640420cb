"""The exact likelihood of a sum of Gaussian terms, by a Kalman filter that skips missing samples.

Each epoch's mean and variance are integrated out. Many sets of parameters are filtered side by side, which lets the
processor work on several at once although each sample depends on the last.
"""

import math

import numpy as np

from ...core.deferred import scipy
from ...core.engine.blocks import pieces
from ...core.engine.jit import kernel
from ...core.gaps import by_pattern
from ...core.types import Array
from ..kernels.summaries import standardised, valid_samples
from ..model.terms import Noise, Rhythm, Term, recursions
from .whittle import bin_correlation

#: So many sets of parameters and so many epochs are filtered together; their states stay in the cache.
_LANES, _EPOCHS = 64, 16
_NO_RESIDUALS = np.empty((0, 0))


@kernel("f8[:,::1]", "b1[::1]", "f8[:,::1]", "f8[:,::1]", "f8[:,::1]", "i8[::1]", "f8[::1]", "out f8[:,::1]")
def _filter(
    rows: Array,
    present: Array,
    shares: Array,
    keep: Array,
    turn: Array,
    other: Array,
    white: Array,
    residuals: Array,
) -> Array:
    """Return the log-likelihood of each lane, summed over ``rows``, whose first is all ones and stands for the mean.

    State ``i`` becomes ``keep[i] * state[i] + turn[i] * state[other[i]]``, and is seen unless ``other[i] < i``.
    ``residuals`` ``(row, time)``, unless empty, gets the first lane's standardised innovations.
    """
    (n_rows, n_samples), (size, lanes) = rows.shape, shares.shape
    # What the past explains of the states' stationary covariance, which is diagonal.
    explained, spare = np.zeros((size, size, lanes)), np.zeros((size, size, lanes))
    states, errors, predicted = (
        np.zeros((n_rows, size, lanes)),
        np.zeros((n_rows, lanes)),
        np.zeros((n_rows, lanes)),
    )
    squares, with_mean = np.zeros((n_rows, lanes)), np.zeros((n_rows, lanes))
    gain, variance, inverse = np.zeros((size, lanes)), np.empty(lanes), np.zeros(lanes)
    product, log_product, n_present = np.ones(lanes), np.zeros(lanes), 0
    for time in range(n_samples):
        for lane in range(lanes):
            variance[lane] = white[lane]
        for i in range(size):
            for lane in range(lanes):
                gain[i, lane] = shares[i, lane] if other[i] >= i else 0.0
            for j in range(size):
                if other[j] >= j:
                    for lane in range(lanes):
                        gain[i, lane] -= explained[i, j, lane]
            if other[i] >= i:
                for lane in range(lanes):
                    variance[lane] += gain[i, lane]
        if present[time]:
            n_present += 1
            for lane in range(lanes):
                inverse[lane] = 1 / variance[lane]
                product[lane] *= variance[lane]
            if n_present % 16 == 0:
                for lane in range(lanes):
                    log_product[lane] += math.log(product[lane])
                    product[lane] = 1
        else:
            inverse[:] = 0
        for i in range(size):
            for j in range(size):
                for lane in range(lanes):
                    first = explained[i, j, lane] + gain[i, lane] * gain[j, lane] * inverse[lane]
                    second = (
                        explained[other[i], j, lane] + gain[other[i], lane] * gain[j, lane] * inverse[lane]
                    )
                    spare[i, j, lane] = keep[i, lane] * first + turn[i, lane] * second
        for i in range(size):
            for j in range(size):
                for lane in range(lanes):
                    explained[i, j, lane] = (
                        keep[j, lane] * spare[i, j, lane] + turn[j, lane] * spare[i, other[j], lane]
                    )
        for row in range(n_rows):
            value = rows[row, time]
            for lane in range(lanes):
                error = value - predicted[row, lane]
                predicted[row, lane] = 0
                errors[row, lane] = error * inverse[lane]
                squares[row, lane] += error * errors[row, lane]
                with_mean[row, lane] += error * errors[0, lane]
            if len(residuals):
                residuals[row, time] = errors[row, 0] * math.sqrt(variance[0])
            for i in range(size):
                if other[i] == i:
                    for lane in range(lanes):
                        state = keep[i, lane] * (states[row, i, lane] + gain[i, lane] * errors[row, lane])
                        states[row, i, lane] = state
                        predicted[row, lane] += state
                elif other[i] > i:
                    for lane in range(lanes):
                        real = states[row, i, lane] + gain[i, lane] * errors[row, lane]
                        imaginary = states[row, i + 1, lane] + gain[i + 1, lane] * errors[row, lane]
                        state = keep[i, lane] * real + turn[i, lane] * imaginary
                        states[row, i + 1, lane] = keep[i, lane] * imaginary - turn[i, lane] * real
                        states[row, i, lane] = state
                        predicted[row, lane] += state
    out = np.zeros(lanes)
    for lane in range(lanes):
        shared = log_product[lane] + math.log(product[lane] * squares[0, lane] / n_present)
        for row in range(1, n_rows):
            left = squares[row, lane] - with_mean[row, lane] ** 2 / squares[0, lane]
            out[lane] -= (shared + (n_present - 1) * math.log(left)) / 2
    return out


def _state_space(terms: list[Term]) -> tuple[Array, Array, Array, Array, Array]:
    """Return the variance, ``keep``, ``turn`` and ``other`` of each state, and the variance of the white noise."""
    shares, decays, turns = recursions(terms)
    states: list[tuple[Array, Array, Array]] = []
    other, white = [], np.zeros(shares.shape[1])
    for term, share, pole in zip(terms, shares, np.exp(1j * turns) * np.exp(-decays), strict=True):
        if isinstance(term, Noise):
            white = white + share
        elif isinstance(term, Rhythm):
            other += [len(states) + 1, len(states)]
            states += [(share, pole.real, -pole.imag), (share, pole.real, pole.imag)]
        else:
            other.append(len(states))
            states.append((share, pole.real, pole.imag))
    variances, keep, turn = np.ascontiguousarray(np.swapaxes(states, 0, 1))
    return variances, keep, turn, np.array(other), white


class Epochs:
    """Epochs made ready for the filter: standardised, and grouped by their gaps."""

    def __init__(self, values: Array) -> None:
        rows = np.ascontiguousarray(values, float).reshape(-1, values.shape[-1])
        valid, self.n_samples = valid_samples(rows), rows.shape[1]
        self.groups = []
        for positions, present in by_pattern(valid):
            for (part,) in pieces(positions.shape, _EPOCHS) if present.sum() > 2 else ():
                group = standardised(rows[positions[part]], valid[positions[part]])
                self.groups.append((np.vstack([np.ones(self.n_samples), group]), present))

    def log_likelihood(self, terms: list[Term]) -> Array:
        """Return for each set of parameters the logarithm of the likelihood, over that of white noise."""
        *by_state, other, white = _state_space(terms)
        out = np.zeros(len(white))
        for (lanes,) in pieces(out.shape, _LANES):
            own = [np.ascontiguousarray(values[:, lanes]) for values in by_state]
            for rows, present in self.groups:
                out[lanes] += _filter(rows, present, *own, other, white[lanes], _NO_RESIDUALS)
        return out

    def residual_sums(self, terms: list[Term]) -> Array:
        """Return, summed over epochs, the innovations' periodogram, its covariance by distance, and its weight.

        Under the right model the innovations are white, whatever the gaps.
        """
        space, sums = _state_space(terms), np.zeros((3, self.n_samples // 2 + 1))
        for rows, present in self.groups:
            found, n_present = np.empty(rows.shape), present.sum()
            _filter(rows, present, *space, found)
            residuals = found[1:] - np.outer(found[1:] @ found[0] / (found[0] @ found[0]), found[0])
            power = np.abs(scipy.fft.rfft(residuals)) ** 2
            sums[0] += n_present / np.einsum("et,et->e", residuals, residuals) @ power
            sums[1] += len(power) * n_present**2 * bin_correlation(present.astype(float), self.n_samples)
            sums[2] += len(power) * n_present
        return sums
