"""Sums over epochs of K(f1) M(f2) N*(f1 + f2): the kernel of bispectra, PAC and delays.

Eight values of f2 lie side by side in a register, and eight sums stay in registers while the epochs
stream past: eight values of f1 for a single triplet, or eight channels K that share M and N.

A complex product takes three multiplications, by Gauss's rule. K and M are stored as the three forms
``a``, ``-(a + b)`` and ``b - a`` of ``a + ib``. Those times ``c + d``, ``d`` and ``c`` give three terms, of which the
first two add up to the real part of its product with ``c + id``, and the first and the last to the imaginary part.
"""

import math
from typing import Any

import numpy as np

from ...core.jit import helper, kernel
from ...core.types import Array
from .lanes import WIDTH, add, in_order, load, split, spread, store, store_complex, times, times_plus

#: So many epochs of one register's frequencies fit the first-level cache.
_EPOCHS = 100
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
    n_epochs = -(-block.shape[1] // -(-block.shape[1] // _EPOCHS))  # In parts of even size.
    n_first, n_second = padded_size(len(first)) // WIDTH, padded_size(len(second)) // WIDTH
    factors = _aligned((max(n_first, WIDTH), n_epochs, 3, WIDTH), float)
    middle = _aligned((n_second, n_epochs, 3, WIDTH), float)
    last = _aligned((n_first + n_second - 1, n_epochs, 2, 2 * WIDTH), float)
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
            _sum_group(block, triplets, *arguments, middle if mirror else factors, middle, last, out)
    return out[..., : len(second)]


def with_padding(planes: Array) -> Array:
    """Return planes as a contiguous array, with any padding that already lies between their rows."""
    if planes.strides[-1] == planes.itemsize and not planes.flags.c_contiguous:
        shape = (*planes.shape[:-1], max(planes.strides[-2] // planes.itemsize, planes.shape[-1]))
        if (wide := np.lib.stride_tricks.as_strided(planes, shape, planes.strides)).flags.c_contiguous:
            return wide
    return np.ascontiguousarray(planes)


def _aligned(shape: tuple[int, ...], dtype: type) -> Array:
    """Return an empty array that starts on a cache line, so that no register load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@helper
def _copy_bins(row: Array, start: int, size: int, n_fft: int, parts: Array) -> None:
    """Copy some bins to their real and imaginary ``parts``; beyond the last are negative frequencies, then zeros."""
    inside = max(min(size, len(row) - start), 0)
    for at in range(np.uint64(inside)):
        value = row[np.uint64(start) + at]
        parts[0, at], parts[1, at] = value.real, value.imag
    for at in range(inside, size):
        value = row[np.uint64(n_fft - start - at)] if start + at <= n_fft else 0j
        parts[0, np.uint64(at)], parts[1, np.uint64(at)] = value.real, -value.imag


@helper
def _store_forms(out: Array, at: int, real: Any, imag: Any) -> None:
    negative = times(real, spread(-1.0))
    store(out, at, real)
    store(out, at + WIDTH, times_plus(imag, spread(-1.0), negative))
    store(out, at + 2 * WIDTH, add(imag, negative))


@helper
def _arrange_forms(epochs: Array, start: int, n_groups: int, parts: Array, out: Array) -> None:
    """Copy ``(epoch, bin)`` to ``(group of bins, epoch, form, lane)``."""
    for epoch in range(len(epochs)):
        _copy_bins(epochs[epoch], start, n_groups * WIDTH, 0, parts)
        for group in range(n_groups):
            real, imag = load(parts, group * WIDTH), load(parts, parts.shape[1] + group * WIDTH)
            _store_forms(out, 3 * WIDTH * (group * out.shape[1] + epoch), real, imag)


@helper
def _arrange_conjugates(epochs: Array, start: int, n_fft: int, parts: Array, out: Array) -> None:
    """Copy ``(epoch, bin)`` to ``(group of bins, epoch, real or imaginary, lane)``, each group with the next."""
    n_groups = len(out) if n_fft else min(len(out), (epochs.shape[1] - start - 1) // WIDTH + 1)
    for epoch in range(len(epochs)):
        _copy_bins(epochs[epoch], start, (n_groups + 1) * WIDTH, n_fft, parts)
        for group in range(n_groups):
            for half in range(2):
                at, to = (group + half) * WIDTH, WIDTH * (4 * (group * out.shape[1] + epoch) + half)
                store(out, to, load(parts, at))
                store(out, to + 2 * WIDTH, times(load(parts, parts.shape[1] + at), spread(-1.0)))


@helper
def _gather_forms(epochs: Array, channels: Array, start: int, n_f1: int, out: Array) -> None:
    """Copy ``(epoch, channel, bin)`` to ``(bin, epoch, form, channel)``, for eight channels."""
    a, b, c, d, e, f, g, h = channels
    for epoch in range(len(epochs)):
        for offset in range(n_f1):
            k = epochs[epoch, :, start + offset]
            real, imag = split((k[a], k[b], k[c], k[d], k[e], k[f], k[g], k[h]))
            _store_forms(out, 3 * WIDTH * (offset * out.shape[1] + epoch), real, imag)


@helper
def _product(forms: Any, last: Array, at: int) -> Any:
    """Return M N* as what the three forms of K multiply."""
    in_order()
    real, imag = load(last, at), load(last, at + 2 * WIDTH)
    common = times(forms[0], add(real, imag))
    real, imag = times_plus(forms[1], imag, common), times_plus(forms[2], real, common)
    return add(real, imag), imag, real


@helper
def _plus(terms: Any, factors: Array, lane: int, product: Any) -> Any:
    return (
        times_plus(spread(factors[0, lane]), product[0], terms[0]),
        times_plus(spread(factors[1, lane]), product[1], terms[1]),
        times_plus(spread(factors[2, lane]), product[2], terms[2]),
    )


@helper
def _parts(terms: Any) -> Any:
    return add(terms[0], terms[1]), add(terms[0], terms[2])


@helper
def _stream(
    factors: Array, middle: Array, at_middle: int, last: Array, at_last: int, single: bool, n_epochs: int
) -> Any:
    """Return eight complex sums over epochs. For a single triplet, f1 + f2 moves by a bin from one to the next."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = (spread(0.0), spread(0.0), spread(0.0))
    for epoch in range(n_epochs):
        k, at, n = factors[epoch], at_middle + 3 * WIDTH * epoch, at_last + 4 * WIDTH * epoch
        m = load(middle, at), load(middle, at + WIDTH), load(middle, at + 2 * WIDTH)
        shared = _product(m, last, n)
        s0 = _plus(s0, k, 0, shared)
        s1 = _plus(s1, k, 1, _product(m, last, n + 1) if single else shared)
        s2 = _plus(s2, k, 2, _product(m, last, n + 2) if single else shared)
        s3 = _plus(s3, k, 3, _product(m, last, n + 3) if single else shared)
        s4 = _plus(s4, k, 4, _product(m, last, n + 4) if single else shared)
        s5 = _plus(s5, k, 5, _product(m, last, n + 5) if single else shared)
        s6 = _plus(s6, k, 6, _product(m, last, n + 6) if single else shared)
        s7 = _plus(s7, k, 7, _product(m, last, n + 7) if single else shared)
    return _parts(s0), _parts(s1), _parts(s2), _parts(s3), _parts(s4), _parts(s5), _parts(s6), _parts(s7)


@helper
def _fill_by_symmetry(plane: Array, rows: range, start1: int, n_fft: int, mirror: bool, fold: bool) -> None:
    for f1 in rows:
        row = plane[f1]
        for f2 in range(f1 - f1 % WIDTH if mirror else 0):
            row[f2] = plane[f2, f1]
        if fold:
            twice_middle = n_fft - start1 - f1
            for f2 in range(twice_middle // 2 + 1, n_fft // 2 + 1):
                row[np.uint64(f2)] = row[np.uint64(twice_middle - f2)]


@kernel(
    *("c16[:,:,:,:]", "i8[:,::1]", "i8[::1]", "i8", "i8", "i8", "b1", "b1"),
    *("out f8[:,:,:,::1]", "out f8[:,:,:,::1]", "out f8[:,:,:,::1]", "out c16[:,:,:,::1]"),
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
    factors: Array,
    middle: Array,
    last: Array,
    out: Array,
) -> None:
    """Sum some triplets that share M and N.

    Two symmetries spare work: ``mirror`` exchanges f1 and f2 where K is M, and ``fold`` exchanges f2 and
    -(f1 + f2) where M is N.
    """
    n_batch, n_triplets, n_first, width = out.shape
    n_bins, capacity, single = block.shape[3], middle.shape[1], len(rows) == 1
    m, n, channels = triplets[rows[0], 1], triplets[rows[0], 2], np.zeros(len(rows) + WIDTH, np.uint64)
    parts = np.empty((2, (len(last) + 1) * WIDTH))
    for slot, row in enumerate(rows):
        channels[slot] = triplets[row, 0]
    for batch in range(n_batch):
        for first_epoch in range(0, block.shape[1], capacity):
            epochs, adds = block[batch, first_epoch : first_epoch + capacity], first_epoch > 0
            _arrange_forms(epochs[:, m], start2, len(middle), parts, middle)
            _arrange_conjugates(epochs[:, n], start1 + start2, n_fft, parts, last)
            if single and not mirror:
                _arrange_forms(epochs[:, channels[0]], start1, -(-n_first // WIDTH), parts, factors)
            for lead in range(0, len(rows), WIDTH):
                for f1 in range(0, n_first, WIDTH):
                    n_f1 = min(WIDTH, n_first - f1)
                    if not single:
                        _gather_forms(epochs, channels[lead : lead + WIDTH], start1 + f1, n_f1, factors)
                    stop = min(width, (n_fft - start1 - f1) // 2 + 1) if fold else width
                    # With f2 innermost, each row of the result is written in order.
                    for offset in range(1 if single else n_f1):
                        for f2 in range(f1 if mirror else 0, stop, WIDTH):
                            used = len(epochs) if n_fft or start1 + f1 + start2 + f2 < n_bins else 0
                            if adds and used == 0:
                                break
                            at_middle, at_last = 3 * f2 * capacity, 4 * (f1 + f2) * capacity + offset
                            corner = (batch * n_triplets * n_first + f1 + offset) * width + f2
                            if single:
                                sums = _stream(
                                    factors[f1 // WIDTH], middle, at_middle, last, at_last, True, used
                                )
                            else:
                                sums = _stream(factors[offset], middle, at_middle, last, at_last, False, used)
                            for slot in range(n_f1 if single else min(WIDTH, len(rows) - lead)):
                                row = rows[0] * n_first + slot if single else rows[lead + slot] * n_first
                                store_complex(out, corner + row * width, sums[slot][0], sums[slot][1], adds)
                    if first_epoch + capacity >= block.shape[1]:  # While these rows are still in the cache.
                        for row in rows[lead : lead + WIDTH]:
                            _fill_by_symmetry(
                                out[batch, row], range(f1, f1 + n_f1), start1, n_fft, mirror, fold
                            )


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
