"""Exact simulation of sums of terms, and of counts that they drive."""

import math
from typing import Any

import numpy as np

from ...core.engine.jit import helper, kernel
from ...core.seeds import SPLIT_MIX_STEP, split_mix
from ...core.types import Array

_LAYERS = 256
_TAIL = 3.6541528853610088


def _ziggurat() -> Array:
    """Return the right edges of the layers of equal area under the normal density, and their heights."""
    top = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * top + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / top, _TAIL]
    for _ in range(_LAYERS - 2):
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    right = np.array([*edges, 0.0])
    return np.stack([right, np.exp(-(right**2) / 2)])


_TABLE = _ziggurat()
_U64 = np.uint64
_split_mix = helper(split_mix)


@helper
def _bits(state: Any) -> Any:
    """Return the next state and output of SplitMix64."""
    state += SPLIT_MIX_STEP
    return state, _split_mix(state)


@helper
def _uniform(state: Any) -> Any:
    state, bits = _bits(state)
    return state, (np.int64(bits >> _U64(11)) + 0.5) * 2.0**-53


@helper
def _normal(state: Any) -> Any:
    """Draw by Marsaglia and Tsang's ziggurat. Inlined in the recursion, it is several times NumPy's speed."""
    while True:
        state, bits = _bits(state)
        layer = bits & _U64(_LAYERS - 1)
        value = (np.int64(bits) >> 11) * 2.0**-52 * _TABLE[0, layer]
        if abs(value) < _TABLE[0, layer + _U64(1)]:
            return state, value
        state, share = _uniform(state)
        if layer > 0:
            low, high = _TABLE[1, layer], _TABLE[1, layer + _U64(1)]
            if low + share * (high - low) < math.exp(-value * value / 2):
                return state, value
            continue
        while True:
            beyond = -math.log(share) / _TAIL
            state, share = _uniform(state)
            if -2 * math.log(share) > beyond * beyond:
                return state, math.copysign(_TAIL + beyond, value)
            state, share = _uniform(state)


@helper
def _first_state(seed: Any, epoch: int) -> Any:
    return _bits(seed ^ _bits(_U64(epoch))[1])[1]


@kernel("f8[:,:]", "f8[:,:]", "f8[:,:]", "u8[:]", "i8", "out f8[:,:,::1]")
def fill_epochs(
    shares: Array, decays: Array, turns: Array, seeds: Array, first_epoch: int, out: Array
) -> None:
    """Simulate ``(simulation, epoch, time)``. An epoch depends only on its simulation's seed and its number."""
    for simulation in range(len(out)):
        for epoch in range(out.shape[1]):
            row, state = out[simulation, epoch], _first_state(seeds[simulation], first_epoch + epoch)
            for term in range(len(shares)):
                size, decay = math.sqrt(shares[term, simulation]), decays[term, simulation]
                keep, fresh = math.exp(-decay), size * math.sqrt(-math.expm1(-2 * decay))
                rotation = keep * np.exp(1j * turns[term, simulation])
                if turns[term, simulation] == 0:
                    state, value = _normal(state)
                    value *= size
                    for time in range(len(row)):
                        state, kick = _normal(state)
                        value = keep * value + fresh * kick
                        row[time] = row[time] + value if term else value
                elif decay == 0:
                    state, phase = _uniform(state)
                    wave = math.sqrt(2) * size * np.exp(2j * math.pi * phase)
                    for time in range(len(row)):
                        row[time] += wave.imag
                        wave *= rotation
                else:
                    wave = 0j
                    for time in range(len(row)):
                        state, real = _normal(state)
                        state, imaginary = _normal(state)
                        wave = rotation * wave + (fresh if time else size) * complex(real, imaginary)
                        row[time] += wave.real


@helper
def _poisson(state: Any, mean: float) -> Any:
    if mean > 60:  # A normal number, corrected for the skew, errs by less than 1e-3 in any probability.
        state, value = _normal(state)
        return state, float(max(0, math.floor(mean + math.sqrt(mean) * value + (value * value + 2) / 6)))
    state, left = _uniform(state)
    if left < 1 - mean:  # Most bins of a spike train are empty, and need no exponential.
        return state, 0.0
    count, chance = 0.0, math.exp(-mean)
    while left > chance > 0:
        left -= chance
        count += 1
        chance *= mean / count
    return state, count


@helper
def _gamma(state: Any, shape: float) -> Any:
    """Draw by Marsaglia and Tsang's squeeze."""
    factor = 1.0
    if shape < 1:
        state, share = _uniform(state)
        factor, shape = math.exp(math.log(share) / shape), shape + 1
    centre = shape - 1 / 3
    while True:
        state, value = _normal(state)
        state, share = _uniform(state)
        cube = (1 + value / math.sqrt(9 * centre)) ** 3
        if cube > 0 and (
            share < 1 - 0.0331 * value**4
            or math.log(share) < value * value / 2 + centre * (1 - cube + math.log(cube))
        ):
            return state, factor * centre * cube


@kernel("b1", "b1", "f8[:]", "f8[:]", "f8[:]", "u8[:]", "i8", "out f8[:,:,::1]")
def draw_counts(
    poisson: bool,
    gamma: bool,
    offsets: Array,
    scales: Array,
    dispersions: Array,
    seeds: Array,
    first_epoch: int,
    latent: Array,
) -> None:
    """Replace ``(simulation, epoch, time)`` by counts at the rate ``max(0, offset + scale * latent)``."""
    for simulation in range(len(latent)):
        dispersion = dispersions[simulation]
        for epoch in range(latent.shape[1]):
            row, state = latent[simulation, epoch], _first_state(~seeds[simulation], first_epoch + epoch)
            for time in range(len(row)):
                rate = offsets[simulation] + scales[simulation] * row[time]
                if not rate > 0:
                    row[time] = 0
                elif poisson:
                    state, row[time] = _poisson(state, rate)
                elif gamma:
                    state, value = _gamma(state, rate / dispersion)
                    row[time] = dispersion * value
                else:
                    state, value = _normal(state)
                    row[time] = rate + math.sqrt(dispersion * rate) * value
