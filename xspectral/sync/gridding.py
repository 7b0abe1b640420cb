"""The values of a signal on a new grid, or on that of its trials, in memory or lazily."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import dask.array as dsa
import numpy as np
import xarray as xr

from ..core.engine.blocks import empty_like_meta, is_lazy
from ..core.engine.resources import require_memory
from ..core.engine.threads import run_task
from ..core.engine.windows import cut_windows
from ..core.marks import excluded_of, known, mark_coords, masked
from ..core.metadata import labelled, last_axes, same_quantity
from ..core.time.units import time_variable
from ..core.types import AnyArray, Array
from .kernels.grids import Grid, interpolated

_PER_TRIAL = ("wrt", "first", "stop", "zero", "skipped")


def _at_positions(data: AnyArray, positions: Array, stretch: Array, interpolation: str) -> AnyArray:
    """Return the values at rising positions between the samples of one stretch."""
    if interpolation == "nearest" and np.array_equal(positions, np.arange(*stretch)):
        return data[..., stretch[0] : stretch[1]].astype(float)
    step = max(data.chunks[-1]) if is_lazy(data) else max(2**20 // max(data[..., 0].size, 1), 256)
    parts = []
    for some in np.split(positions, range(step, len(positions), step)):
        first = int(some[0]) - 1
        window = cut_windows(data, np.array([first]), int(some[-1]) - first + 3, stretch)[..., 0, :]
        kernel = partial(run_task, interpolated, positions=some - first, kind=interpolation)
        if is_lazy(data):
            chunks = (*window.chunks[:-1], (len(some),))
            parts.append(window.map_blocks(kernel, chunks=chunks, meta=empty_like_meta(data.ndim, float)))
        else:
            parts.append(kernel(window))
    return np.concatenate(parts, axis=-1)


def resampled(
    da: xr.DataArray,
    times: Array,
    positions: Sequence[Array],
    stretches: Array,
    interpolation: str | Sequence[str],
) -> xr.DataArray:
    """Return a signal at ``times``, which lie at ``positions`` among the samples of each stretch, with its marks."""
    kinds = [interpolation] * len(positions) if isinstance(interpolation, str) else interpolation
    plan = [part for part in zip(positions, stretches, kinds, strict=True) if len(part[0])]
    data, others = last_axes(masked(da), "time")
    values = np.concatenate([_at_positions(data, *part) for part in plan], axis=-1)
    if "channel_type" in da.coords and (is_code := known(da["channel_type"].variable) == "stim").any():
        codes = np.concatenate([_at_positions(data, *part[:2], "nearest") for part in plan], axis=-1)
        values = np.where(is_code.set_dims([*others, "time"]).values, codes, values)
    if (excluded := excluded_of(da)) is not None:
        excluded = excluded.transpose(..., "time")
        flags = np.where(excluded.values, np.nan, 0)
        excluded = xr.Variable(
            excluded.dims, np.isnan(np.concatenate([_at_positions(flags, *part) for part in plan], -1))
        )
    joins = np.cumsum([len(part[0]) for part in plan])
    coords = {"time": time_variable("time", times), **mark_coords(excluded, joins, len(times))}
    return labelled(values, [*others, "time"], da, same_quantity(da), coords, order=da.dims)


def on_grid(data: AnyArray, grid: Grid, points: range, interpolation: str, within: Array) -> AnyArray:
    """Return ``(..., trial, point)`` from ``(..., time)``, with NaN where a trial has no sample."""
    sources = [grid.source(trial) for trial in range(len(grid.wrt))]
    starts, length = np.array([source.start for source in sources]), max(1, *map(len, sources))
    if not is_lazy(data):
        remedy = "One very long trial pads all others: give end= or window=, or .chunk() the signal."
        require_memory((*data.shape[:-1], len(sources), 2 * len(points)), float, remedy)
    windows = cut_windows(data, starts, length, within)
    if (
        grid.clock.model == "shift"
        and (grid.first == points.start).all()
        and (grid.stop == points.stop).all()
    ):
        return windows
    # A task gets the rows of its own trials, not a copy of them all.
    table = np.stack([getattr(grid, name) for name in _PER_TRIAL], axis=1).astype(float)
    bare = Grid(grid.clock, grid.rate, *np.empty((7, 0)))
    fill = partial(_fill, bare, points, interpolation)
    if not is_lazy(data):
        return fill(windows, table)
    rows = dsa.from_array(table, chunks=(windows.chunks[-2], -1))
    chunks = (*windows.chunks[:-1], (len(points),))
    return dsa.map_blocks(
        partial(run_task, fill), windows, rows, chunks=chunks, meta=empty_like_meta(windows.ndim, float)
    )


def _fill(grid: Grid, points: range, interpolation: str, windows: Array, table: Array) -> Array:
    first, stop, zero = table[:, 1:4].astype(np.int64).T
    grid = replace(grid, wrt=table[:, 0], first=first, stop=stop, zero=zero, skipped=table[:, 4])
    out = np.full((*windows.shape[:-1], len(points)), np.nan)
    for trial in np.flatnonzero(stop > first):
        place = slice(first[trial] - points.start, stop[trial] - points.start)
        out[..., trial, place] = grid.values(int(trial), windows[..., trial, :], interpolation)
    return out
