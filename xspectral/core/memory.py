"""Refusal of arrays that cannot fit in memory."""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import DTypeLike

CHUNK_REMEDY = "Ask for less (fewer channels, pairs or frequencies), or .chunk() the input to work lazily."


class TooLargeError(MemoryError, ValueError):
    """A result would not fit in this machine's memory."""


@cache
def memory_limit() -> int:
    """Return the bytes that this process can use: the machine's, or its container's."""
    limit = int(psutil.virtual_memory().total)
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(shape: Sequence[int], dtype: DTypeLike, remedy: str = CHUNK_REMEDY) -> None:
    """Refuse an array of this shape if it would take most of the memory."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if size > 0.8 * memory_limit():
        raise TooLargeError(
            f"An array of shape {tuple(map(int, shape))} would take {size / 1e9:,.1f} GB, and this "
            f"machine has {memory_limit() / 1e9:,.1f} GB of memory. {remedy}"
        )
