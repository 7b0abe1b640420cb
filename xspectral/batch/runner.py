"""Running the jobs of a recipe side by side, so that no fault loses finished work."""

import os
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from contextvars import copy_context
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..core import checks
from ..core.engine.threads import progress
from ..core.warning import filters_kept
from .clusters import computing_on
from .jobs import Job, plan_jobs
from .recipe import load_recipe

#: Each recording under way takes a thread of the calling process.
_MAX_UNDER_WAY = 256
_RECOUNT_SECONDS = 0.5


class Outcome(NamedTuple):
    """How one recording went: "to do", "skipped", "done" or "failed"."""

    status: str
    error: str = ""
    seconds: float = 0.0


def _attempt(work: Callable[[], None], prefix: str = "") -> Outcome:
    began = time.monotonic()
    try:
        work()
    except Exception as error:  # Whatever one recording raises must not stop the others.
        expected = isinstance(error, ValueError | OSError | ImportError | MemoryError)
        cause = str(error) if expected else f"{type(error).__name__}: {error}"
        return Outcome("failed", prefix + " ".join(cause.split()), time.monotonic() - began)
    return Outcome("done", "", time.monotonic() - began)


class Batch:
    """The jobs of a recipe, and how far each has come."""

    def __init__(self, recipe: Path, force: bool) -> None:
        self.jobs: list[Job] = plan_jobs(load_recipe(recipe))
        self.outcomes = [
            Outcome("to do" if force or not job.is_complete() else "skipped") for job in self.jobs
        ]
        self.to_do = [number for number, outcome in enumerate(self.outcomes) if outcome.status == "to do"]

    def work(self, client: Any, at_once: int | None = None) -> Generator[int, None, None]:
        """Do the jobs, and yield the number of each as it ends."""
        for number, outcome in enumerate(self.outcomes):
            if outcome.status == "skipped":
                self._finish(number, outcome)
        waiting = deque(self.to_do)
        running: dict[Future[Outcome], int] = {}
        with (
            filters_kept(),  # Other libraries change them from our threads.
            computing_on(client) as n_threads,
            ThreadPoolExecutor(at_once or _MAX_UNDER_WAY) as drivers,
        ):
            while waiting or running:
                room = (at_once or min(max(n_threads(), 2), _MAX_UNDER_WAY)) - len(running) if waiting else 0
                for _ in range(min(room, len(waiting))):
                    number = waiting.popleft()
                    running[drivers.submit(copy_context().run, _attempt, self.jobs[number].run)] = number
                for future in wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED).done:
                    self._finish(number := running.pop(future), future.result())
                    yield number

    def _finish(self, number: int, outcome: Outcome) -> None:
        # Matplotlib is not thread-safe, so figures are drawn here, in the calling thread.
        if outcome.status != "failed" and self.jobs[number].lacks_figure():
            drawn = _attempt(self.jobs[number].draw, "the output is saved, but not its figure: ")
            outcome = drawn._replace(seconds=outcome.seconds + drawn.seconds)
        self.outcomes[number] = outcome


def run(recipe: str | os.PathLike[str], client: Any = None, *, force: bool = False) -> pd.DataFrame:
    """Apply a recipe to each of its inputs, and save the results.

    A wrong recipe is an error before any work starts. A recording that fails stops no other.

    Parameters
    ----------
    recipe : path-like
        The recipe's YAML file.
    client : dask.distributed.Client, optional
        Where to compute; by default where dask is set to, or else on local threads. It stays open.
    force : bool
        Redo the outputs that are complete, too.

    Returns
    -------
    pandas.DataFrame
        A row per recording: the paths ``input`` and ``output``; the ``status``, which is ``"done"``,
        ``"skipped"`` or ``"failed"``; and the ``error``, which is empty unless it failed.
    """
    batch = Batch(Path(recipe).expanduser(), checks.flag("force", force))
    with progress(len(batch.to_do), "recordings") as advance, closing(batch.work(client)) as ended:
        for _ in ended:
            advance()
    rows = [
        (str(job.source), str(job.output), outcome.status, outcome.error)
        for job, outcome in zip(batch.jobs, batch.outcomes, strict=True)
    ]
    return pd.DataFrame(rows, columns=["input", "output", "status", "error"])
