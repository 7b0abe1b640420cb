"""Refusal of arrays that cannot fit in memory."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .host import memory_limit

CHUNK_REMEDY = "Ask for less (fewer channels, pairs or frequencies), or .chunk() the input to work lazily."


class TooLargeError(MemoryError, ValueError):
    """A result would not fit in the memory that this process may use."""


def require_memory(shape: Sequence[int], dtype: DTypeLike, remedy: str = CHUNK_REMEDY) -> None:
    """Refuse an array of this shape if it would take most of the memory."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if size > 0.8 * memory_limit():
        raise TooLargeError(
            f"An array of shape {tuple(map(int, shape))} would take {size / 1e9:,.1f} GB, and this "
            f"process may use {memory_limit() / 1e9:,.1f} GB of memory. {remedy}"
        )
