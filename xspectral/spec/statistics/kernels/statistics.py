"""Statistics of rearranged samples. Each takes ``(sample, point)``, and sums all rearrangements in one product."""

import itertools
import math
from typing import NamedTuple, Protocol

import numpy as np

from ....core.gaps import by_pattern
from ....core.types import Array

#: A spread below this share of the values' square is rounding.
_NO_SPREAD = 1e-24


class Effect(NamedTuple):
    """The estimate at each point, and its size in standard deviations or as a share of the variance."""

    estimate: Array
    size: Array


class Statistic(Protocol):
    """Student's t at each point, or Fisher's F for more than one contrast."""

    n_contrasts: int
    #: The residual degrees of freedom at each point.
    freedom: Array

    def rearrangements(self, n: int, rng: np.random.Generator) -> Array:
        """Return the data's own arrangement, and then ``n`` random ones, or all others if those are no more."""

    def __call__(self, arrangements: Array) -> Array:
        """Return the statistic ``(arrangement, point)``."""

    def effect(self, own: Array) -> Effect:
        """Return the effect under the data's own arrangement."""


def _signs(size: int, n: int, rng: np.random.Generator) -> Array:
    if 2 ** (size - 1) <= n:  # Flipping all signs changes no modulus.
        return 1.0 - 2 * (np.arange(2 ** (size - 1))[:, None] >> np.arange(size) & 1)
    return np.vstack([np.ones(size), rng.choice([-1.0, 1.0], (n, size))])


def _explained_share(statistic: Array, n_contrasts: int, freedom: Array) -> Array:
    return statistic * n_contrasts / (statistic * n_contrasts + freedom)


class Student:
    """The mean against 0, or the samples that are ``second`` against the others, over those present at each point."""

    n_contrasts = 1

    def __init__(self, values: Array, second: Array | None) -> None:
        present = np.isfinite(values)
        self.second = second
        self.count = present.sum(axis=0)
        self.present = None if present.all() else present.astype(float)
        self.freedom = self.count - (1 if second is None else 2)
        values = np.where(present, values, 0)
        mean = values.sum(axis=0) / self.count
        centred = np.where(present, values - mean, 0)
        squares = np.einsum("sp,sp->p", centred, centred)
        is_defined = (self.freedom > 0) & (squares > _NO_SPREAD * self.count * mean**2)
        self.values = centred
        if second is None:
            self.values = values
            squares += self.count * mean**2
        self.squares = np.where(is_defined, squares, np.nan)

    def rearrangements(self, n: int, rng: np.random.Generator) -> Array:
        """Return signs, or who is in the second group."""
        size = len(self.values)
        if self.second is None:
            return _signs(size, n, rng)
        own = tuple(np.flatnonzero(self.second))
        if math.comb(size, len(own)) > n:
            return np.vstack([self.second, rng.permuted(np.tile(self.second, (n, 1)), axis=1)]).astype(float)
        others = (members for members in itertools.combinations(range(size), len(own)) if members != own)
        return np.array([np.isin(np.arange(size), np.array(members)) for members in (own, *others)], float)

    def _weight(self, arrangements: Array) -> Array:
        """Return the factor from an arrangement's sum to its difference of means."""
        if self.second is None:
            return 1 / self.count
        in_second = arrangements[:1].sum() if self.present is None else arrangements @ self.present
        product = in_second * (self.count - in_second)
        return self.count / np.where(product > 0, product, np.nan)

    def __call__(self, arrangements: Array) -> Array:
        """As in `Statistic`."""
        sums = arrangements @ self.values
        left = sums * sums
        left *= -1 / self.freedom
        left += self.squares / (self._weight(arrangements) * self.freedom)
        np.sqrt(np.maximum(left, 1e-30 * self.squares, out=left), out=left)
        return np.divide(sums, left, out=sums)

    def effect(self, own: Array) -> Effect:
        """As in `Statistic`."""
        weight = self._weight(own)
        return Effect((own @ self.values * weight)[0], (self(own) * np.sqrt(weight))[0])


