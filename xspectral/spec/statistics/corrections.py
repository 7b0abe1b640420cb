"""Which points are corrected together, and which of them are neighbours."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from ...core.marks import joins_of
from ...core.positions import neighbours, positions_of
from ...core.schema import ORDERED_DIMS
from ...core.types import Array
from ..kernels.clusters import Adjacency

CORRECTIONS = (None, "max", "fdr", "cluster")


def _pairs_along(da: xr.DataArray, dim: Hashable) -> Array:
    if dim == "channel":
        return neighbours(positions_of(da))
    if dim not in ORDERED_DIMS:
        return np.empty((0, 2), int)
    order = np.argsort(da[dim].values, kind="stable")
    pairs = np.c_[order[:-1], order[1:]]
    return pairs[~np.isin(pairs[:, 1], joins_of(da))] if dim == "time" else pairs


def adjacency_of(da: xr.DataArray, dims: Sequence[Hashable]) -> Adjacency:
    """Return the neighbours among the points of some dims: along frequencies and times, and by channels' positions."""
    return Adjacency.of(tuple(da.sizes[dim] for dim in dims), [_pairs_along(da, dim) for dim in dims])
