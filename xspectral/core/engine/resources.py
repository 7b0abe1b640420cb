"""The memory and the cores that this process may use: the machine's, less a container's or a job's limits."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import DTypeLike

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield this process's cgroup and all that enclose it, since the limit of each applies."""
    lines = ["0::/", f"0:{controller}:/"]  # A container shows its own cgroup as the root.
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """Return the positive numbers in some files; none if one is absent or says that there is no limit."""
    try:
        numbers = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if min(numbers, default=0) > 0 else []


@cache
def memory_limit() -> int:
    """Return the bytes that this process can use."""
    limits = [int(psutil.virtual_memory().total)]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    with suppress(ImportError, AttributeError):
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_RSS) if limit > 0]
    return min(limits)


@cache
def _cpu_quota() -> float:
    quotas = [math.inf]
    for folder in _cgroup_folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(share := _numbers(*(folder / name for name in names))) == 2:
                quotas.append(math.ceil(share[0] / share[1]))
    return min(quotas)


def core_count() -> int:
    """Return the cores that this process can keep busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, _cpu_quota()))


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
