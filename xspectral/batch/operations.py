"""The table of what a recipe's steps may do."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from .. import events, spec, sync, timescale
from ..core import checks
from ..core.metadata import extended_history
from ..io import read, read_events

Dims = str | list[str]


def _selector(method: str) -> Callable[..., xr.DataArray]:
    def select(da: xr.DataArray, /, **labels: Any) -> xr.DataArray:
        for dim, wanted in labels.items():
            checks.one_of("The dim", dim, [*da.dims, *da.coords] if method == "sel" else da.dims)
            known = dict.fromkeys(da[dim].values.flat[:1000])
            try:
                da = _selected(da, method, dim, wanted)
                if da.size == 0:
                    raise KeyError
            except (KeyError, IndexError):
                raise ValueError(
                    f"{dim} has nothing in {wanted!r}. {checks.suggestion(wanted, known)}"
                ) from None
        return da

    return select


def _selected(da: xr.DataArray, method: str, dim: str, wanted: Any) -> xr.DataArray:
    """Select by label or by range. A range of times leaves out its end, as everywhere; others include it."""
    coordinate = da[dim]
    if coordinate.ndim != 1:
        raise ValueError(f"{method} needs a coordinate along one dim, and {dim!r} has {coordinate.dims}.")
    if isinstance(wanted, dict):
        wanted = slice(wanted.get("start"), wanted.get("stop"), wanted.get("step"))
        if method == "sel" and coordinate.dtype.kind in "iuf":
            low, high = (
                np.inf * side if edge is None else edge
                for edge, side in ((wanted.start, -1), (wanted.stop, 1))
            )
            inside = (coordinate.values >= low - 1e-9) & (
                coordinate.values < high + (-1e-9 if dim == "time" else 1e-9)
            )
            at = np.flatnonzero(inside)[:: wanted.step]
            # A slice keeps the chunks, and is far cheaper for dask.
            is_run = len(at) and at[-1] - at[0] + 1 == len(at)
            return da.isel({coordinate.dims[0]: slice(at[0], at[-1] + 1) if is_run else at})
    elif method == "sel" and coordinate.dtype.kind in "OU":
        wanted = [*map(str, wanted)] if isinstance(wanted, list) else str(wanted)
    if dim in da.dims:
        return getattr(da, method)({dim: wanted})
    return da.isel({coordinate.dims[0]: coordinate.isin(wanted).values})


def _reducer(method: str) -> Callable[..., xr.DataArray]:
    def reduce(da: xr.DataArray, /, dim: Dims, skipna: bool = False) -> xr.DataArray:
        dims = checks.some_of("dim", dim, da.dims)[0]
        return getattr(da, method)(dims, skipna=checks.flag("skipna", skipna), keep_attrs=True)

    return reduce


def _locator(method: str) -> Callable[..., xr.DataArray]:
    def locate(da: xr.DataArray, /, dim: str) -> xr.DataArray:
        found = getattr(da, method)(checks.one_of("dim", dim, da.dims), keep_attrs=True)
        unit = {"units": da[dim].attrs.get("units", "1")} if found.dtype.kind not in "mM" else {}
        return found.rename(f"{method}_{dim}").assign_attrs(
            long_name=f"{dim} at the {method[3:]}imum", **unit
        )

    return locate


def _quantile(da: xr.DataArray, /, q: float | list[float], dim: str) -> xr.DataArray:
    return da.chunk({checks.one_of("dim", dim, da.dims): -1}).quantile(q, dim, skipna=False, keep_attrs=True)


def _elementwise(function: Callable[[Any], Any], unit: str | None = None) -> Callable[..., xr.DataArray]:
    def apply(da: xr.DataArray, /) -> xr.DataArray:
        return da.copy(data=function(da.data)).assign_attrs({"units": unit} if unit else {})

    return apply


PLAIN: dict[str, Callable[..., xr.DataArray]] = {
    **{name: _selector(name) for name in ("sel", "isel")},
    **{name: _reducer(name) for name in ("mean", "median", "std", "sum", "min", "max")},
    **{name: _locator(name) for name in ("idxmax", "idxmin")},
    "quantile": _quantile,
    **{name: _elementwise(getattr(np, name)) for name in ("abs", "real", "imag")},
    "angle": _elementwise(np.angle, "rad"),
}
#: These take a path in place of the result so far.
READERS: dict[str, Callable[..., xr.DataArray]] = {"read": read, "read_events": read_events}
STAGES: dict[str, Callable[..., xr.DataArray]] = {
    f"{area.__name__.rpartition('.')[2]}.{name}": getattr(area, name)
    for area in (spec, events, sync, timescale)
    for name in area.__all__
    if name != "table"  # It gives no DataArray.
}
OPERATIONS = STAGES | PLAIN | READERS


def apply(name: str, da: xr.DataArray, arguments: dict[str, Any]) -> xr.DataArray:
    """Return the result of one step."""
    if name in READERS:
        return READERS[name](**arguments)
    result = OPERATIONS[name](da, **arguments)
    if name in PLAIN:
        return result.assign_attrs(history=extended_history(da.attrs.get("history"), name, arguments))
    return result
