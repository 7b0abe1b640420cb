"""Which points a test corrects together, and which of them are neighbours."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from ...core import checks
from ...core.marks import joins_of
from ...core.positions import neighbours, positions_of
from ...core.schema import FAMILY_DIMS, ORDERED_DIMS
from ...core.types import Array
from ..kernels.clusters import Adjacency
from ..kernels.corrections import Correction

CORRECTIONS = (None, "max", "fdr", "cluster")


def _pairs_along(da: xr.DataArray, dim: Hashable) -> Array:
    if dim == "channel":
        return neighbours(positions_of(da))
    if dim not in ORDERED_DIMS:
        return np.empty((0, 2), int)
    order = np.argsort(da[dim].values, kind="stable")
    pairs = np.c_[order[:-1], order[1:]]
    return pairs[~np.isin(pairs[:, 1], joins_of(da))] if dim == "time" else pairs


def family_of(da: xr.DataArray, dims: Sequence[Hashable], family: Sequence[str] | None) -> list[Hashable]:
    """Return those of ``dims`` that are corrected together."""
    if family is not None:
        return checks.some_of("family", family, dims)[0]
    return [dim for dim in dims if dim in FAMILY_DIMS]


def correction_of(da: xr.DataArray, name: str | None, family: Sequence[Hashable]) -> Correction:
    """Return a correction across the points of a family of dims."""
    if checks.one_of("correction", name, CORRECTIONS) != "cluster":
        return Correction(name)
    shape = tuple(da.sizes[dim] for dim in family)
    return Correction(name, Adjacency.of(shape, [_pairs_along(da, dim) for dim in family]))
