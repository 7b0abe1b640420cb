"""Whittle's likelihood, against the expected tapered periodogram (Sykulski et al. 2019)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.deferred import scipy
from ...core.engine.blocks import pieces
from ...core.engine.tiles import Sums
from ...core.gaps import runs_of
from ...core.types import Array
from ..kernels.summaries import LONGEST_GAP, PIECE_SAMPLES, lagged_products, valid_samples
from ..model.terms import autocovariance
from .misfit import band_covariance, flatness
from .problem import Design, centred
from .start import N_BANDS, band_edges

_SHORTEST_RUN = 16
#: From so many epochs on, their scatter is worth measuring.
_MIN_PIECES = 8
#: In so many bins the removal of the mean is worked out exactly. Above them it takes a constant off the covariance.
_EXACT_BINS = 8


def periodogram_record(n_samples: int) -> np.dtype[np.void]:
    """Return the fields that the likelihood needs of the data."""
    bins, lags = (n_samples // 2 + 1,), (2, n_samples)
    shapes = {"power": bins, "lag_weights": lags, "bin_covariance": bins, "band_variance": (N_BANDS,)}
    shapes["mean_weights"] = (_EXACT_BINS, n_samples)
    return np.dtype([*((name, float, shape) for name, shape in shapes.items()), ("unevenness", float)])


def _pieces(rows: Array) -> Iterator[tuple[Array, Array]]:
    """Yield rows ``(row, time)`` that share their gaps, and which of their samples are present."""
    valid = valid_samples(rows)
    whole = valid.all(axis=1)
    if whole.any():
        yield rows[whole], valid[whole][0]
    for row, present in zip(rows[~whole], valid[~whole], strict=True):
        runs = runs_of(present, longest_gap=LONGEST_GAP)
        counts = [present[start:stop].sum() for start, stop in runs]
        for (start, stop), count in zip(runs, counts, strict=True):
            if count >= min(_SHORTEST_RUN, len(row) // 2, max(*counts, 4)):
                yield row[None, start:stop], present[start:stop]


def bin_correlation(taper: Array, n_samples: int) -> Array:
    """Return the correlation of two bins of white noise's periodogram, by their distance."""
    return np.abs(scipy.fft.rfft(taper**2, n_samples)) ** 2 / (taper @ taper) ** 2


def _mean_weights(taper: Array, mask: Array, n_samples: int) -> Array:
    """Return ``(bin, lag)``: the weight of each covariance in what removing the mean adds to the periodogram."""
    size = scipy.fft.next_fast_len(2 * len(taper), real=True)
    waves = taper * np.exp(-2j * np.pi / n_samples * np.outer(range(_EXACT_BINS), range(len(taper))))
    gains = waves.sum(axis=1, keepdims=True)
    against_mean = np.abs(gains) ** 2 * mask - 2 * (gains.conj() * waves).real
    products = scipy.fft.rfft(against_mean, size) * scipy.fft.rfft(mask, size).conj()
    return scipy.fft.irfft(products.real, size)[:, : len(taper)]


