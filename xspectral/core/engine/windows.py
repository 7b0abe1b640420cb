"""Windows cut from the last axis of an array; a lazy array is read only where they lie."""

import itertools
from functools import partial

import dask.array as dsa
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.lib.stride_tricks import sliding_window_view

from ..gaps import any_within
from ..marks import excluded_of
from ..types import AnyArray, Array
from .blocks import CHUNK_BYTES, empty_like_meta, is_lazy
from .resources import require_memory


def cut_windows(data: AnyArray, starts: Array, length: int, within: Array | None = None) -> AnyArray:
    """Return float64 windows ``(..., window, length)``, with NaN where they run off the data.

    ``within`` gives each window a start and a stop, those of its stretch, beyond which it is NaN too.
    """
    starts = np.asarray(starts, dtype=np.int64)
    within = np.broadcast_to([0, data.shape[-1]] if within is None else within, (len(starts), 2))
    if not is_lazy(data):
        require_memory((*data.shape[:-1], len(starts), length), float)
        return _cut(data, starts, length, within)
    if len(starts) == 0:
        return dsa.empty((*data.shape[:-1], 0, length), chunks=-1)

    edges = np.cumsum((0, *data.chunks[-1]))
    first_chunk, last_chunk = (
        np.clip(np.searchsorted(edges, sample, side="right") - 1, 0, len(edges) - 2)
        for sample in (starts, starts + length - 1)
    )
    window_bytes = 8 * length * int(np.prod(data.chunksize[:-1]))
    limit = max(1, CHUNK_BYTES // max(window_bytes, 1))
    runs = np.split(np.arange(len(starts)), np.flatnonzero(np.diff(first_chunk)) + 1)
    groups = [run[at : at + limit] for run in runs for at in range(0, len(run), limit)]

    name = "cut-" + tokenize(data, starts, length, within)
    layer = {}
    for position, group in enumerate(groups):
        needed = range(int(first_chunk[group[0]]), int(last_chunk[group].max()) + 1)
        origin = edges[needed[0]]
        task = partial(
            _cut_joined, starts=starts[group] - origin, length=length, within=within[group] - origin
        )
        for outer in itertools.product(*map(range, data.numblocks[:-1])):
            layer[(name, *outer, position, 0)] = (task, *[(data.name, *outer, chunk) for chunk in needed])
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[data])
    chunks = (*data.chunks[:-1], tuple(map(len, groups)), (length,))
    return dsa.Array(graph, name, chunks, meta=empty_like_meta(data.ndim + 1, float))


def _cut_joined(*blocks: Array, starts: Array, length: int, within: Array) -> Array:
    stop = max(int(starts.max()) + length, 1)
    parts = []
    for block in blocks:
        parts.append(block[..., :stop])
        stop -= parts[-1].shape[-1]
    return _cut(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1), starts, length, within)


def _cut(data: Array, starts: Array, length: int, within: Array) -> Array:
    lows = np.maximum(starts, np.maximum(within[:, 0], 0))
    highs = np.minimum(starts + length, np.minimum(within[:, 1], data.shape[-1]))
    if len(starts) and (highs - lows == length).all():
        return sliding_window_view(data, length, axis=-1)[..., starts, :].astype(float, copy=False)
    out = np.full((*data.shape[:-1], len(starts), length), np.nan)
    for position, (start, low, high) in enumerate(zip(starts, lows, highs, strict=True)):
        if low < high:
            out[..., position, low - start : high - start] = data[..., low:high]
    return out


def spoilt_windows(da: xr.DataArray, starts: Array, length: int, within: Array) -> xr.Variable:
    """Return, along ``time``, which windows hold an excluded sample or reach beyond their stretch."""
    beyond = xr.Variable("time", (starts < within[:, 0]) | (starts + length > within[:, 1]))
    if (excluded := excluded_of(da)) is None:
        return beyond
    excluded = excluded.transpose(..., "time")
    return beyond | xr.Variable(excluded.dims, any_within(excluded.values, starts, starts + length))


def whole_windows(da: xr.DataArray, starts: Array, length: int, within: Array) -> Array:
    """Return the positions of the windows that touch no mark, in at least one of the recordings of ``da``."""
    spoilt = spoilt_windows(da, starts, length, within)
    return np.flatnonzero(~spoilt.all([dim for dim in spoilt.dims if dim != "time"]).values)
