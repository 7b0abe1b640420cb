"""BLAS on one thread while tasks run, and afterwards as the program had it."""

import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from .deferred import scipy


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
                self._for_the_last, self._per_thread = {}, set()
            _set_threads(own)


serial_blas = _SerialBlas()