class Welch:
    """Groups with variances of their own. The null flips the signs of the residuals about their weighted mean."""

    def __init__(self, values: Array, groups: Array) -> None:
        self.members = [groups == number for number in range(groups.max() + 1)]
        self.n_contrasts = len(self.members) - 1
        present = np.isfinite(values)
        self.counts = np.stack([present[at].sum(axis=0) for at in self.members])[:, None].astype(float)
        self.counts[self.counts < 2] = np.nan
        values = np.where(present, values, 0)
        centre = values.sum(axis=0) / present.sum(axis=0)
        own = np.ones((1, len(values)))
        self._take(np.where(present, values - centre, 0))
        means, errors = self._moments(own)
        is_defined = (errors > _NO_SPREAD * centre**2).all(axis=(0, 1))
        shares = (1 / errors) / (1 / errors).sum(axis=0)
        self._take(np.where(present, values - centre - (shares * means).sum(axis=0), 0))
        self.squares[..., ~is_defined] = np.nan
        self.freedom = (len(self.members) ** 2 - 1) / (3 * self._imbalance(shares)[0])

    def _take(self, residuals: Array) -> None:
        self.residuals = [residuals[at] for at in self.members]
        self.squares = np.stack([(part**2).sum(axis=0) for part in self.residuals])[:, None]

    def _moments(self, signs: Array) -> tuple[Array, Array]:
        """Return the means ``(group, arrangement, point)``, and their squared standard errors."""
        sums = np.stack([signs[:, at] @ part for at, part in zip(self.members, self.residuals, strict=True)])
        means = sums / self.counts
        left = np.maximum(self.squares - sums * means, 1e-30 * self.squares)
        return means, left / (self.counts * (self.counts - 1))

    def _imbalance(self, shares: Array) -> Array:
        return ((1 - shares) ** 2 / (self.counts - 1)).sum(axis=0)

    def rearrangements(self, n: int, rng: np.random.Generator) -> Array:
        """Return signs."""
        return _signs(len(self.members[0]), n, rng)

    def __call__(self, arrangements: Array) -> Array:
        """As in `Statistic`."""
        means, errors = self._moments(arrangements)
        if self.n_contrasts == 1:
            return (means[1] - means[0]) / np.sqrt(errors.sum(axis=0))
        n_groups = len(self.members)
        shares = (1 / errors) / (1 / errors).sum(axis=0)
        between = ((means - (shares * means).sum(axis=0)) ** 2 / errors).sum(axis=0) / self.n_contrasts
        return between / (1 + 2 * (n_groups - 2) / (n_groups**2 - 1) * self._imbalance(shares))

    def effect(self, own: Array) -> Effect:
        """As in `Statistic`."""
        means, errors = self._moments(own)
        if self.n_contrasts > 1:
            grand = (self.counts * means).sum(axis=0) / self.counts.sum(axis=0)
            between = (self.counts * (means - grand) ** 2).sum(axis=0)
            within = (errors * self.counts * (self.counts - 1)).sum(axis=0)
            return Effect(np.full(means.shape[2], np.nan), (between / (between + within))[0])
        difference = (means[1] - means[0])[0]
        return Effect(difference, difference / np.sqrt((errors * self.counts).mean(axis=0))[0])


def basis(columns: Array, scale: Array) -> Array:
    """Return an orthonormal basis of ``(row, column)``, without what is rounding beside each column's ``scale``."""
    vectors, lengths, _ = np.linalg.svd(columns / np.where(scale > 0, scale, 1), full_matrices=False)
    return vectors[:, lengths > 1e-8]


class _Fit(NamedTuple):
    """A linear model of the points that have the same samples."""

    points: Array | slice
    present: Array
    #: Orthonormal ``(column, row)``: first what is tested, and then the covariates.
    columns: Array
    #: What the covariates leave of ``(row, point)``, and its sum of squares.
    residuals: Array
    squares: Array
    #: The length of the first tested column, once the covariates are out of it.
    length: float


