"""Where a batch runs: local threads, local processes or an existing cluster."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask

from ..core.checks import import_extra
from ..core.engine.threads import thread_count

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


def client_of(client: Any) -> Any:
    """Return the client that was given, or else the one that dask is set to, if any."""
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}. Pass Client(cluster).")
    found = getattr(dask.base.get_scheduler(scheduler=client), "__self__", None)
    return found if hasattr(found, "nthreads") else None


@contextmanager
def computing_on(client: Any) -> Iterator[Callable[[], int]]:
    """Make dask compute on a client, or else where it is set to, and yield how to count the threads there.

    A cluster's workers come and go, so they are counted anew each time. Other threads must run in a copy
    of this one's context.
    """
    if (client := client_of(client)) is not None:
        with client.as_current():  # In dask's settings it would be pickled for each new worker, and fail.
            yield lambda: sum(client.nthreads().values())
    elif dask.base.get_scheduler() is not None:
        yield thread_count
    else:
        # One pool for all recordings; each would otherwise start threads of its own for every core.
        with ThreadPoolExecutor(thread_count()) as pool, dask.config.set(pool=pool, scheduler="threads"):
            yield thread_count
