"""Where channels are: on a flat map of the head, and beside which others."""

import itertools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from .deferred import scipy
from .marks import known
from .schema import POSITIONS, ROLES
from .types import Array

#: In metres: beyond the diagonals of the 10-20 system, and short of the way from one ear to the other.
_FARTHEST_NEIGHBOUR = 0.12


def positions_of(da: xr.DataArray) -> Array:
    """Return ``(channel, 3)`` in metres, with NaN where a position is not known."""
    if not all(name in da.coords and "channel" in da[name].dims for name in POSITIONS):
        return np.full((da.sizes["channel"], 3), np.nan)
    columns = (known(da[name].variable).transpose("channel", ...).values for name in POSITIONS)
    return np.stack(
        [
            np.ma.masked_invalid(column.reshape(len(column), -1)).mean(axis=1).filled(np.nan)
            for column in columns
        ],
        axis=1,
    )


def mean_positions(da: xr.DataArray, *over: Hashable) -> dict[str, xr.Variable]:
    """Return the positions that differ along some dims, as they do among recordings, averaged over those."""
    means = {}
    for name in (f"{role}{axis}" for role in ROLES for axis in POSITIONS):
        if (
            name in da.coords
            and da[name].ndim > 1
            and (dims := [dim for dim in over if dim in da[name].dims])
        ):
            coord = known(da[name].variable)
            count = coord.count(dims)
            means[name] = xr.Variable(
                count.dims, (coord.sum(dims) / count.where(count > 0)).data, coord.attrs
            )
    return means


def flattened(positions: Array) -> Array:
    """Return ``(channel, 2)`` seen from above, nose up, at distances that follow the angle from the vertex."""
    x, y, z = positions.T
    distance = np.linalg.norm(positions, axis=1) * np.arctan2(np.hypot(x, y), z) / (np.pi / 2)
    return distance[:, None] * np.c_[np.cos(np.arctan2(y, x)), np.sin(np.arctan2(y, x))]


def neighbours(positions: Array) -> Array:
    """Return ``(pair, 2)``: the channels that lie next to each other, and not far apart."""
    pairs = _next_to_each_other(positions)
    if len(pairs) == 0:
        return pairs
    # The second bound serves positions on a unit sphere, or in millimetres.
    farthest = max(_FARTHEST_NEIGHBOUR, np.nanmedian(np.linalg.norm(positions, axis=1)))
    return pairs[np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1) <= farthest]


def _next_to_each_other(positions: Array) -> Array:
    """Return the sides of Delaunay's triangles on the flat map, or the next along a straight probe."""
    placed = np.flatnonzero(np.isfinite(positions).all(axis=1))
    if len(placed) < 2:
        return np.empty((0, 2), int)
    left, spread, _ = np.linalg.svd(positions[placed] - positions[placed].mean(axis=0), full_matrices=False)
    if spread[1] <= 0.02 * spread[0]:
        in_order = placed[np.argsort(left[:, 0])]
        return np.c_[in_order[:-1], in_order[1:]]
    if len(placed) == 3:
        return np.array([*itertools.combinations(placed, 2)])
    triangles = placed[scipy.spatial.Delaunay(flattened(positions[placed]), qhull_options="QJ Qbb").simplices]
    return np.concatenate([triangles[:, side] for side in ([0, 1], [1, 2], [0, 2])])
