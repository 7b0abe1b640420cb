"""A measure without each block of its epochs, from sums that are made once."""

import math
from functools import partial

import dask.array as dsa
import numpy as np
from numpy.typing import DTypeLike

from ..types import AnyArray, Array
from .blocks import CACHE_BYTES, CHUNK_BYTES, empty_like_meta, limit_chunks, pieces
from .threads import run_task, thread_count
from .tiles import Sums, Tile


def _without_each(is_kept: Array, sums: list[Sums]) -> Sums:
    """Return the sums of the blocks that each draw keeps, with the draws and the batch on one axis."""
    totals = []
    for parts in zip(*sums, strict=True):
        stacked = np.stack(np.broadcast_arrays(*parts), dtype=np.result_type(*parts, float))
        if stacked.ndim == 1:
            totals.append(0.0)
            continue
        # Subtracting a block from the total would lose the others' digits to an artefact in it.
        total = is_kept @ stacked.reshape(len(stacked), -1).view(float)
        totals.append(total.view(stacked.dtype).reshape(-1, *stacked.shape[2:]))
    return tuple(totals)


def _draws(
    tile: Tile, n: int, n_batch: int, n_over: int, dtype: DTypeLike, data: Array, blocks: Array
) -> Array:
    blocks = blocks.ravel()
    numbers, firsts = np.unique(blocks, return_index=True)
    spans = [slice(*span) for span in zip(firsts, [*firsts[1:], len(blocks)], strict=True)]
    is_kept = (numbers != np.arange(n)[:, None]).astype(float)
    out = np.empty((n, *data.shape[:n_batch], *tile.shape), dtype)
    for index in pieces(data.shape[:n_batch], 2 * CACHE_BYTES // (n * tile.sum_bytes)):
        target = out[(slice(None), *index)]
        flat = (math.prod(target.shape[1 : 1 + n_batch]), -1, *data.shape[n_batch + n_over :])
        sums = [tile.sums(data[(*index, span)].reshape(flat)) for span in spans]
        target[...] = tile.finish(_without_each(is_kept, sums), 0).reshape(target.shape)
    return out


def without_each_block(
    data: AnyArray, blocks: AnyArray, n: int, tile: Tile, n_over: int, dtype: DTypeLike, label: str
) -> AnyArray:
    """Return ``(draw, *batch, *shape)`` of lazy ``(*batch, *over, *core)``, for a tile that counts and plainly adds.

    ``blocks`` has the rising number of each epoch's block, on ``(*batch, epoch)`` or with 1 for a size of the batch.
    """
    n_batch = blocks.ndim - 1
    own = {axis: 1 for axis in range(n_batch) if blocks.shape[axis] > 1}
    data = data.rechunk(own | dict.fromkeys(range(n_batch, data.ndim), -1))
    share = -(-math.prod(data.shape[:n_batch]) // thread_count())
    data = limit_chunks(data, n_batch, min(share, 4 * CHUNK_BYTES // (n * tile.sum_bytes)))
    new_axes = dict(enumerate((n, *tile.shape), start=data.ndim))
    draw, *shape = new_axes
    return dsa.blockwise(
        partial(run_task, _draws, tile, n, n_batch, n_over, dtype),
        (draw, *range(n_batch), *shape),
        *(data, tuple(range(data.ndim))),
        *(dsa.asarray(blocks).rechunk((*[1] * n_batch, -1)), tuple(range(n_batch + 1))),
        new_axes=new_axes,
        concatenate=True,
        meta=empty_like_meta(n_batch + len(new_axes), dtype),
        token=label,
    )
