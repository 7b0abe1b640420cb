"""Windows cut from the last axis of an array; a lazy array is read only where they lie."""

import itertools
from functools import partial

import dask.array as dsa
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.lib.stride_tricks import sliding_window_view

from .blocks import CHUNK_BYTES, empty_like_meta, is_lazy
from .memory import require_memory
from .types import AnyArray, Array


def cut_windows(data: AnyArray, starts: Array, length: int) -> AnyArray:
    """Return float64 windows ``(..., window, length)``, with NaN where they run off the data."""
    starts = np.asarray(starts, dtype=np.int64)
    if not is_lazy(data):
        require_memory((*data.shape[:-1], len(starts), length), float)
        return _cut(data, starts, length)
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

    name = "cut-" + tokenize(data, starts, length)
    layer = {}
    for position, group in enumerate(groups):
        needed = range(int(first_chunk[group[0]]), int(last_chunk[group].max()) + 1)
        task = partial(_cut_joined, starts=starts[group] - edges[needed[0]], length=length)
        for outer in itertools.product(*map(range, data.numblocks[:-1])):
            layer[(name, *outer, position, 0)] = (task, *[(data.name, *outer, chunk) for chunk in needed])
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[data])
    chunks = (*data.chunks[:-1], tuple(map(len, groups)), (length,))
    return dsa.Array(graph, name, chunks, meta=empty_like_meta(data.ndim + 1, float))


def _cut_joined(*blocks: Array, starts: Array, length: int) -> Array:
    stop = max(int(starts.max()) + length, 1)
    parts = []
    for block in blocks:
        parts.append(block[..., :stop])
        stop -= parts[-1].shape[-1]
    return _cut(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1), starts, length)


def _cut(data: Array, starts: Array, length: int) -> Array:
    n_samples = data.shape[-1]
    inside = (starts >= 0) & (starts + length <= n_samples)
    if inside.all() and len(starts):
        return sliding_window_view(data, length, axis=-1)[..., starts, :].astype(float, copy=False)
    out = np.full((*data.shape[:-1], len(starts), length), np.nan)
    for position, start in enumerate(starts):
        low, high = max(start, 0), min(start + length, n_samples)
        if low < high:
            out[..., position, low - start : high - start] = data[..., low:high]
    return out
