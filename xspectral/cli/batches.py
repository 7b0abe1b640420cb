"""What ``xspectral run`` prints, and how it stops."""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import psutil

from ..batch.clusters import connected
from ..batch.runner import Batch
from ..core.text import printable
from ..io.atomic import abandon_writes
from ..io.locks import abandon_claims
from ..io.netcdf.files import LIBRARY_LOCK
from .terminal import table


def _stop_at_once(*_: object) -> NoReturn:
    """End the process and its workers without waiting for tasks, and leave no unfinished file."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    LIBRARY_LOCK.acquire(timeout=30)  # A thread that is opening its file would make it anew.
    abandon_writes()
    abandon_claims()
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os.write(2, b"\ninterrupted; finished outputs are kept, and a rerun does the rest\n")
    os._exit(130)


def _short(path: Path | str) -> str:
    return os.path.relpath(path) if Path(path).is_relative_to(Path.cwd()) else str(path)


def work_aloud(
    batch: Batch,
    workers: int | None,
    scheduler: str | None,
    memory_limit: str | None,
    at_once: int | None,
    wait: float,
) -> None:
    """Do the jobs, with a line for each as it ends."""
    if any(job.files.figure for job in (*batch.jobs, batch.study) if job):
        import matplotlib

        matplotlib.use("Agg")
    earlier = {number: signal.signal(number, _stop_at_once) for number in (signal.SIGINT, signal.SIGTERM)}
    place = (
        (workers, scheduler, memory_limit)
        if batch.to_do or (batch.study and batch.study_outcome.status == "to do")
        else (None, None, None)
    )
    try:
        with connected(*place) as client:
            for count, number in enumerate(batch.work(client, at_once, wait), start=1):
                ended = f"{_short(batch.jobs[number].source)}: {batch.outcomes[number].status}"
                print(printable(f"[{count}/{len(batch.to_do)}] {ended}"), file=sys.stderr, flush=True)
    finally:
        for kind, handler in earlier.items():
            signal.signal(kind, handler)


def report(batch: Batch) -> int:
    """Print how each recording went, and return the exit code."""
    rows = batch.rows()
    lines: list[Sequence[str]] = [
        ("input", "status", "seconds", "epochs", "dropped", "warnings", "output or error")
    ]
    for row in rows:
        seconds = f"{row['seconds']:.1f}" if row.get("seconds") else ""
        counts = (str(row.get(name, "")) for name in ("epochs_kept", "epochs_dropped"))
        n_warnings = str(len(row["warnings"].splitlines()) or "")
        last = f"{_short(row['output'])}: {row['error']}" if row["status"] == "stale" else row["error"]
        lines.append(
            (_short(row["input"]), row["status"], seconds, *counts, n_warnings, last or _short(row["output"]))
        )
    print(table(lines))
    for row in rows:
        for message in row["warnings"].splitlines() if row["status"] == "skipped" else ():
            print(printable(f"warning: {_short(row['input'])}: {message}"))
    statuses = [row["status"] for row in rows]
    of_inputs = statuses[:-1] if batch.study else statuses
    print(
        ", ".join(f"{of_inputs.count(status)} {status}" for status in sorted(set(of_inputs)))
        or "no input is in this shard"
    )
    return int("failed" in statuses)
