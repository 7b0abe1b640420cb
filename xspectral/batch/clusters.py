"""Where a batch runs: local threads, local processes or an existing cluster."""

import logging
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from contextvars import copy_context
from typing import Any

import dask

from ..core.checks import import_extra
from ..core.engine.clients import client_of
from ..core.engine.threads import thread_count
from ..core.warning import TOPIC, collected

_LOOPBACK = "127.0.0.1"


def local_cluster(n_workers: int, memory_limit: str | None = None) -> Any:
    """Start worker processes of one thread each, which listen on loopback only."""
    distributed = import_extra("distributed", "cluster", "Running on worker processes")
    return distributed.LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        memory_limit=memory_limit or "auto",
        host=_LOOPBACK,
        # Without these, the scheduler's and the workers' status pages would listen on every interface.
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        worker_dashboard_address=f"{_LOOPBACK}:0",
        preload=["xspectral.batch.workers"],
        silence_logs=logging.ERROR,
    )


@contextmanager
def connected(workers: int | None, scheduler: str | None, memory_limit: str | None) -> Iterator[Any]:
    """Yield a client of new local workers or of a running scheduler; None if neither is asked for."""
    if workers is not None:
        with local_cluster(workers, memory_limit) as cluster, cluster.get_client() as client:
            yield client
    elif scheduler is not None:
        distributed = import_extra("distributed", "cluster", "--scheduler")
        try:
            client = distributed.Client(scheduler, timeout=15)
        except OSError as error:
            raise OSError(
                f"No dask scheduler answers at {scheduler}. Check the address, and that it runs."
            ) from error
        with client:
            yield client
    else:
        yield None


class _Pool(ThreadPoolExecutor):
    """Runs each task in the context of the thread that asks for it, which says where its warnings go."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return super().submit(copy_context().run, function, *args, **kwargs)


@contextmanager
def computing_on(client: Any) -> Iterator[Callable[[], int]]:
    """Make dask compute on a client's cluster, or else where it is set to, and yield how to count the threads there.

    A cluster's workers come and go, so they are counted anew each time. Other threads must run in a copy
    of this one's context.
    """
    if (client := client_of(client)) is not None:
        # Closing a client of our own ends our tasks, and none of the user's.
        own = type(client)(client.scheduler.address, security=client.security, set_as_default=False)
        with (
            closing(own),
            own.as_current(),
        ):  # In dask's settings it would be pickled for each new worker, and fail.
            yield lambda: sum(own.nthreads().values())
    elif dask.base.get_scheduler() is not None:
        yield thread_count
    else:
        # One pool for all recordings; each would otherwise start threads of its own for every core.
        with _Pool(thread_count()) as pool, dask.config.set(pool=pool, scheduler="threads"):
            yield thread_count


@contextmanager
def hearing_warnings() -> Iterator[Callable[[], list[str]]]:
    """Collect the warnings of this thread and of the tasks that it starts. Yield a function that gives them so far."""
    client, topic = client_of(), f"xspectral-{uuid.uuid4().hex}"
    with collected() as own, dask.annotate(**{TOPIC: topic}) if client else nullcontext():

        def heard() -> list[str]:
            sent = [message for _, message in client.get_events(topic)] if client else []
            return list(dict.fromkeys([*own, *sent]))

        yield heard


class Watch:
    """Counts the threads of a cluster, and notices when it is lost."""

    def __init__(self, n_threads: Callable[[], int], patience: float) -> None:
        self._n_threads, self._patience = n_threads, patience
        self._last_seen: float | None = None
        self.loss = ""

    def count(self) -> int:
        """Return the threads. Workers may be long in coming, but not in coming back."""
        try:
            count = 0 if self.loss else self._n_threads()
        except Exception:  # Each way of losing the connection has an error of its own.
            self.loss = (
                "The dask scheduler has closed, or cannot be reached. Start it again, and rerun the recipe."
            )
            return 0
        if count:
            self._last_seen = time.monotonic()
        elif self._last_seen is not None and time.monotonic() - self._last_seen > self._patience:
            self.loss = self.loss or (
                f"All workers are gone, and none came back within {self._patience:g} s. Start new ones and rerun the "
                "recipe, or raise --wait (wait=)."
            )
        return count
