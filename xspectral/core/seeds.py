"""Random numbers that depend on a seed and a position, never on chunks or workers."""

import secrets
from typing import Any

import numpy as np

from .checks import count
from .types import Array

#: What SplitMix64 adds to its state for each number.
SPLIT_MIX_STEP = np.uint64(0x9E3779B97F4A7C15)


def resolve_seed(seed: int | np.random.Generator | None) -> int:
    """Return ``seed``, or a fresh one, so that a lazy result is the same each time it is computed."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return secrets.randbits(63) if seed is None else count("seed", seed, minimum=0)


def generator(seed: int, *position: int) -> np.random.Generator:
    """Return the independent stream of ``seed`` at ``position``."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(map(int, position)))
    return np.random.Generator(np.random.SFC64(sequence))


def split_mix(state: Any) -> Any:
    """Return the output of SplitMix64 for unsigned states. Kernels compile it too."""
    value = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


def uniform_at(seed: int, counters: Array) -> Array:
    """Return the entries ``counters`` of the seed's sequence of uniform numbers."""
    first = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return (split_mix(first + counters.astype(np.uint64) * SPLIT_MIX_STEP) >> np.uint64(11)) * 2.0**-53
