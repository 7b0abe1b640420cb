"""Threads for in-memory work, with BLAS held to one thread and a progress bar."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import dask
import numpy as np
from tqdm import tqdm

from .blas import serial_blas
from .host import core_count

Job = TypeVar("Job")
Result = TypeVar("Result")

_this_thread = threading.local()


def thread_count() -> int:
    """Return the threads to use: dask's ``num_workers`` setting, or else every available core."""
    if getattr(_this_thread, "in_task", False):
        return 1
    if configured := dask.config.get("num_workers", None):
        return int(configured)
    return core_count()


def run_task(function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Result:
    """Call a kernel as one task among many: on one thread, with 0/0 a silent NaN."""
    outer = getattr(_this_thread, "in_task", False)
    _this_thread.in_task = True
    try:
        with serial_blas, np.errstate(all="ignore"):
            return function(*args, **kwargs)
    finally:
        _this_thread.in_task = outer


@contextmanager
def progress(total: int, label: str, delay: float = 2.0) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each step; long work shows a bar if someone is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or total < 2 or getattr(_this_thread, "in_task", False):
        yield lambda: None
        return
    with tqdm(total=total, desc=label, delay=delay, leave=False) as bar:
        yield bar.update


def run_jobs(function: Callable[[Job], Result], jobs: Sequence[Job], label: str = "") -> list[Result]:
    """Return ``function(job)`` for each job, in order, using all cores."""
    threads = min(thread_count(), len(jobs))
    results = []
    with progress(len(jobs), label) as advance, serial_blas, ExitStack() as cleanup:
        mapper: Callable[..., Iterator[Result]] = map
        if threads > 1:
            pool = ThreadPoolExecutor(threads)
            cleanup.callback(pool.shutdown, cancel_futures=True)
            mapper = pool.map
        for result in mapper(lambda job: run_task(function, job), jobs):
            results.append(result)
            advance()
    return results
