"""Draws that only rearrange epochs have the coefficients of the data, so those are made once."""

from collections.abc import Callable
from typing import NamedTuple

import dask.array as dsa
import xarray as xr

from ..core.engine.blocks import is_lazy

Change = Callable[[xr.DataArray], xr.DataArray]


class Origin(NamedTuple):
    """Where draws came from, and what they looked like then."""

    #: Lazy, so that no later change to the user's array reaches them.
    epochs: xr.DataArray
    rearrange: Change
    name: str
    dims: tuple[object, ...]
    coords: xr.Dataset
    #: Of a jackknife: the draw that leaves out each epoch.
    blocks: xr.Variable | None


def frozen(da: xr.DataArray) -> xr.DataArray:
    """Return a lazy copy of ``da``."""
    return da.copy(data=da.data.copy() if is_lazy(da.data) else dsa.from_array(da.data, -1, name=False))


def remembered(epochs: xr.DataArray, rearrange: Change, blocks: xr.Variable | None = None) -> xr.DataArray:
    """Return ``rearrange(epochs)``, with values that know their origin."""
    epochs = frozen(epochs)
    draws = rearrange(epochs)
    coords = draws.coords.to_dataset().copy(deep=True)
    # Whatever dask makes of this array is a new one, without the attribute.
    draws.data.xspectral_origin = Origin(epochs, rearrange, draws.data.name, draws.dims, coords, blocks)
    return draws


def origin_of(draws: xr.DataArray) -> Origin | None:
    """Return the origin of draws that are just as they were drawn."""
    origin: Origin | None = getattr(draws.data, "xspectral_origin", None)
    if origin is None:
        return None
    is_same = (origin.name, origin.dims) == (draws.data.name, draws.dims)
    if not is_same or not origin.coords.identical(draws.coords.to_dataset()):
        return None
    epochs = origin.epochs.copy(deep=False)
    epochs.attrs = dict(draws.attrs)
    return origin._replace(epochs=epochs)


def rearranged(draws: xr.DataArray, transform: Change) -> xr.DataArray:
    """Return ``transform(draws)``, if possible from one transform of their epochs."""
    origin = origin_of(draws)
    if origin is None:
        return transform(draws)
    return remembered(transform(origin.epochs), origin.rearrange, origin.blocks)