class Linear:
    """Columns of a linear model, with the residuals of the other columns rearranged (Freedman and Lane 1983).

    Values and columns are ``(sample, level, ...)``. With several levels, each sample has a mean of its own, and its
    levels are permuted. With one, the samples are permuted; or their signs are flipped, if ``of_the_mean``. Then the
    covariates are centred if ``centres``.
    """

    def __init__(
        self, values: Array, tested: Array, covariates: Array, of_the_mean: bool = False, centres: bool = True
    ) -> None:
        self.shape = values.shape
        self.of_the_mean = of_the_mean
        self.n_contrasts = tested.shape[2]
        self.freedom = np.full(values.shape[2], np.nan)
        self.fits = []
        is_whole = np.all(np.isfinite(values), axis=1)
        for points, present in by_pattern(is_whole.T):
            if present.sum() < 2:
                continue
            given = values[present][..., points]
            residuals = self._levelled(given, not of_the_mean)
            others = self._levelled(covariates[present], centres)
            others = basis(others, np.linalg.norm(covariates[present], axis=(0, 1)))
            columns = self._levelled(tested[present], not of_the_mean)
            columns = columns - others @ (others.T @ columns)
            own = basis(columns, np.linalg.norm(tested[present], axis=(0, 1)))
            n_means = 0 if of_the_mean else (int(present.sum()) if self.shape[1] > 1 else 1)
            freedom = len(residuals) - n_means - others.shape[1] - self.n_contrasts
            if own.shape[1] < self.n_contrasts or freedom < 1:
                continue
            own = own * np.sign(own[:, 0] @ columns[:, 0] or 1)
            residuals = residuals - others @ (others.T @ residuals)
            squares = np.einsum("rp,rp->p", residuals, residuals)
            varies = np.ptp(given, axis=(0, 1)) > 0
            squares[~varies | (squares <= _NO_SPREAD * np.einsum("slp,slp->p", given, given))] = np.nan
            self.freedom[points] = freedom
            place = slice(None) if len(points) == len(self.freedom) else points
            length = float(np.linalg.norm(columns[:, 0]))
            self.fits.append(_Fit(place, present, np.c_[own, others].T, residuals, squares, length))

    def _levelled(self, values: Array, centres: bool) -> Array:
        """Return ``(row, column)`` without the mean of each sample's levels, or of all samples."""
        if centres:
            values = values - values.mean(axis=1 if self.shape[1] > 1 else 0, keepdims=True)
        return values.reshape(values.shape[0] * values.shape[1], values.shape[2])

    def rearrangements(self, n: int, rng: np.random.Generator) -> Array:
        """Return signs, or orders ``(arrangement, sample)`` of the samples, or orders of each sample's levels."""
        n_samples, n_levels, _ = self.shape
        if self.of_the_mean:
            return _signs(n_samples, n, rng)
        own = np.arange(n_samples) if n_levels == 1 else np.tile(np.arange(n_levels), (n_samples, 1))
        return np.concatenate([own[None], rng.permuted(np.repeat(own[None], n, axis=0), axis=-1)])

    def _rearranged(self, fit: _Fit, arrangements: Array) -> Array:
        """Return the columns ``(column, arrangement, row)``."""
        chosen = arrangements[:, fit.present]
        if self.of_the_mean:
            return fit.columns[:, None] * chosen
        if self.shape[1] > 1:
            rows = chosen + self.shape[1] * np.arange(chosen.shape[1])[:, None]
            return fit.columns[:, rows.reshape(len(rows), -1)]
        # Where a permutation leads to an absent sample it is followed on, so that all points share most of it.
        while not (is_present := fit.present[chosen]).all():
            chosen = np.where(is_present, chosen, np.take_along_axis(arrangements, chosen, axis=1))
        return fit.columns[:, (np.cumsum(fit.present) - 1)[chosen]]

    def __call__(self, arrangements: Array) -> Array:
        """As in `Statistic`."""
        out = np.full((len(arrangements), self.shape[2]), np.nan)
        for fit in self.fits:
            columns = self._rearranged(fit, arrangements)
            sums = (columns.reshape(-1, columns.shape[2]) @ fit.residuals).reshape(*columns.shape[:2], -1)
            left = np.einsum("cap,cap->ap", sums, sums)
            np.subtract(fit.squares, left, out=left)
            np.maximum(left, 1e-30 * fit.squares, out=left)
            left /= self.freedom[fit.points]
            if self.n_contrasts == 1:
                out[:, fit.points] = np.divide(sums[0], np.sqrt(left, out=left), out=left)
            else:
                out[:, fit.points] = (sums[: self.n_contrasts] ** 2).mean(axis=0) / left
        return out

    def effect(self, own: Array) -> Effect:
        """As in `Statistic`."""
        observed = self(own)[0]
        estimate, size = np.full((2, self.shape[2]), np.nan)
        if self.n_contrasts > 1:
            return Effect(estimate, _explained_share(observed, self.n_contrasts, self.freedom))
        for fit in self.fits:
            estimate[fit.points] = fit.columns[0] @ fit.residuals / fit.length
            size[fit.points] = observed[fit.points] / fit.length
        return Effect(estimate, size)
