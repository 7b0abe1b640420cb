"""Running many fits: on all cores in memory, or as dask tasks with the same results."""

import uuid
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as dsa
import numpy as np

from ..core.blocks import is_lazy
from ..core.parallel import progress, run_jobs, run_task, thread_count
from ..core.types import AnyArray, Array
from ..core.warning import warn
from .kernels import abc, advi
from .kernels.direct import pose
from .kernels.problem import Design, Problem
from .kernels.processes import PARAMETERS

#: A dask task simulates about this many samples, within these numbers of tasks per generation.
_TASK_SAMPLES, _MIN_TASKS, _MAX_TASKS = 2**23, 8, 48


@dataclass(frozen=True)
class Fitter:
    """Turns the observed summaries of fits into a record of named fields per fit and step."""

    design: Design
    #: The rules of ABC, or None for ADVI.
    rules: abc.Rules | None
    advi_steps: int
    n_draws: int
    history: bool
    seed: int

    @property
    def n_kept_steps(self) -> int:
        """The number of records of one fit."""
        return self.rules.generations if self.rules and self.history else 1

    @property
    def record(self) -> np.dtype[np.void]:
        """The fields of one step's result."""
        return np.dtype(
            [
                ("draws", float, (len(PARAMETERS[self.design.model]), self.n_draws)),
                ("importance_weight", float, (self.n_draws,)),
                *((name, float) for name in ("fitted_from", "fitted_to", "tolerance", "acceptance_rate")),
                *((name, np.int64) for name in ("n_simulations", "n_steps")),
                *((name, bool) for name in ("converged", "at_edge")),
            ],
            align=True,
        )

    def _blank(self) -> Array:
        """Return the records of a fit that found nothing."""
        records = np.zeros(self.n_kept_steps, self.record)
        for name in self.record.names or ():
            if self.record[name].base.kind == "f":
                records[name] = np.nan
        return records

    def __call__(self, acfs: AnyArray, summaries: AnyArray, masks: AnyArray) -> AnyArray:
        """Fit ``(..., lag)``, ``(..., lag or freq)`` and packed masks ``(..., epoch, byte)``."""
        leading = acfs.shape[:-1]
        places = list(enumerate(np.ndindex(leading)))
        if not places:
            return np.empty((*leading, self.n_kept_steps), self.record)
        if is_lazy(acfs):
            blocks = [
                array.rechunk((*[1] * len(leading), *[-1] * (array.ndim - len(leading)))).to_delayed()
                for array in (acfs, summaries, masks)
            ]
            samples = masks.shape[-2] * self.design.n_samples * (self.rules.batch if self.rules else 0)
            n_shares = min(max(samples // _TASK_SAMPLES, _MIN_TASKS), _MAX_TASKS // len(places))
            tasks = [
                self._task(number, [array[at].item() for array in blocks], n_shares) for number, at in places
            ]
            records = dsa.stack([dsa.from_delayed(task, (self.n_kept_steps,), self.record) for task in tasks])
        else:
            jobs = [(number, acfs[at], summaries[at], masks[at]) for number, at in places]
            if len(jobs) >= thread_count():
                records = np.stack(run_jobs(lambda job: self._fit(*job), jobs, "fits"))
            else:
                records = np.stack([self._fit(*job) for job in jobs])
            self._warn_of_edges(records)
        return records.reshape((*leading, self.n_kept_steps))

    def _task(self, number: int, inputs: list[Any], n_shares: int) -> Any:
        def later(label: str, function: Any, *args: Any) -> Any:
            return dask.delayed(run_task)(function, *args, dask_key_name=f"{label}-{uuid.uuid4().hex}")

        if self.rules is None or n_shares < 2:
            return later("fit", self._warn_of_edges, later("fit", self._fit, number, *inputs))
        run = later("abc", self._start, number, *inputs)
        # A cluster runs a task where one of its inputs is. Numbers that are tasks themselves lie on all workers.
        seats = [later("seat", int, share) for share in range(n_shares)]
        for _ in range(self.rules.generations):
            shares = [later("simulate", abc.simulate_share, run, seat, n_shares) for seat in seats]
            run = later("abc", abc.advance, run, *shares)
        return later("fit", self._warn_of_edges, later("abc", self._abc_records, run))

    def _pose(self, acf: Array, summary: Array, mask: Array) -> Problem | None:
        return run_task(pose, self.design, acf.ravel(), summary.ravel(), mask.reshape(mask.shape[-2:]))

    def _start(self, number: int, *observed: Array) -> abc.Run:
        assert self.rules is not None
        return run_task(abc.start, self._pose(*observed), self.rules, (self.seed, number))

    def _fit(self, number: int, *observed: Array) -> Array:
        if self.rules is None:
            problem = self._pose(*observed)
            records = self._blank()
            if problem is not None:
                draws, n_simulations, converged = run_task(
                    advi.posterior, problem, self.advi_steps, self.n_draws, (self.seed, number)
                )
                self._fill(
                    records,
                    problem,
                    draws,
                    importance_weight=1,
                    n_simulations=n_simulations,
                    converged=converged,
                    n_steps=self.advi_steps,
                )
            return records
        run, n_shares = self._start(number, *observed), thread_count()
        with progress(self.rules.generations, "generations") as step:
            while not run.done:
                shares = run_jobs(partial(abc.simulate_share, run, n_shares=n_shares), range(n_shares))
                run = run_task(abc.advance, run, *shares)
                step()
        return self._abc_records(run)

    def _abc_records(self, run: abc.Run) -> Array:
        records = self._blank()
        if run.problem is not None:
            for step, generation in enumerate(run.history if self.history else run.history[-1:]):
                draws, weights = abc.equal_draws(run.problem, generation, self.n_draws, run.seed)
                self._fill(
                    records[step:],
                    run.problem,
                    draws,
                    importance_weight=weights,
                    n_simulations=run.n_simulations,
                    converged=run.converged,
                    n_steps=len(run.history),
                    tolerance=generation.distances[-1],
                    acceptance_rate=generation.acceptance,
                )
        return records

    def _fill(self, records: Array, problem: Problem, draws: Array, **fields: Any) -> None:
        records["draws"], records["at_edge"] = draws.T, _at_edge(problem, draws)
        records["fitted_from"], records["fitted_to"] = self.design.step * (
            problem.features.edges[[0, -1]] - [0, 1]
        )
        for name, value in fields.items():
            records[name] = value

    def _warn_of_edges(self, records: Array) -> Array:
        flags = records["at_edge"][..., -1]
        if flags.any():
            warn(
                f"The posterior piles up at the edge of its prior in {flags.sum()} of {flags.size} fits "
                "(see the coordinate 'at_edge'), so the data do not bound it. Widen prior=, use longer epochs, or "
                "check the model with .timescale.predict()."
            )
        return records


def _at_edge(problem: Problem, draws: Array) -> bool:
    """Return whether the prior, not the data, ends the posterior on some side."""
    design, scores = problem.design, problem.to_scores(np.median(draws, axis=0))
    for name, values, prior, score in zip(
        PARAMETERS[design.model], draws.T, problem.priors, scores, strict=True
    ):
        # An epoch shows little of a timescale longer than itself.
        if name.startswith("tau") and np.quantile(values, 0.975) > design.n_samples / design.rate:
            return True
        for bound, side in zip(prior.support(), (-1, 1), strict=True):
            scale = np.log if bound > 0 and name != "weight" else np.asarray  # Timescales are skewed.
            near = np.abs(scale(values) - scale(bound)) < 0.3 * scale(values).std()
            if side * score > 3 if np.isinf(bound) else near.mean() > 0.04:
                return True
    return False
