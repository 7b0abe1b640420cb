"""Draws that only rearrange epochs have the coefficients of the data, so those are made once."""

import weakref
from collections.abc import Callable
from typing import NamedTuple

import xarray as xr

from ..core.engine.blocks import is_lazy

Change = Callable[[xr.DataArray], xr.DataArray]


class _Origin(NamedTuple):
    epochs: xr.DataArray
    rearrange: Change
    dims: tuple[object, ...]
    coords: xr.Dataset


#: By the name of the draws' dask array, which any change to their values replaces.
_origins: dict[str, _Origin] = {}


def remembered(epochs: xr.DataArray, rearrange: Change) -> xr.DataArray:
    """Return ``rearrange(epochs)``, whose origin is known for as long as its values exist."""
    draws = rearrange(epochs)
    _origins[name := draws.data.name] = _Origin(epochs, rearrange, draws.dims, draws.coords.to_dataset())
    weakref.finalize(draws.data.dask, _origins.pop, name, None)
    return draws


def rearranged(draws: xr.DataArray, transform: Change) -> xr.DataArray | None:
    """Return ``transform(draws)`` from one transform of their epochs, if they are just as they were drawn."""
    origin = _origins.get(draws.data.name) if is_lazy(draws.data) else None
    if origin is None or origin.dims != draws.dims or not origin.coords.identical(draws.coords.to_dataset()):
        return None
    result = origin.rearrange(transform(origin.epochs))
    return result.assign_attrs(
        {key: value for key, value in draws.attrs.items() if key not in ("long_name", "units")}
    )
