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

#: What a step's row holds after its draws and their weights.
DIAGNOSTICS = (
    "n_simulations",
    "converged",
    "at_edge",
    "fitted_from",
    "fitted_to",
    "n_steps",
    "tolerance",
    "acceptance_rate",
)
#: A dask task simulates about this many samples, within these numbers of tasks per generation.
_TASK_SAMPLES, _MIN_TASKS, _MAX_TASKS = 2**23, 8, 48


@dataclass(frozen=True)
class Fitter:
    """Turns the observed summaries of fits into rows ``(step, draws + weights + diagnostics)``."""

    design: Design
    #: The rules of ABC, or None for ADVI.
    rules: abc.Rules | None
    advi_steps: int
    n_draws: int
    history: bool
    seed: int

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one fit's result."""
        n_steps = self.rules.generations if self.rules and self.history else 1
        return n_steps, (len(PARAMETERS[self.design.model]) + 1) * self.n_draws + len(DIAGNOSTICS)

    def __call__(self, acfs: AnyArray, summaries: AnyArray, masks: AnyArray) -> AnyArray:
        """Fit ``(..., lag)``, ``(..., lag or freq)`` and packed masks ``(..., epoch, byte)``."""
        leading = acfs.shape[:-1]
        places = list(enumerate(np.ndindex(leading)))
        if not places:
            return np.empty((*leading, *self.shape))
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
            rows = dsa.stack([dsa.from_delayed(task, self.shape, float) for task in tasks])
        else:
            jobs = [(number, acfs[at], summaries[at], masks[at]) for number, at in places]
            if len(jobs) >= thread_count():
                rows = np.stack(run_jobs(lambda job: self._fit(*job), jobs, "fits"))
            else:
                rows = np.stack([self._fit(*job) for job in jobs])
            self._warn_of_edges(rows)
        return rows.reshape((*leading, *self.shape))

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
        return later("fit", self._warn_of_edges, later("abc", self._abc_rows, run))

    def _pose(self, acf: Array, summary: Array, mask: Array) -> Problem | None:
        return run_task(pose, self.design, acf.ravel(), summary.ravel(), mask.reshape(mask.shape[-2:]))

    def _start(self, number: int, *observed: Array) -> abc.Run:
        assert self.rules is not None
        return run_task(abc.start, self._pose(*observed), self.rules, (self.seed, number))

    def _fit(self, number: int, *observed: Array) -> Array:
        if self.rules is None:
            problem = self._pose(*observed)
            if problem is None:
                return np.full(self.shape, np.nan)
            draws, *diagnostics = run_task(
                advi.posterior, problem, self.advi_steps, self.n_draws, (self.seed, number)
            )
            return self._row(
                problem, draws, np.ones(self.n_draws), diagnostics, [self.advi_steps, np.nan, np.nan]
            )[None]
        run, n_shares = self._start(number, *observed), thread_count()
        with progress(self.rules.generations, "generations") as step:
            while not run.done:
                shares = run_jobs(partial(abc.simulate_share, run, n_shares=n_shares), range(n_shares))
                run = run_task(abc.advance, run, *shares)
                step()
        return self._abc_rows(run)

    def _abc_rows(self, run: abc.Run) -> Array:
        rows = np.full(self.shape, np.nan)
        if run.problem is not None:
            for step, generation in enumerate(run.history if self.history else run.history[-1:]):
                draws, weights = abc.equal_draws(run.problem, generation, self.n_draws, run.seed)
                course = [len(run.history), generation.distances[-1], generation.acceptance]
                rows[step:] = self._row(
                    run.problem, draws, weights, [run.n_simulations, run.converged], course
                )
        return rows

    def _row(
        self, problem: Problem, draws: Array, weights: Array, outcome: list[Any], course: list[Any]
    ) -> Array:
        design = self.design
        step = 1 / design.rate if design.summary == "acf" else design.rate / design.n_samples
        span = step * (problem.features.edges[[0, -1]] - [0, 1])
        return np.r_[draws.T.ravel(), weights, outcome, _at_edge(problem, draws), span, course]

    def _warn_of_edges(self, rows: Array) -> Array:
        flags = rows[..., -1, DIAGNOSTICS.index("at_edge") - len(DIAGNOSTICS)]
        if (flags == 1).any():
            warn(
                f"The posterior piles up at the edge of its prior in {np.sum(flags == 1)} of {flags.size} fits "
                "(see the coordinate 'at_edge'), so the data do not bound it. Widen prior=, use longer epochs, or "
                "check the model with .timescale.predict()."
            )
        return rows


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