def periodogram_sums(span: range, block: Array) -> Sums:
    """Sum ``(batch, epoch, time)``: the periodograms, and what their tapers and gaps do to them."""
    n_samples = block.shape[2]
    power, covariance = np.zeros((2, len(block), n_samples // 2 + 1))
    lag_weights, levels, count = np.zeros((len(block), 2, n_samples)), *np.zeros((2, len(block), 1))
    edges, scatter = band_edges(span), np.zeros((len(block), 4, N_BANDS))
    loudness, mean_weights = np.zeros((len(block), 2)), np.zeros((len(block), _EXACT_BINS, n_samples))
    for batch in range(len(block)):
        for (epochs,) in pieces(block.shape[1:2], PIECE_SAMPLES // n_samples):
            for rows, present in _pieces(np.asarray(block[batch, epochs], float)):
                size, mask = len(present), present / present.sum()
                taper = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2 * present
                values = np.where(present, rows, 0)
                each = np.abs(scipy.fft.rfft((values - (values @ mask)[:, None]) * taper, n_samples)) ** 2
                # A piece that is much louder than the others leaves fewer that count.
                level = np.exp(np.log(each[:, span.start : span.stop]).mean(axis=1))
                # The mean is removed evenly, but its removal matters where the taper is.
                energy = taper**2 / (taper @ taper)
                own, mixed, products = lagged_products(np.stack([energy, energy - mask, taper]), size)
                lag_weights[batch, :, :size] += len(rows) * np.stack([(own - mixed) * products[0], products])
                if span.start < _EXACT_BINS:
                    mean_weights[batch, :, :size] += len(rows) * _mean_weights(taper, mask, n_samples)
                power[batch] += each.sum(axis=0)
                covariance[batch] += level @ level * bin_correlation(taper, n_samples)
                bands, own = np.add.reduceat(each[:, : span.stop], edges[:-1], axis=1), level[:, None]
                by_piece = np.broadcast_arrays(bands, bands**2, bands * own, own**2)
                scatter[batch, :, : len(edges) - 1] += np.sum(by_piece, axis=1)
                levels[batch] += level.sum()
                loudness[batch] += level.sum() / products[0], level @ level / products[0] ** 2
                count[batch] += len(rows)
    return power, lag_weights, mean_weights, covariance, scatter, levels, loudness, count


def finish_periodogram(sums: Sums, _: int) -> Array:
    """Return a `periodogram_record` for each of the batch."""
    power, lag_weights, mean_weights, covariance, scatter, levels, loudness, count = sums
    out = np.empty((len(power), 1), periodogram_record(lag_weights.shape[-1]))
    out["power"][:, 0], out["bin_covariance"][:, 0] = power, covariance / levels**2
    (total, squares, with_level, own), spare = (
        scatter.swapaxes(0, 1),
        np.where(count >= _MIN_PIECES, count - 1, np.inf),
    )
    out["band_variance"][:, 0] = (
        (squares / total**2 - 2 * with_level / total / levels + own / levels**2) * count / spare
    )
    out["unevenness"] = count * loudness[:, 1:] / loudness[:, :1] ** 2
    out["lag_weights"][:, 0] = lag_weights / lag_weights[:, 1:, :1]
    out["mean_weights"][:, 0] = mean_weights / lag_weights[:, 1:, :1]
    for name in ("lag_weights", "mean_weights"):
        out[name][..., 1:] *= 2  # Negative lags too.
    return out


@dataclass(frozen=True)
class Periodogram:
    """The mean periodogram of one fit. Its scale is not a parameter, but is integrated out."""

    power: Array
    lag_weights: Array
    mean_weights: Array
    bin_covariance: Array
    #: The relative variance of each band's mean, as the epochs show it.
    band_variance: Array
    #: 1 if all epochs are as loud, and their number if one has all the power.
    unevenness: float
    span: range

    @cached_property
    def _covariance(self) -> Array:
        return band_covariance(self.bin_covariance, band_edges(self.span))

    @cached_property
    def _overdispersion(self) -> Array:
        """By what factor each band varies more than a stationary process would, as bursts and blinks make it."""
        return self.band_variance[: len(self._covariance)] / np.diag(self._covariance)

    @property
    def is_dominated(self) -> bool:
        """Whether a few epochs hold most of the power, in all bands or in some, so that the mean is theirs."""
        variance = self.band_variance[: len(self._covariance)]
        is_uneven = (variance > 4 * self.bin_covariance[0]) | ((variance > 0.06) & (self._overdispersion > 4))
        return bool(self.unevenness > 3 or is_uneven.sum() >= 2)

    @property
    def leaks(self) -> bool:
        """Whether a drift, as large as the first bin allows, would give the range's first bin a fifth of its power."""
        first = self.span.start
        return first > 2 and self.power[1] * (4 / (3 * first * (first**2 - 1))) ** 2 > 0.2 * self.power[first]

    @cached_property
    def _observed(self) -> Array:
        used = self.power[self.span.start : self.span.stop]
        return np.maximum(used / used.mean(), 1e-30)

    @cached_property
    def _n_independent(self) -> float:
        """How many independent exponential numbers its bins are worth, given the taper and the epochs."""
        variance = band_covariance(self.bin_covariance, np.array([0, len(self.span)])).item()
        return float(1 / variance / max(1, self._overdispersion.mean()))

    @cached_property
    def _correction(self) -> Array:
        """The weights ``(lag, bin)`` that make the lowest bins exact, where a slow process has most of its power."""
        of_constant = scipy.fft.rfft(self.lag_weights[1]).real[
            : _EXACT_BINS * (self.span.start < _EXACT_BINS)
        ]
        return self.mean_weights[: len(of_constant)].T + np.outer(self.lag_weights[0], of_constant)

    def _expected(self, design: Design, parameters: Array) -> Array:
        covariance = autocovariance(np, design.model.terms(np, parameters, design.rate), design.n_samples)
        products = centred(covariance, self.lag_weights)
        expected = scipy.fft.rfft(products).real
        expected[..., : self._correction.shape[1]] += covariance @ self._correction
        return np.maximum(expected / products[..., :1], 1e-15)

    def _ratio(self, design: Design, parameters: Array) -> Array:
        ratio = self._observed / self._expected(design, parameters)[..., self.span.start : self.span.stop]
        return ratio / ratio.mean(axis=-1, keepdims=True)

    def log_likelihood(self, design: Design, parameters: Array) -> Array:
        """Return for rows of parameters the logarithm of the likelihood, over that of white noise."""
        parts = pieces(parameters.shape[:1], PIECE_SAMPLES // design.n_samples)
        fits = np.concatenate([np.log(self._ratio(design, parameters[part])).mean(axis=1) for part in parts])
        return self._n_independent * (fits - np.log(self._observed).mean())

    def p_value(
        self, design: Design, parameters: Array, residual: tuple[Array, Array] | None = None
    ) -> float:
        """Return how well the model explains it, or how white a ``residual`` periodogram and its covariance are."""
        model = design.model
        steps = 1e-5 * np.eye(len(parameters) + 1, len(parameters), -1)
        nearby = self._expected(design, model.constrained(np, model.unconstrained(parameters) + steps))
        edges, widening = band_edges(self.span), np.sqrt(np.fmax(self._overdispersion, 1))
        values, covariance = self.power / nearby[0], self._covariance * np.outer(widening, widening)
        if residual:
            values, covariance = residual[0], band_covariance(residual[1], edges)
        return flatness(values, covariance, edges, np.log(nearby[1:] / nearby[0]))

    def misfit(self, design: Design, start: Array) -> Callable[[Array], Array]:
        """Return residuals whose squares add up to the deviance, in bands narrow enough to keep a peak."""
        starts = np.unique(np.geomspace(self.span.start, self.span.stop, 400, endpoint=False).astype(int))
        starts = np.maximum(starts - self.span.start, 0)
        widths = np.diff(starts, append=len(self.span))

        def residuals(parameters: Array) -> Array:
            ratio = np.add.reduceat(self._ratio(design, parameters), starts, axis=-1) / np.maximum(widths, 1)
            return np.sign(ratio - 1) * np.sqrt(2 * widths * np.abs(ratio - 1 - np.log(ratio)))

        return residuals

    def cost(self, design: Design, parameters: Array) -> float:
        """Return the deviance, up to a factor."""
        return -float(np.log(self._ratio(design, parameters)).mean())

    def excess(self, design: Design, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the frequencies, the periodogram, and that over the model's."""
        return np.array(self.span) * design.step, self._observed, self._ratio(design, parameters)

    def timescale(self, design: Design) -> float:
        """Return a first guess: the timescale of an OU process with the same median frequency."""
        median = self.span.start + np.searchsorted(np.cumsum(self._observed), len(self.span) / 2)
        return float(1 / (2 * np.pi * median * design.step))
