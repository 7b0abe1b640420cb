"""The generative models: exact simulation, and their autocovariance."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.jit import helper, kernel
from ...core.seeds import SPLIT_MIX_STEP, split_mix
from ...core.types import Array

PARAMETERS = {"ou": ("tau",), "ou_osc": ("tau", "freq", "weight"), "ou2": ("tau", "tau2", "weight")}
UNITS = {"tau": "s", "tau2": "s", "freq": "Hz", "weight": "1"}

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


class Terms(NamedTuple):
    """What each simulation adds up: two decays ``(simulation, 2)`` and a sine. Rates are per sample."""

    decay_rates: Array
    decay_sizes: Array
    sine_turns: Array
    sine_sizes: Array


@kernel("f8[:,:]", "f8[:,:]", "f8[:]", "f8[:]", "u8[:]", "i8", "out f8[:,:,::1]")
def fill_epochs(
    decay_rates: Array,
    decay_sizes: Array,
    sine_turns: Array,
    sine_sizes: Array,
    seeds: Array,
    first_epoch: int,
    out: Array,
) -> None:
    """Simulate ``(simulation, epoch, time)``. An epoch depends only on its simulation's seed and its number."""
    for simulation in range(len(out)):
        for epoch in range(out.shape[1]):
            row = out[simulation, epoch]
            state = _bits(seeds[simulation] ^ _bits(_U64(first_epoch + epoch))[1])[1]
            for part in range(2):
                decay, size = decay_rates[simulation, part], decay_sizes[simulation, part]
                if part and size == 0:
                    break
                keep, fresh = math.exp(-decay), size * math.sqrt(-math.expm1(-2 * decay))
                state, value = _normal(state)
                value *= size
                for time in range(len(row)):
                    state, kick = _normal(state)
                    value = keep * value + fresh * kick
                    row[time] = row[time] + value if part else value
            turn, size = sine_turns[simulation], sine_sizes[simulation]
            if size > 0:
                phase = 2 * math.pi * _uniform(state)[1]
                rotation, wave = np.exp(1j * turn), size * np.exp(1j * phase)
                for time in range(len(row)):
                    row[time] += wave.imag
                    wave *= rotation


def by_name(model: str, parameters: Any) -> dict[str, Any]:
    """Return the entries of the last axis under the names of the model's parameters."""
    return {name: parameters[..., slot] for slot, name in enumerate(PARAMETERS[model])}


def terms_of(model: str, parameters: Array, rate: float) -> Terms:
    """Return what `fill_epochs` takes, for rows of parameters."""
    named, size = by_name(model, parameters), len(parameters)
    terms, weight = Terms(*np.zeros((2, size, 2)), *np.zeros((2, size))), named.get("weight", 1.0)
    terms.decay_rates[:, 0], terms.decay_sizes[:, 0] = 1 / (named["tau"] * rate), np.sqrt(weight)
    if "tau2" in named:
        terms.decay_rates[:, 1], terms.decay_sizes[:, 1] = 1 / (named["tau2"] * rate), np.sqrt(1 - weight)
    if "freq" in named:
        terms.sine_turns[:], terms.sine_sizes[:] = 2 * np.pi * named["freq"] / rate, np.sqrt(2 * (1 - weight))
    return terms


def is_possible(model: str, parameters: Array, rate: float) -> Array:
    """Return which rows of parameters the model allows."""
    named = by_name(model, parameters)
    allowed = np.isfinite(parameters).all(axis=1) & (named["tau"] > 0)
    if model == "ou":
        return allowed
    in_range = (
        named["tau2"] > named["tau"] if model == "ou2" else (named["freq"] > 0) & (named["freq"] < rate / 2)
    )
    return allowed & in_range & (named["weight"] >= 0) & (named["weight"] <= 1)


def autocovariance(xp: Any, model: str, parameters: Any, lags: Any) -> Any:
    """Return the model's autocovariance at ``lags`` in seconds; ``xp`` is NumPy or its JAX twin."""
    named = by_name(model, xp.asarray(parameters))
    decay = xp.exp(-lags / named["tau"])
    if model == "ou":
        return decay
    other = xp.exp(-lags / named["tau2"]) if model == "ou2" else xp.cos(2 * np.pi * named["freq"] * lags)
    return named["weight"] * decay + (1 - named["weight"]) * other
