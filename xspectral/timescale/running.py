"""Running many fits: on all cores in memory, or as dask tasks with the same results."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as dsa
import numpy as np

from ..core.engine.blocks import holding_futures, is_lazy
from ..core.engine.threads import run_jobs, run_task, thread_count
from ..core.types import AnyArray, Array
from .records import Records

#: One round of all fits is divided into about this many dask tasks at most.
MAX_TASKS = 48


def later(label: str, function: Callable[..., Any], *args: Any) -> Any:
    """Return a call as a dask task."""
    return dask.delayed(run_task)(function, *args, dask_key_name=f"{label}-{uuid.uuid4().hex}")


def lazy_parts(array: AnyArray, n_leading: int, split_next: bool = False) -> Array:
    """Return for each place of the leading axes its tasks: one, or one for each chunk of the next axis."""
    chunks = dict.fromkeys(range(n_leading), 1) | dict.fromkeys(range(n_leading + split_next, array.ndim), -1)
    parts = array.rechunk(chunks).to_delayed()
    return parts.reshape(int(np.prod(array.shape[:n_leading])), -1)


@dataclass(frozen=True)
class Fitter(ABC):
    """Turns what was observed for each fit into its records."""

    records: Records
    seed: int

    @abstractmethod
    def fit(self, *observed: Array, shared: Any = None) -> Array:
        """Return the records of one fit, using all cores unless it is one task among many."""

    def spread_out(self, observed: list[Any]) -> Any:
        """Return the records of one fit as a graph that keeps many workers busy, if the method can."""
        return None

    def shared(self) -> Any:
        """Return what fits that run in one process have in common."""
        return None

    @property
    def fits_per_task(self) -> int:
        """How many fits a dask task runs."""
        return 1

    def parts(self, observed: Sequence[AnyArray], n_leading: int) -> list[list[Any]]:
        """Return the lazy inputs of each fit."""
        each = [lazy_parts(array, n_leading)[:, 0] for array in observed]
        return [list(inputs) for inputs in zip(*each, strict=True)]

    def __call__(self, leading: tuple[int, ...], *observed: AnyArray) -> AnyArray:
        """Return ``(*leading, step)`` records, for arrays that all start with the axes ``leading``."""
        shape = (*leading, self.records.n_steps)
        if self.records.n_fits == 0:
            return np.empty(shape, self.records.dtype)
        if is_lazy(observed[0]):
            records = self._lazily(self.parts(observed, len(leading)))
            return holding_futures(records, *observed).reshape(shape)
        return self._fit_all([[array[at] for array in observed] for at in np.ndindex(leading)]).reshape(shape)

    def _fit_all(self, jobs: list[list[Array]]) -> Array:
        shared = self.shared() if len(jobs) > 1 else None
        if len(jobs) >= thread_count():
            found = run_jobs(lambda job: self.fit(*job, shared=shared), jobs, "fits")
        else:
            found = [self.fit(*job, shared=shared) for job in jobs]
        return self.records.checked(np.stack(found))

    def _lazily(self, jobs: list[list[Any]]) -> AnyArray:
        graphs = [self.spread_out(job) for job in jobs] if 2 * len(jobs) <= MAX_TASKS else [None]
        if graphs[0] is not None:
            tasks = [(later("fit", self.records.checked, later("fit", np.stack, graphs)), len(jobs))]
        else:
            groups = [jobs[at : at + self.fits_per_task] for at in range(0, len(jobs), self.fits_per_task)]
            tasks = [(later("fit", self._fit_all, group), len(group)) for group in groups]
        steps, dtype = self.records.n_steps, self.records.dtype
        return dsa.concatenate([dsa.from_delayed(task, (size, steps), dtype) for task, size in tasks])
