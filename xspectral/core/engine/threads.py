"""Threads for in-memory work, with a progress bar. BLAS has one thread meanwhile, and its own number afterwards."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import dask
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from ..deferred import scipy
from .resources import core_count


@cache
def _pools() -> Any:
    scipy.linalg  # noqa: B018  It brings a BLAS of its own, which must be loaded to be found.
    return ThreadpoolController().select(user_api="blas")


def _set_threads(counts: dict[Any, int]) -> None:
    if not counts:
        return
    for library, count in counts.items():
        library.set_num_threads(count)
    # From 3.8, threadpoolctl ignores all other threads until the one that set a count leaves a limit.
    with _pools().limit(limits=None):
        pass


class _SerialBlas:
    """Some libraries have one count for the process, which the last thread out restores; others one per thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._thread = threading.local()
        self._n_inside = 0
        self._per_thread: set[Any] = set()
        self._for_the_last: dict[Any, int] = {}

    def __enter__(self) -> None:
        if getattr(self._thread, "depth", 0):
            self._thread.depth += 1
            return
        with self._lock:
            counts = {library: library.num_threads for library in _pools().lib_controllers}
            self._thread.before = {library: count for library, count in counts.items() if (count or 1) > 1}
            if self._n_inside:  # The limit that another thread set did not reach this one.
                self._per_thread.update(self._thread.before)
            _set_threads(dict.fromkeys(self._thread.before, 1))
            self._n_inside += 1
            self._thread.depth = 1

    def __exit__(self, *_: object) -> None:
        self._thread.depth -= 1
        if self._thread.depth:
            return
        with self._lock:
            self._n_inside -= 1
            own: dict[Any, int] = {}
            for library, count in self._thread.before.items():
                (own if library in self._per_thread else self._for_the_last)[library] = count
            if self._n_inside == 0:
                own = self._for_the_last | own
                self._for_the_last = {}
                self._per_thread = set()
            _set_threads(own)


serial_blas = _SerialBlas()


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
        context = copy_context()  # It says where warnings go.
        for result in mapper(lambda job: context.copy().run(run_task, function, job), jobs):
            results.append(result)
            advance()
    return results
