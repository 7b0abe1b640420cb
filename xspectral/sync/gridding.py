"""The values of a signal on the grid of its trials, in memory or lazily."""

from dataclasses import replace
from functools import partial

import dask.array as dsa
import numpy as np

from ..core.blocks import empty_like_meta, is_lazy
from ..core.cutting import cut_windows
from ..core.memory import require_memory
from ..core.parallel import run_task
from ..core.types import AnyArray, Array
from .kernels.grids import Grid

_PER_TRIAL = ("wrt", "first", "stop", "zero")


def on_grid(data: AnyArray, grid: Grid, points: range, interpolation: str) -> AnyArray:
    """Return ``(..., trial, point)`` from ``(..., time)``, with NaN where a trial has no sample."""
    sources = [grid.source(trial) for trial in range(len(grid.wrt))]
    starts, length = np.array([source.start for source in sources]), max(1, *map(len, sources))
    if not is_lazy(data):
        remedy = "One very long trial pads all others: give end= or window=, or .chunk() the signal."
        require_memory((*data.shape[:-1], len(sources), 2 * len(points)), float, remedy)
    windows = cut_windows(data, starts, length)
    if (
        grid.clock.model == "shift"
        and (grid.first == points.start).all()
        and (grid.stop == points.stop).all()
    ):
        return windows
    # A task gets the rows of its own trials, not a copy of them all.
    table = np.stack([getattr(grid, name) for name in _PER_TRIAL], axis=1).astype(float)
    bare = Grid(grid.clock, grid.rate, grid.n_samples, *np.empty((6, 0)))
    fill = partial(_fill, bare, points, interpolation)
    if not is_lazy(data):
        return fill(windows, table)
    rows = dsa.from_array(table, chunks=(windows.chunks[-2], -1))
    chunks = (*windows.chunks[:-1], (len(points),))
    return dsa.map_blocks(
        partial(run_task, fill), windows, rows, chunks=chunks, meta=empty_like_meta(windows.ndim, float)
    )


def _fill(grid: Grid, points: range, interpolation: str, windows: Array, table: Array) -> Array:
    first, stop, zero = table[:, 1:].astype(np.int64).T
    grid = replace(grid, wrt=table[:, 0], first=first, stop=stop, zero=zero)
    out = np.full((*windows.shape[:-1], len(points)), np.nan)
    for trial in np.flatnonzero(stop > first):
        place = slice(first[trial] - points.start, stop[trial] - points.start)
        out[..., trial, place] = grid.values(int(trial), windows[..., trial, :], interpolation)
    return out


def padding(grid: Grid, points: range) -> dict[str, Array]:
    """Return the times of each trial's first and last sample; infinite on a side that is not padded."""
    empty = grid.stop == grid.first
    first = np.where(grid.first > points.start, grid.first / grid.rate, -np.inf)
    last = np.where(grid.stop < points.stop, (grid.stop - 1) / grid.rate, np.inf)
    return {"valid_from": np.where(empty, np.inf, first), "valid_to": np.where(empty, -np.inf, last)}
