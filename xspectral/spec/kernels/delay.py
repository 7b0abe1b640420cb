"""Time delay from bispectra, as sums and a finishing step."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.deferred import scipy
from ...core.jit import kernel
from ...core.reduction import Sums, Tile
from ...core.types import Array
from .bispectral import triplets_per_tile
from .triple import live_channels, padded_size, triple_sums

#: A pair whose plane is larger than this is also tiled along f2.
_PLANE_BYTES = 2**23


@dataclass(frozen=True)
class Delay:
    """I(f1, f2) summed over f1, for some pairs and the bins ``second`` of f2.

    ``bands`` holds the first bin of each band and the one past its last; ``first`` spans them all.
    """

    sources: Array
    targets: Array
    methods: tuple[int, ...]
    antisym: bool
    bands: Array
    n_fft: int
    first: range
    second: range

    def tiles(self, budget: int) -> list[Tile]:
        """Split the flat axis (pair, f2) into tiles with sums of bounded size."""
        row_bytes = 16 * padded_size(len(self.first))
        n_rows = max(8, _PLANE_BYTES // row_bytes // 8 * 8)
        rows = [self.second[i : i + n_rows] for i in range(0, len(self.second), n_rows)]
        step = 1 if len(rows) > 1 else triplets_per_tile(budget, row_bytes * len(self.second))
        tiles = []
        for start in range(0, len(self.sources), step):
            chosen = slice(start, start + step)
            for second in rows:
                part = replace(
                    self, sources=self.sources[chosen], targets=self.targets[chosen], second=second
                )
                shape = (len(part.sources) * len(second), len(self.methods), len(self.bands))
                n_planes = len(part._planes()) * (2 if self.antisym and len(rows) > 1 else 1)
                tiles.append(Tile(part.sums, part.finish, shape, n_planes * len(second) * row_bytes))
        return tiles

    def _planes(self) -> dict[tuple[int, int], int]:
        """Return the position of each plane B_xyx that is needed, by (x, y)."""
        sources, targets = self.sources.tolist(), self.targets.tolist()
        own = sources + targets if {2, 4} & set(self.methods) else sources
        needed = dict.fromkeys([*zip(sources, targets, strict=True), *((c, c) for c in own)])
        return {pair: position for position, pair in enumerate(needed)}

    def sums(self, block: Array) -> Sums:
        """Sum coefficients ``(batch, epoch, channel, freq)`` to planes ``(batch, plane, f2, f1)``."""
        block = np.asarray(block, complex)
        triplets = np.array([(y, x, x) for x, y in self._planes()])
        sums = live_channels(block), triple_sums(block, triplets, self.second, self.first, self.n_fft)
        if self.antisym and self.first != self.second:
            return *sums, triple_sums(block, triplets, self.first, self.second, self.n_fft)
        return sums

    def finish(self, sums: Sums, n_samples: int) -> Array:
        """Return ``(batch, pair * f2, method, band)``."""
        live, planes = sums[:2]
        where = self._planes()
        shape = (len(planes), len(self.sources), len(self.second), len(self.methods), len(self.bands))
        out = np.full(shape, np.nan, complex)
        for batch, slot in np.ndindex(len(planes), len(self.methods)):
            method, weights = self.methods[slot], {}
            for pair, (x, y) in enumerate(zip(self.sources.tolist(), self.targets.tolist(), strict=True)):
                if x == y or not (live[batch, x] and live[batch, y]):
                    continue
                for channel in (x, y) if method in (2, 4) else (x,):
                    if channel not in weights:
                        weights[channel] = _own_weight(
                            _padded(planes[batch, where[channel, channel]]), method
                        )
                weight = weights[x] * weights[y] if method in (2, 4) else weights[x]
                cross = planes[batch, where[x, y]]
                if self.antisym:
                    # B_yxx(f1, f2) is B_xyx(f2, f1), so their difference is exactly 0 at f1 = f2.
                    cross = self._zero_diagonal(cross - sums[-1][batch, where[x, y]].T)
                if method in (2, 4):
                    self._zero_real_entries(weight)
                rows = _sum_over_f1(_padded(cross), weight, method <= 2, self.bands - self.first.start)
                out[batch, pair, :, slot] = rows
        f2 = np.array(self.second)[:, None, None]
        np.copyto(out, 0, where=((f2 < self.bands[:, 0]) | (f2 >= self.bands[:, 1])) & ~np.isnan(out))
        return out

    def _zero_diagonal(self, plane: Array) -> Array:
        rows = np.arange(len(self.second))
        plane[rows, rows + self.second.start - self.first.start] = 0
        return plane

    def _zero_real_entries(self, weight: Array) -> None:
        """Leave out entries where B_xxx is real, as half the angle of a negative one is arbitrary."""
        if self.first.start == 0:
            weight[:, 0] = 0
        if self.second.start == 0:
            weight[0] = 0
        if self.first[-1] + self.second[-1] == self.n_fft:
            weight[-1, len(self.first) - 1] = 0


def _padded(plane: Array) -> Array:
    """Return a plane as contiguous rows, with any padding that already lies between them."""
    if plane.strides[1] != plane.itemsize:
        return np.ascontiguousarray(plane)
    shape = (len(plane), max(plane.strides[0] // plane.itemsize, plane.shape[1]))
    return np.lib.stride_tricks.as_strided(plane, shape, plane.strides)


@kernel("c16[:,::1]", "i8")
def _own_weight(own: Array, method: int) -> Array:
    """Return the factor that a channel's own bispectrum B gives to I; 0 where B is 0."""
    out = np.empty(own.shape, np.complex128)
    for row in range(own.shape[0]):
        for column in range(own.shape[1]):
            real, imag = own[row, column].real, own[row, column].imag
            power = real * real + imag * imag
            if method == 1:
                scale = 1 / np.sqrt(power)
            elif method == 3:
                scale = 1 / power
            else:
                # The principal root points along B + |B|; the second form avoids cancellation.
                modulus = np.sqrt(power)
                if real >= 0:
                    real = modulus + real
                else:
                    real, imag = abs(imag), (modulus - real) * (1.0 if imag >= 0 else -1.0)
                scale = 1 / np.sqrt(real * real + imag * imag)
                if method == 4:
                    scale /= np.sqrt(modulus)
            scale = 0.0 if power == 0 else scale
            out[row, column] = complex(real * scale, -imag * scale)
    return out


@kernel("c16[:,::1]", "c16[:,::1]", "b1", "i8[:,::1]")
def _sum_over_f1(cross: Array, weight: Array, phase_only: bool, bands: Array) -> Array:
    out = np.empty((len(cross), len(bands)), np.complex128)
    for row in range(len(cross)):
        for band in range(len(bands)):
            real = imag = 0.0
            for column in range(np.uint64(bands[band, 0]), np.uint64(bands[band, 1])):
                value = cross[row, column]
                term = value * weight[row, column]
                scale = 1.0
                if phase_only:
                    power = value.real * value.real + value.imag * value.imag
                    scale = 0.0 if power == 0 else 1 / np.sqrt(power)
                real += term.real * scale
                imag += term.imag * scale
            out[row, band] = complex(real, imag)
    return out


def lag_strength(spectra: Array, first_bin: int, n_fft: int, lags: Array) -> Array:
    """Return the modulus of the inverse transform of rows that start at ``first_bin``, at ``lags``."""
    padded = np.zeros((len(spectra), n_fft), complex)
    padded[:, first_bin : first_bin + spectra.shape[1]] = spectra
    return np.abs(scipy.fft.ifft(padded, overwrite_x=True)[:, lags])
