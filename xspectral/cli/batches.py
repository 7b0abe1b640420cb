"""What ``xspectral run`` prints, and how it stops."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import psutil

from ..batch.clusters import connected
from ..batch.runner import Batch
from ..core.text import printable
from ..io.atomic import abandon_writes
from ..io.netcdf.files import LIBRARY_LOCK
from .terminal import table


def _stop_at_once(*_: object) -> NoReturn:
    """End the process and its workers without waiting for tasks, and leave no unfinished file."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    LIBRARY_LOCK.acquire(timeout=30)  # A thread that is opening its file would make it anew.
    abandon_writes()
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os.write(2, b"\ninterrupted; finished outputs are kept, and a rerun does the rest\n")
    os._exit(130)


def _short(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def work_aloud(
    batch: Batch, workers: int | None, scheduler: str | None, memory_limit: str | None, at_once: int | None
) -> None:
    """Do the jobs, with a line for each as it ends."""
    if batch.jobs[0].figure:
        import matplotlib

        matplotlib.use("Agg")
    earlier = {number: signal.signal(number, _stop_at_once) for number in (signal.SIGINT, signal.SIGTERM)}
    place = (workers, scheduler, memory_limit) if batch.to_do else (None, None, None)
    try:
        with connected(*place) as client:
            for count, number in enumerate(batch.work(client, at_once), start=1):
                ended = f"{_short(batch.jobs[number].source)}: {batch.outcomes[number].status}"
                print(printable(f"[{count}/{len(batch.to_do)}] {ended}"), file=sys.stderr, flush=True)
    finally:
        for kind, handler in earlier.items():
            signal.signal(kind, handler)


def report(batch: Batch) -> int:
    """Print how each recording went, and return the exit code."""
    rows = [
        (_short(job.source), status, f"{seconds:.1f}" if seconds else "", error or _short(job.output))
        for job, (status, error, seconds) in zip(batch.jobs, batch.outcomes, strict=True)
    ]
    statuses = [outcome.status for outcome in batch.outcomes]
    print(table([("input", "status", "seconds", "output or error"), *rows]))
    print(", ".join(f"{statuses.count(status)} {status}" for status in sorted(set(statuses))))
    return int("failed" in statuses)
