"""Sums over epochs of K(f1) M(f2) N*(f1 + f2): the kernel of bispectra, PAC and delays.

Eight values of f2 lie side by side in a register, and eight sums stay in registers while the epochs
stream past: eight values of f1 for a single triplet, or eight channels K that share M and N.
"""

from typing import Any

import numpy as np

from ...core.jit import helper, kernel
from ...core.types import Array
from . import lanes
from .lanes import WIDTH

#: So many epochs of one register's frequencies fit the first-level cache.
_EPOCHS = 64
#: From this many triplets with the same M and N, sharing their product is faster.
_SHARED_FROM = 4


def padded_size(size: int) -> int:
    """Return ``size`` rounded up to whole registers."""
    return -(-size // WIDTH) * WIDTH


def triple_sums(block: Array, triplets: Array, first: range, second: range, n_fft: int = 0) -> Array:
    """Return the sums ``(batch, triplet, f1, f2)`` of coefficients ``(batch, epoch, channel, bin)``.

    ``first`` and ``second`` are the bins of f1 and f2. Where f1 + f2 passes the last bin the sum is 0,
    unless ``n_fft`` is given: then it runs on into the negative frequencies.
    """
    out = _aligned((len(block), len(triplets), len(first), padded_size(len(second))), complex)
    n_epochs, n_groups = min(block.shape[1], _EPOCHS), padded_size(len(second)) // WIDTH
    middle = _aligned((n_groups, n_epochs, 2, WIDTH), float)
    last = _aligned((n_groups + padded_size(len(first)) // WIDTH, n_epochs, 2, 2 * WIDTH), float)
    factors = _aligned((WIDTH, n_epochs, WIDTH), complex)
    factors[:] = 0  # Unused slots are multiplied too, and stray denormals would be slow.
    scratch = (middle, last, factors)
    block, triplets = np.asarray(block, complex), np.ascontiguousarray(triplets, np.int64)

    sharing: dict[tuple[int, int], list[int]] = {}
    for row, (_, m, n) in enumerate(triplets.tolist()):
        sharing.setdefault((m, n), []).append(row)
    for (m, n), rows in sharing.items():
        n_shared = len(rows) - (len(rows) % WIDTH if len(rows) % WIDTH < _SHARED_FROM else 0)
        for part in filter(None, [rows[:n_shared], *([row] for row in rows[n_shared:])]):
            mirror = bool(len(part) == 1 and triplets[part[0], 0] == m and first == second)
            fold = bool(n_fft and m == n and second == range(block.shape[3]) and not mirror)
            arguments = (np.array(part, np.int64), first.start, second.start, n_fft, mirror, fold)
            _sum_group(block, triplets, *arguments, *scratch, out)
    return out[..., : len(second)]


def _aligned(shape: tuple[int, ...], dtype: type) -> Array:
    """Return an empty array that starts on a cache line, so that no register load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@helper
def _arrange(coefficients: Array, start: int, n_fft: int, out: Array) -> None:
    """Copy ``(epoch, bin)`` to ``(group of bins, epoch, real or imaginary, lane)``."""
    n_bins, n_lanes = coefficients.shape[1], out.shape[3]
    for epoch in range(len(coefficients)):
        for group in range(len(out)):
            base = start + group * WIDTH
            if base + n_lanes <= n_bins:
                for lane in range(n_lanes):
                    value = coefficients[epoch, np.uint64(base + lane)]
                    out[group, epoch, 0, lane] = value.real
                    out[group, epoch, 1, lane] = value.imag
                continue
            for lane in range(n_lanes):
                index, value = base + lane, 0j
                if index < n_bins:
                    value = coefficients[epoch, index]
                elif index <= n_fft:
                    value = coefficients[epoch, n_fft - index].conjugate()
                out[group, epoch, 0, lane] = value.real
                out[group, epoch, 1, lane] = value.imag


@helper
def _pair(middle: Array, at_middle: int, last: Array, at_last: int) -> Any:
    return lanes.times_conjugate(
        lanes.load(middle, at_middle, at_middle + WIDTH), lanes.load(last, at_last, at_last + 2 * WIDTH)
    )


@helper
def _stream(
    middle: Array, at_middle: int, last: Array, at_last: int, step: int, factors: Array, n_epochs: int
) -> Any:
    """Return eight sums over epochs; from one to the next, f1 + f2 moves by ``step`` (0 or 1) bins."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = lanes.zeros()
    for epoch in range(n_epochs):
        m, n = at_middle + 2 * WIDTH * epoch, at_last + 4 * WIDTH * epoch
        s0 = lanes.add_scaled(s0, _pair(middle, m, last, n), factors[epoch, 0])
        s1 = lanes.add_scaled(s1, _pair(middle, m, last, n + step), factors[epoch, 1])
        s2 = lanes.add_scaled(s2, _pair(middle, m, last, n + 2 * step), factors[epoch, 2])
        s3 = lanes.add_scaled(s3, _pair(middle, m, last, n + 3 * step), factors[epoch, 3])
        s4 = lanes.add_scaled(s4, _pair(middle, m, last, n + 4 * step), factors[epoch, 4])
        s5 = lanes.add_scaled(s5, _pair(middle, m, last, n + 5 * step), factors[epoch, 5])
        s6 = lanes.add_scaled(s6, _pair(middle, m, last, n + 6 * step), factors[epoch, 6])
        s7 = lanes.add_scaled(s7, _pair(middle, m, last, n + 7 * step), factors[epoch, 7])
    return s0, s1, s2, s3, s4, s5, s6, s7


@helper
def _gather_factors(
    epochs: Array, channels: Array, start: int, n_f1: int, single: bool, factors: Array
) -> None:
    """Copy K to ``(f1, epoch, channel)``, or for a single triplet to ``(1, epoch, f1)``."""
    for epoch in range(len(epochs)):
        for slot in range(len(channels)):
            for offset in range(n_f1):
                value = epochs[epoch, channels[slot], np.uint64(start + offset)]
                if single:
                    factors[0, epoch, offset] = value
                else:
                    factors[offset, epoch, slot] = value


@helper
def _fill_by_symmetry(plane: Array, start1: int, n_fft: int, mirror: bool, fold: bool) -> None:
    for f1 in range(len(plane)):
        for f2 in range(f1 - f1 % WIDTH if mirror else 0):
            plane[f1, f2] = plane[f2, f1]
        if fold:
            twice_middle = n_fft - start1 - f1
            for f2 in range(twice_middle // 2 + 1, n_fft // 2 + 1):
                plane[f1, f2] = plane[f1, twice_middle - f2]


@kernel(
    *("c16[:,:,:,:]", "i8[:,::1]", "i8[::1]", "i8", "i8", "i8", "b1", "b1"),
    *("out f8[:,:,:,::1]", "out f8[:,:,:,::1]", "out c16[:,:,::1]", "out c16[:,:,:,::1]"),
)
def _sum_group(
    block: Array,
    triplets: Array,
    rows: Array,
    start1: int,
    start2: int,
    n_fft: int,
    mirror: bool,
    fold: bool,
    middle: Array,
    last: Array,
    factors: Array,
    out: Array,
) -> None:
    """Sum some triplets that share M and N.

    Two symmetries spare work: ``mirror`` exchanges f1 and f2 where K is M, and ``fold`` exchanges f2 and
    -(f1 + f2) where M is N.
    """
    n_batch, n_triplets, n_first, width = out.shape
    n_bins, capacity, single = block.shape[3], middle.shape[1], len(rows) == 1
    m, n, channels = triplets[rows[0], 1], triplets[rows[0], 2], np.empty(len(rows), np.int64)
    for slot, row in enumerate(rows):
        channels[slot] = triplets[row, 0]
    for batch in range(n_batch):
        for first_epoch in range(0, block.shape[1], capacity):
            epochs, add = block[batch, first_epoch : first_epoch + capacity], first_epoch > 0
            _arrange(epochs[:, m], start2, 0, middle)
            _arrange(epochs[:, n], start1 + start2, n_fft, last)
            for lead in range(0, len(rows), WIDTH):
                for f1 in range(0, n_first, WIDTH):
                    n_f1 = min(WIDTH, n_first - f1)
                    _gather_factors(epochs, channels[lead : lead + WIDTH], start1 + f1, n_f1, single, factors)
                    stop = min(width, (n_fft - start1 - f1) // 2 + 1) if fold else width
                    for f2 in range(f1 if mirror else 0, stop, WIDTH):
                        used = len(epochs) if n_fft or start1 + f1 + start2 + f2 < n_bins else 0
                        if add and used == 0:
                            break
                        at_middle, at_last = 2 * f2 * capacity, 4 * (f1 + f2) * capacity
                        corner = (batch * n_triplets * n_first + f1) * width + f2
                        if single:
                            sums = _stream(middle, at_middle, last, at_last, 1, factors[0], used)
                            for offset in range(n_f1):
                                lanes.store(
                                    out, corner + (rows[0] * n_first + offset) * width, sums[offset], add
                                )
                            continue
                        for offset in range(n_f1):
                            sums = _stream(
                                middle, at_middle, last, at_last + offset, 0, factors[offset], used
                            )
                            for slot in range(min(WIDTH, len(rows) - lead)):
                                lanes.store(
                                    out,
                                    corner + (rows[lead + slot] * n_first + offset) * width,
                                    sums[slot],
                                    add,
                                )
        for row in rows:
            _fill_by_symmetry(out[batch, row], start1, n_fft, mirror, fold)


@kernel("c16[:,:,:,:]", "i8[::1]", "b1")
def modulus_sums(block: Array, channels: Array, cubed: bool) -> Array:
    """Return the sums ``(batch, channel, bin)`` of the squared or cubed moduli of some channels."""
    out = np.zeros((block.shape[0], block.shape[2], block.shape[3]))
    for batch in range(block.shape[0]):
        for channel in channels:
            for epoch in range(block.shape[1]):
                for index in range(block.shape[3]):
                    value = block[batch, epoch, channel, index]
                    power = value.real * value.real + value.imag * value.imag
                    out[batch, channel, index] += power * np.sqrt(power) if cubed else power
    return out


@kernel("c16[:,:,:,:]")
def live_channels(block: Array) -> Array:
    """Return 1 for each ``(batch, channel)`` that is not zero throughout, else 0."""
    out = np.zeros((block.shape[0], block.shape[2]))
    for batch in range(block.shape[0]):
        for channel in range(block.shape[2]):
            for epoch in range(block.shape[1]):
                for index in range(block.shape[3]):
                    if block[batch, epoch, channel, index] != 0:
                        out[batch, channel] = 1
                        break
                if out[batch, channel]:
                    break
    return out
