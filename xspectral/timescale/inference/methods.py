"""The three methods of `fit`: what each needs of a signal, and how many fits run side by side."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as dsa
import numpy as np
import xarray as xr

from ...core import checks
from ...core.engine.blocks import CHUNK_BYTES, holding_futures, is_lazy, map_rows, piece_shape
from ...core.engine.threads import progress, run_jobs, run_task, thread_count
from ...core.engine.tiles import Tile
from ...core.epochs import averaged_dims
from ...core.metadata import last_axes
from ...core.reduction import reduce_epochs
from ...core.types import AnyArray, Array
from ..acf import mean_summary
from ..kernels.summaries import valid_samples
from ..model.counts import EPOCH_MOMENTS, Moments, epoch_moments
from . import abc, advi, likelihood
from .abc import Bank
from .kalman import Epochs
from .likelihood import fitted_bins
from .misfit import Cloud
from .problem import Design, Outcomes, Problem
from .records import Records
from .start import pose
from .whittle import finish_periodogram, periodogram_record, periodogram_sums


def _pack(rows: Array, of_counts: bool) -> Array:
    return np.packbits(valid_samples(np.asarray(rows, float), of_counts), axis=1)


def _epochs(da: xr.DataArray, others: list[Hashable], over: str | None) -> AnyArray:
    """Return ``(*others, epoch, time)``, with one epoch where none are pooled."""
    pooled = averaged_dims(da, over)
    data = last_axes(da, *others, *pooled, "time")[0]
    return data if pooled else data[..., None, :]


def moments(da: xr.DataArray, others: list[Hashable], over: str | None, of_counts: bool = False) -> AnyArray:
    """Return the `EPOCH_MOMENTS` ``(*others, epoch)``."""
    return map_rows(
        partial(epoch_moments, of_counts=of_counts),
        _epochs(da, others, over),
        (),
        EPOCH_MOMENTS,
        label="moments",
    )


def packed_masks(da: xr.DataArray, others: list[Hashable], over: str | None, of_counts: bool) -> AnyArray:
    """Return which samples are present, as bits ``(*others, epoch, byte)``."""
    pack, n_bytes = partial(_pack, of_counts=of_counts), -(-da.sizes["time"] // 8)
    return map_rows(pack, _epochs(da, others, over), (n_bytes,), np.uint8, label="mask")


def for_simulation(
    da: xr.DataArray, design: Design, over: str | None
) -> tuple[list[AnyArray], list[Hashable]]:
    """Return the ACF, the summary, the masks and the moments, and the dims along which the fits lie."""
    acfs, others = mean_summary(da, "pairs", design.n_samples, design.rate, over)
    n_bins = design.n_samples // 2 + 1
    summaries = acfs if design.summary == "acf" else mean_summary(da, "psd", n_bins, design.rate, over)[0]
    by_epoch = [make(da, others, over, bool(design.model.counts)) for make in (packed_masks, moments)]
    return [acfs, summaries, *by_epoch], others


def for_likelihood(
    da: xr.DataArray, design: Design, over: str | None
) -> tuple[list[AnyArray], list[Hashable]]:
    """Return the periodogram, the moments and, for the exact likelihood, the epochs; and the dims of the fits."""
    checks.require_real(da)
    record = periodogram_record(design.n_samples)
    sums = partial(periodogram_sums, fitted_bins(design))
    tile = Tile(sums, finish_periodogram, (1,), record.itemsize, absent="own")
    found, others = reduce_epochs(
        da, [tile], averaged_dims(da, over), ["time"], record, "periodogram", quiet=True
    )
    return [found, moments(da, others, over), *[_epochs(da, others, over)] * (design.span is None)], others


#: One round of all fits is divided into about this many dask tasks at most.
MAX_TASKS = 48


def later(label: str, function: Callable[..., Any], *args: Any) -> Any:
    """Return a call as a dask task."""
    return dask.delayed(run_task)(function, *args, dask_key_name=f"{label}-{uuid.uuid4().hex}")


def lazy_parts(array: AnyArray, n_leading: int, split_next: bool = False) -> Array:
    """Return for each place of the leading axes its tasks: one, or one for each chunk of the next axis."""
    chunks = dict.fromkeys(range(n_leading), 1) | dict.fromkeys(range(n_leading + split_next, array.ndim), -1)
    if not split_next:  # Joining first spares a task for each fit and each chunk of its epochs.
        row_bytes = array.itemsize * int(np.prod(array.shape[n_leading:]))
        groups = piece_shape(array.chunksize[:n_leading], CHUNK_BYTES // max(row_bytes, 1))
        array = array.rechunk(chunks | dict(enumerate(groups)))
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


#: A dask task simulates about this many samples, in at least this many tasks per generation.
_TASK_SAMPLES, _MIN_TASKS = 2**23, 8
#: Threads share the epochs of one exact likelihood from this many samples each.
_THREAD_SAMPLES = 2**14


@dataclass(frozen=True)
class _BySimulation(Fitter):
    """Takes the ACF, the summary, the packed masks ``(epoch, byte)`` and the moments of each epoch."""

    def _pose(self, acf: Array, summary: Array, mask: Array, epochs: Array) -> Problem | str:
        """Return the problem, or why there is none."""
        if not np.isfinite(acf).any():
            return "no data"
        design, moments = self.records.design, Moments.of(epochs)
        arrays = acf.ravel(), summary.ravel(), mask.reshape(mask.shape[-2:])
        return moments.obstacle(design.model.counts) or pose(design, *arrays, moments) or "no data"

    def _filled(
        self, problem: Problem, draws: Array, coarse: Array, stop_reason: str, **fields: Any
    ) -> Array:
        span = range(*problem.features.edges[[0, -1]])
        fields["p_value"] = Cloud.of(coarse, problem.features.coarse(problem.observed)).p_value
        return self.records.filled(
            draws, problem.priors, span, problem.sampler.moments, stop_reason, **fields
        )


@dataclass(frozen=True)
class Advi(_BySimulation):
    """Variational inference."""

    n_steps: int

    def fit(self, *observed: Array, shared: Any = None) -> Array:
        """As in `Fitter`."""
        return run_task(self._fit, *observed)

    def _fit(self, *observed: Array) -> Array:
        problem = self._pose(*observed)
        if isinstance(problem, str):
            return self.records.blank(problem)
        found = advi.posterior(problem, self.n_steps, self.records.n_draws, self.seed)
        if found is None:
            return self.records.blank("failed")
        reason = "settled" if found.converged else "budget"
        return self._filled(problem, found.draws, found.coarse, reason, n_simulations=found.n_simulations)


@dataclass(frozen=True)
class Abc(_BySimulation):
    """Population Monte Carlo. Between tasks a fit is a run, or the reason why there is none."""

    rules: abc.Rules
    n_epochs: int

    def shared(self) -> Bank | None:
        """Return a bank of simulations, unless each fit's own moments enter them."""
        return Bank() if self.fits_per_task > 1 else None

    @property
    def fits_per_task(self) -> int:
        """As in `Fitter`."""
        return 16 if self.rules.on_lattice and not self.records.design.model.counts else 1

    def fit(self, *observed: Array, shared: Bank | None = None) -> Array:
        """As in `Fitter`."""
        run, n_shares = run_task(self._start, *observed), thread_count()
        with progress(self.rules.generations, "generations") as step:
            while _goes_on(run):
                shares = run_jobs(partial(_simulate, run, n_shares=n_shares, bank=shared), range(n_shares))
                run = run_task(_advance, run, *shares)
                step()
        return run_task(self._finish, run)

    def spread_out(self, observed: list[Any]) -> Any:
        """As in `Fitter`."""
        if self.records.n_fits > 4 and self.fits_per_task > 1:  # Sharing simulations gains more.
            return None
        samples = self.n_epochs * self.records.design.n_samples * self.rules.batch
        n_shares = min(max(samples // _TASK_SAMPLES, _MIN_TASKS), MAX_TASKS // self.records.n_fits)
        run = later("abc", self._start, *observed)
        # A cluster runs a task where one of its inputs is. Numbers that are tasks themselves lie on all workers.
        seats = [later("seat", int, share) for share in range(n_shares)]
        for _ in range(self.rules.generations):
            run = later(
                "abc", _advance, run, *(later("simulate", _simulate, run, seat, n_shares) for seat in seats)
            )
        return later("abc", self._finish, run)

    def _start(self, *observed: Array) -> abc.Run | str:
        problem = self._pose(*observed)
        return problem if isinstance(problem, str) else abc.start(problem, self.rules, self.seed)

    def _finish(self, run: abc.Run | str) -> Array:
        if isinstance(run, str):
            return self.records.blank(run)
        last, draw = run.history[-1], partial(run.problem.priors.draws, n=self.records.n_draws, width=0.5)
        draws, weights = draw(last.posterior, rng=run.rng(1))
        records = self._filled(
            run.problem,
            draws,
            np.concatenate(run.recent),
            str(run.stop_reason),
            importance_weight=weights,
            n_simulations=run.n_simulations,
            n_steps=len(run.history),
            effective_size=last.posterior.effective_size,
            tolerance=last.distances[-1],
            acceptance_rate=last.acceptance,
        )
        for record, generation in zip(records[:-1], run.history[:-1], strict=False):
            draws, record["importance_weight"] = draw(generation.population, rng=run.rng(1))
            record["draws"], record["tolerance"] = draws.T, generation.distances[-1]
            record["acceptance_rate"] = generation.acceptance
        return records


def _goes_on(run: Any) -> bool:
    return not isinstance(run, str) and run.stop_reason is None


def _simulate(run: Any, share: int, n_shares: int, bank: Bank | None = None) -> Outcomes | None:
    return abc.simulate_share(run, share, n_shares, bank) if _goes_on(run) else None


def _advance(run: Any, *shares: Any) -> Any:
    return abc.advance(run, *shares) if _goes_on(run) else run


@dataclass(frozen=True)
class Likelihood(Fitter):
    """Takes a `periodogram_record`, the moments of each epoch and, for the exact likelihood, the epochs."""

    def parts(self, observed: Sequence[AnyArray], n_leading: int) -> list[list[Any]]:
        """Return the lazy inputs of each fit, with its epochs in the chunks that they have."""
        jobs = super().parts(observed[:2], n_leading)
        for values in observed[2:]:
            most = max(1, MAX_TASKS // len(jobs))
            if values.numblocks[n_leading] > most:
                values = values.rechunk({n_leading: -(-values.shape[n_leading] // most)})
            jobs = [
                [*job, *blocks] for job, blocks in zip(jobs, lazy_parts(values, n_leading, True), strict=True)
            ]
        return jobs

    def fit(self, *observed: Array, shared: Any = None) -> Array:
        """As in `Fitter`."""
        periodogram, moments, *blocks = observed
        search = run_task(self._start, periodogram)
        if search is not None:
            rows = [block.reshape(block.shape[-2:]) for block in blocks]
            n_parts = [min(thread_count(), len(part), 1 + part.size // _THREAD_SAMPLES) for part in rows]
            epochs = run_jobs(
                Epochs, [piece for pair in zip(rows, n_parts, strict=True) for piece in np.array_split(*pair)]
            )
            with np.errstate(all="ignore"), progress(likelihood.MAX_PASSES, "passes") as step:

                def ask(question: likelihood.Question) -> Array:
                    step()
                    return np.sum(run_jobs(question.answer, epochs), axis=0)

                search = likelihood.solve(search, ask)
        return run_task(self._finish, search, moments)

    def spread_out(self, observed: list[Any]) -> Any:
        """As in `Fitter`."""
        periodogram, moments, *blocks = observed
        if not blocks:
            return None
        search = later("likelihood", _resume, later("likelihood", self._start, periodogram))
        epochs = [later("epochs", Epochs, block) for block in blocks]
        for _ in range(likelihood.MAX_PASSES):
            question = later("question", getattr, search, "question", None)
            search = later(
                "likelihood", _resume, search, *(later("filter", _answer, question, part) for part in epochs)
            )
        return later("likelihood", self._finish, search, moments)

    def _start(self, periodogram: Array) -> likelihood.Search | None:
        return likelihood.start(self.records.design, periodogram.ravel()[0], self.seed)

    def _finish(self, search: likelihood.Search | None, moments: Array) -> Array:
        if search is None or search.found is None:
            return self.records.blank("no data" if search is None else "failed")
        found = search.found
        return self.records.filled(
            search.priors.draws(found.particles, self.records.n_draws, 0.25, search.rng(1))[0],
            search.priors,
            search.periodogram.span,
            Moments.of(moments),
            "settled" if found.converged else "budget",
            p_value=search.p_value,
            log_evidence=found.log_evidence,
            dominated=search.design.span is not None and search.periodogram.is_dominated,
            leaks=search.periodogram.leaks,
            effective_size=found.particles.effective_size,
        )


def _answer(question: likelihood.Question | None, epochs: Epochs) -> Array | None:
    return None if question is None else question.answer(epochs)


def _resume(search: likelihood.Search | None, *sums: Any) -> likelihood.Search | None:
    return (
        search if search is None or (sums and search.question is None) else likelihood.resume(search, *sums)
    )
