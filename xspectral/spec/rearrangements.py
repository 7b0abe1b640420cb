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


class _Draws(dsa.Array):
    """Values that know their origin. Whatever dask makes of them is a plain array again."""

    origin: Origin


def frozen(da: xr.DataArray) -> xr.DataArray:
    """Return a lazy copy of ``da``."""
    return da.copy(data=da.data.copy() if is_lazy(da.data) else dsa.from_array(da.data, -1, name=False))


def remembered(epochs: xr.DataArray, rearrange: Change) -> xr.DataArray:
    """Return ``rearrange(epochs)``, with values that know their origin."""
    epochs = frozen(epochs)
    draws = rearrange(epochs)
    values = _Draws(draws.data.dask, draws.data.name, draws.data.chunks, meta=draws.data)
    values.origin = Origin(
        epochs, rearrange, values.name, draws.dims, draws.coords.to_dataset().copy(deep=True)
    )
    return draws.copy(deep=False, data=values)


def origin_of(draws: xr.DataArray) -> Origin | None:
    """Return the origin of draws that are just as they were drawn."""
    if not isinstance(draws.data, _Draws):
        return None
    origin = draws.data.origin
    is_same = (origin.name, origin.dims) == (draws.data.name, draws.dims)
    return origin if is_same and origin.coords.identical(draws.coords.to_dataset()) else None


def rearranged(draws: xr.DataArray, transform: Change) -> xr.DataArray:
    """Return ``transform(draws)``, if possible from one transform of their epochs."""
    origin = origin_of(draws)
    if origin is None:
        return transform(draws)
    epochs = origin.epochs.copy(deep=False)
    epochs.attrs = dict(draws.attrs)
    return origin.rearrange(transform(epochs))
