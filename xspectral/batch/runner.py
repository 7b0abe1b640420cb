"""Running the jobs of a recipe side by side, so that no fault loses finished work."""

import os
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

import psutil

from ..cli.terminal import printable, table
from ..io.atomic import abandon_writes
from ..io.netcdf import LIBRARY_LOCK
from .clusters import executor
from .jobs import Job, plan_jobs
from .recipe import load_recipe


class _Outcome(NamedTuple):
    status: str
    seconds: float = 0.0
    error: str = ""


def _attempt(work: Callable[[], None], status: str, prefix: str = "") -> _Outcome:
    began = time.monotonic()
    try:
        work()
    except Exception as error:  # Whatever one recording raises must not stop the others.
        expected = isinstance(error, ValueError | OSError | ImportError | MemoryError)
        cause = str(error) if expected else f"{type(error).__name__}: {error}"
        return _Outcome("failed", time.monotonic() - began, prefix + " ".join(cause.split()))
    return _Outcome(status, time.monotonic() - began)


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


def run_batch(
    path: Path,
    workers: int | None,
    scheduler: str | None,
    memory_limit: str | None,
    n_jobs: int | None,
    force: bool,
    check: bool,
) -> int:
    """Run a recipe, print a table of how each recording went, and return the exit code."""
    if workers and scheduler:
        raise ValueError("Give --workers or --scheduler, not both.")
    if memory_limit and not workers:
        raise ValueError("--memory-limit is for the processes that --workers starts.")
    jobs = plan_jobs(load_recipe(path))
    waiting = [number for number, job in enumerate(jobs) if force or not job.is_complete()]
    outcomes = {number: _Outcome("to do" if number in waiting else "skipped") for number in range(len(jobs))}
    if not check:
        _work(jobs, waiting, outcomes, (workers, scheduler, memory_limit), n_jobs)

    rows = [
        (
            _short(job.source),
            outcome.status,
            f"{outcome.seconds:.1f}" if outcome.seconds else "",
            outcome.error or _short(job.output),
        )
        for job, outcome in zip(jobs, outcomes.values(), strict=True)
    ]
    statuses = [outcome.status for outcome in outcomes.values()]
    print(table([("input", "status", "seconds", "output or error"), *rows]))
    print(", ".join(f"{statuses.count(status)} {status}" for status in sorted(set(statuses))))
    return int("failed" in statuses)


def _work(
    jobs: list[Job],
    waiting: list[int],
    outcomes: dict[int, _Outcome],
    place: tuple[int | None, str | None, str | None],
    n_jobs: int | None,
) -> None:
    def finish(number: int, outcome: _Outcome) -> None:
        # Matplotlib is not thread-safe, so figures are drawn here, in the main thread.
        if outcome.status != "failed" and jobs[number].lacks_figure():
            drawn = _attempt(jobs[number].draw, "done", "the output is saved, but not its figure: ")
            outcome = drawn._replace(seconds=outcome.seconds + drawn.seconds)
        outcomes[number] = outcome

    if jobs[0].figure:
        import matplotlib

        matplotlib.use("Agg")
    earlier = {number: signal.signal(number, _stop_at_once) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        for number in set(outcomes) - set(waiting):
            finish(number, outcomes[number])
        if not waiting:
            return
        with (
            executor(*place) as n_threads,
            ThreadPoolExecutor(n_jobs or min(max(n_threads, 2), 32)) as drivers,
        ):
            running = {drivers.submit(_attempt, jobs[number].run, "done"): number for number in waiting}
            for count, future in enumerate(as_completed(running), start=1):
                finish(number := running[future], future.result())
                line = f"[{count}/{len(waiting)}] {_short(jobs[number].source)}: {outcomes[number].status}"
                print(printable(line), file=sys.stderr, flush=True)
    finally:
        for kind, handler in earlier.items():
            signal.signal(kind, handler)
