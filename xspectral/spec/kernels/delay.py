"""Time delay from bispectra, as sums and a finishing step."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.engine.jit import helper, kernel
from ...core.engine.tiles import Sums, Tile, is_ragged
from ...core.types import Array
from .bispectral import triplets_per_tile
from .lanes import (
    WIDTH,
    load_complex,
    negative,
    prefetch,
    rough_inverse_root,
    spread,
    store_complex,
    times,
    times_plus,
)
from .triple import live_channels, padded_size, triple_sums, with_padding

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
                pairs = np.stack([part.sources, part.targets], axis=1)
                tiles.append(
                    Tile(part.sums, part.finish, shape, n_planes * len(second) * row_bytes, channels=pairs)
                )
        return tiles

    def _planes(self) -> dict[tuple[int, int], int]:
        """Return the position of each plane B_xyx that is needed, by (x, y)."""
        sources, targets = self.sources.tolist(), self.targets.tolist()
        own = sources + targets if self._n_own == 2 else sources
        needed = dict.fromkeys([*zip(sources, targets, strict=True), *((c, c) for c in own)])
        return {pair: position for position, pair in enumerate(needed)}

    @property
    def _n_own(self) -> int:
        """How many of a pair's channels lend their own bispectrum: the source, or the target too."""
        return 2 if {2, 4} & set(self.methods) else 1

    def sums(self, block: Array, present: Array | None = None) -> Sums:
        """Sum coefficients ``(batch, epoch, channel, freq)`` to planes ``(batch, plane, f2, f1)``."""
        block = np.asarray(block, complex)
        triplets = np.array([(y, x, x) for x, y in self._planes()])
        planes, by_pair = triple_sums(block, triplets, self.second, self.first, self.n_fft), 0.0
        if present is not None and is_ragged(present):
            by_pair = self._own_by_pair(block, present)
            planes[:, triplets[:, 0] == triplets[:, 1]] = 0
        sums = live_channels(block), by_pair, planes
        if self.antisym and self.first != self.second:
            return *sums, triple_sums(block, triplets, self.first, self.second, self.n_fft)
        return sums

    def _own_by_pair(self, block: Array, present: Array) -> Any:
        """Return the channels' own planes ``(batch, pair, role, f2, f1)``, over the epochs of each pair."""
        out = np.empty(
            (len(block), len(self.sources), self._n_own, len(self.second), len(self.first)), complex
        )
        known: dict[tuple[int, bytes], Array] = {}
        for pair, channels in enumerate(zip(self.sources.tolist(), self.targets.tolist(), strict=True)):
            shared = np.all(present[:, :, channels], axis=2)
            for role, channel in enumerate(channels[: self._n_own]):
                if (key := (channel, shared.tobytes())) not in known:
                    alone = (block[:, :, channel] * shared[..., None])[:, :, None]
                    known[key] = triple_sums(
                        alone, np.zeros((1, 3), int), self.second, self.first, self.n_fft
                    )[:, 0]
                out[:, pair, role] = known[key]
        return out

    def finish(self, sums: Sums, counts: Array) -> Array:
        """Return ``(batch, pair * f2, method, band)``."""
        live, by_pair, planes = sums[:3]
        where, is_by_pair = self._planes(), np.ndim(by_pair) > 0
        wide, bands = with_padding(planes), self.bands - self.first.start
        shape = (len(planes), len(self.sources), len(self.second), len(self.methods), len(self.bands))
        out = np.full(shape, np.nan, complex)
        for batch, slot in np.ndindex(len(planes), len(self.methods)):
            method, weights = self.methods[slot], {}
            for pair, (x, y) in enumerate(zip(self.sources.tolist(), self.targets.tolist(), strict=True)):
                if x == y or not (live[batch, x] and live[batch, y]):
                    continue
                for role, channel in enumerate((x, y) if method in (2, 4) else (x,)):
                    if is_by_pair or channel not in weights:
                        own = planes[batch, where[channel, channel]]
                        weights[channel] = _own_weight(
                            with_padding(own + by_pair[batch, pair, role] if is_by_pair else own), method
                        )
                weight = weights[x] * weights[y] if method in (2, 4) else weights[x]
                cross = wide[batch, where[x, y]]
                if self.antisym:
                    # B_yxx(f1, f2) is B_xyx(f2, f1), so their difference is exactly 0 at f1 = f2.
                    cross = with_padding(planes[batch, where[x, y]] - sums[-1][batch, where[x, y]].T)
                    self._zero_diagonal(cross)
                if method in (2, 4):
                    self._zero_real_entries(weight)
                out[batch, pair, :, slot] = _sum_over_f1(cross, weight, method <= 2, bands)
        f2 = np.array(self.second)[:, None, None]
        np.copyto(out, 0, where=((f2 < self.bands[:, 0]) | (f2 >= self.bands[:, 1])) & ~np.isnan(out))
        return out

    def _zero_diagonal(self, plane: Array) -> None:
        rows = np.arange(len(self.second))
        plane[rows, rows + self.second.start - self.first.start] = 0

    def _zero_real_entries(self, weight: Array) -> None:
        """Leave out entries where B_xxx is real, as half the angle of a negative one is arbitrary."""
        if self.first.start == 0:
            weight[:, 0] = 0
        if self.second.start == 0:
            weight[0] = 0
        if self.first[-1] + self.second[-1] == self.n_fft:
            weight[-1, len(self.first) - 1] = 0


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


@helper
def _read_ahead(plane: Array, at: int) -> Any:
    """Return eight entries, and ask for later ones, as the planes of a tile outgrow the core's own cache."""
    prefetch(plane, at + 32 * WIDTH)
    prefetch(plane, at + 32 * WIDTH + WIDTH // 2)
    return load_complex(plane, at)


@helper
def _inverse_modulus(real: Any, imag: Any) -> Any:
    """Return one over the moduli, finite for 0. Newton's steps get there sooner than a root and a division."""
    power = times_plus(real, real, times(imag, imag))
    inverse, slope = rough_inverse_root(power), times(power, spread(-0.5))
    for _ in range(4):
        inverse = times(inverse, times_plus(times(slope, inverse), inverse, spread(1.5)))
    return inverse


@kernel("c16[:,::1]", "c16[:,::1]", "b1", "i8[:,::1]")
def _sum_over_f1(cross: Array, weight: Array, phase_only: bool, bands: Array) -> Array:
    out, lanes = np.empty((len(cross), len(bands)), np.complex128), np.empty(WIDTH, np.complex128)
    for row in range(len(cross)):
        for band in range(len(bands)):
            column, stop = bands[band]
            real = imag = spread(0.0)
            while column + WIDTH <= stop:
                a, b = _read_ahead(cross, row * cross.shape[1] + column)
                c, d = _read_ahead(weight, row * weight.shape[1] + column)
                if phase_only:
                    scale = _inverse_modulus(a, b)
                    a, b = times(a, scale), times(b, scale)
                real = times_plus(negative(b), d, times_plus(a, c, real))
                imag = times_plus(b, c, times_plus(a, d, imag))
                column += WIDTH
            store_complex(lanes, 0, real, imag, False)
            total = lanes.sum()
            for rest in range(column, stop):
                value = cross[row, rest]
                power = value.real * value.real + value.imag * value.imag
                total += value * weight[row, rest] * (1 / np.sqrt(power) if phase_only and power else 1.0)
            out[row, band] = total
    return out
