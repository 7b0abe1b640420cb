"""The bispectrum and its norms, as sums and a finishing step."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.engine.jit import kernel
from ...core.engine.tiles import Sums, Tile, is_ragged, per_entry, shared_sums
from ...core.types import Array
from .lanes import WIDTH
from .triple import live_channels, modulus_sums, padded_size, triple_sums, with_padding

NORMS = ("threenorm", "mean_product", "power")


@dataclass(frozen=True)
class Bispectrum:
    """The bispectra of some triplets.

    ``bins`` are the integer bins of the coefficients, and ``first`` and ``second`` those of f1 and f2.
    ``antisym`` subtracts the bispectrum with K and M exchanged.
    """

    triplets: Array
    bins: Array
    first: Array
    second: Array
    norm: str | None
    magnitude: bool
    antisym: bool = False
    #: Whether the coefficients have a channel axis.
    across: bool = True

    def tiles(self, budget: int) -> list[Tile]:
        """Split the triplets so that the sums of each tile take about ``budget`` bytes."""
        planes = (1 + self.antisym) * (2 if self.norm in ("mean_product", "power") else 1)
        triplet_bytes = planes * 16 * len(_span(self.first)) * padded_size(len(_span(self.second)))
        step = triplets_per_tile(budget, triplet_bytes)
        parts = (
            replace(self, triplets=self.triplets[i : i + step]) for i in range(0, len(self.triplets), step)
        )
        plane = (len(self.first), len(self.second))
        return [
            Tile(
                part.sums,
                part.finish,
                (len(part.triplets), *plane),
                len(part.triplets) * triplet_bytes,
                channels=part.triplets if self.across else None,
            )
            for part in parts
        ]

    def sums(self, block: Array, present: Array | None = None) -> Sums:
        """Sum coefficients ``(batch, epoch, [channel,] freq)``."""
        block = np.asarray(block if block.ndim == 4 else block[:, :, None], complex)
        live = live_channels(block)
        if not np.array_equal(self.bins, np.arange(len(self.bins))):
            on_grid = np.full((*block.shape[:3], self.bins.max() + 1), np.nan, complex)
            on_grid[..., self.bins] = block
            block = on_grid
        sums: list[Any] = [live, self._planes(block)]
        if self.norm == "mean_product":
            sums.append(self._planes(np.abs(block).astype(complex), sign=1).real.copy())
        elif self.norm is not None:
            sums.extend(self._moduli(block, present))
        if self.norm == "power":
            sums.extend(self._power_products(block, present, *term) for term in self._terms())
        return tuple(sums)

    def _terms(self) -> list[tuple[Array, Array, Array]]:
        k, m, n = self.triplets.T
        return [(k, m, n), (m, k, n)] if self.antisym else [(k, m, n)]

    def _planes(self, block: Array, sign: int = -1) -> Array:
        first, second = _span(self.first), _span(self.second)
        planes = triple_sums(block, self.triplets, first, second)
        if self.antisym:
            # Exchanging K and M is exchanging f1 and f2.
            exchanged = triple_sums(block, self.triplets, second, first).swapaxes(2, 3)
            (np.subtract if sign < 0 else np.add)(planes, exchanged, out=planes)
        for axis, bins in ((2, self.first), (3, self.second)):
            if (bins[1:] != bins[:-1] + 1).any():
                planes = planes.take(bins - bins.min(), axis=axis)
        return planes

    def _moduli(self, block: Array, present: Array | None) -> Sums:
        cubed = self.norm == "threenorm"
        if present is None or not is_ragged(present):
            return modulus_sums(block, np.unique(self.triplets), cubed), 0.0
        used, rows = np.unique(self.triplets, return_inverse=True)
        moduli = np.abs(block[:, :, used]) ** (3 if cubed else 2)
        by_triplet = shared_sums(moduli, present[:, :, used], rows.reshape(-1, 3))
        return np.zeros((len(block), *block.shape[2:])), by_triplet

    def _power_products(self, block: Array, present: Array | None, *term: Array) -> Array:
        left, right = (np.abs(block[..., bins]) ** 2 for bins in (self.first, self.second))
        products = [
            (left[:, :, k] if present is None else left[:, :, k] * present[:, :, n, None]).mT @ right[:, :, m]
            for k, m, n in zip(*term, strict=True)
        ]
        return np.stack(products, axis=1)

    @cached_property
    def _defined(self) -> Array:
        """1 where f1 + f2 is within the bins, else NaN."""
        return np.where(self.second > self.bins.max() - self.first[:, None], np.nan, 1.0)

    def finish(self, sums: Sums, counts: Array) -> Array:
        """Return ``(batch, triplet, f1, f2)``."""
        live, planes, *moments = sums
        by_entry, by_plane = self._defined, np.ones(planes.shape[:2])
        if self.norm:
            third = self.first[:, None] + self.second
            by_entry = by_entry / self._denominator(moments, np.minimum(third, self.bins.max()))
        else:
            by_plane /= counts
        result = np.empty(planes.shape, float if self.magnitude else complex)
        _scale(
            *(_stacked(part) for part in (with_padding(planes), by_entry)),
            by_plane.ravel(),
            1.0 if self.norm else np.inf,
            _stacked(result).view(float),
        )
        undefined = (live[:, self.triplets] == 0).any(axis=2)
        result[undefined | (self.antisym & (self.triplets[:, 0] == self.triplets[:, 1]))] = np.nan
        return result

    def _denominator(self, moments: list[Array], third: Array) -> Array:
        """Return the norm times the number of samples, summed over the terms."""
        if self.norm == "mean_product":
            return moments[0]
        moduli, rows = per_entry(moments[0], moments[1], self.triplets)
        root = np.cbrt(moduli) if self.norm == "threenorm" else np.sqrt(moduli)
        if self.norm == "power":
            front = sum(np.sqrt(products) for products in moments[2:])
        else:
            left, right = root[..., self.first, None], root[..., None, self.second]
            front = sum(left[:, k] * right[:, m] for k, m, _ in replace(self, triplets=rows)._terms())
        return front * root[:, rows[:, 2]][..., third]


def _stacked(planes: Array) -> Array:
    return np.ascontiguousarray(planes).reshape(-1, *planes.shape[-2:])


@kernel("c16[:,:,::1]", "f8[:,:,::1]", "f8[::1]", "f8", "out f8[:,:,::1]")
def _scale(planes: Array, by_entry: Array, by_plane: Array, most: float, out: Array) -> None:
    """Write the planes times both factors: as pairs of floats, or as moduli of at most ``most``."""
    size = by_entry.shape[2]
    for plane in range(len(planes)):
        common, own = by_plane[plane], plane % len(by_entry)
        for f1 in range(planes.shape[1]):
            values, factors, row = planes[plane, f1], by_entry[own, f1], out[plane, f1]
            if len(row) == size:
                for f2 in range(size):
                    value = values[f2]
                    modulus = (
                        np.sqrt(value.real * value.real + value.imag * value.imag) * common * factors[f2]
                    )
                    row[f2] = most if modulus > most else modulus
            else:
                for f2 in range(size):
                    value, factor = values[f2], common * factors[f2]
                    row[2 * f2], row[2 * f2 + 1] = value.real * factor, value.imag * factor


def triplets_per_tile(budget: int, triplet_bytes: int) -> int:
    """Return how many triplets to sum together: whole groups of eight, unless one alone is huge."""
    fitting = budget // triplet_bytes
    if fitting >= WIDTH:
        return fitting - fitting % WIDTH
    return max(1, min(WIDTH, 2**26 // triplet_bytes))


def _span(bins: Array) -> range:
    return range(int(bins.min()), int(bins.max()) + 1)
