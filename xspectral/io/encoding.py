"""The stored form of a DataArray: plain netCDF, with a JSON note of what netCDF cannot hold."""

import datetime
import json
import re
import unicodedata
from collections.abc import Hashable
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.blocks import is_lazy
from ..core.metadata import multiindex_levels, netcdf_holds, without_multiindex

FORMAT_VERSION = 1
FORMAT_ATTR = "xspectral_format"
_NOTE_ATTR = "xspectral_note"
_UNNAMED = "__xarray_dataarray_variable__"
#: Attrs that readers would act on, changing the values.
_ACTIVE_ATTRS = frozenset(
    {
        *("scale_factor", "add_offset", "missing_value", "coordinates", "dtype", "calendar", "bounds"),
        *("least_significant_digit", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", FORMAT_ATTR),
    }
)
_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}


def to_json(value: Any) -> Any:
    """Return JSON data from which `from_json` rebuilds ``value``. Every JSON object is a type tag."""
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        plain = array.astype(np.int64) if array.dtype.kind in "mM" else array
        if array.dtype.kind in "biufcmMUSO":
            return {
                "numpy": [array.dtype.str, list(array.shape), [to_json(x) for x in plain.ravel().tolist()]]
            }
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [to_json(item) for item in value]
    if isinstance(value, dict):
        return {"dict": [[to_json(key), to_json(item)] for key, item in value.items()]}
    for tag, kind in _COLLECTIONS.items():
        if isinstance(value, kind):
            return {tag: [to_json(item) for item in value]}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, PurePath):
        return {"path": str(value)}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, datetime.date):
        return {"datetime" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    raise TypeError(f"it holds a {type(value).__name__}. Convert that to text, numbers, lists or dicts")


def from_json(data: Any) -> Any:
    """Undo `to_json`. Only the types that it lists can be built."""
    if isinstance(data, list):
        return [from_json(item) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    content = from_json(content)
    if tag == "numpy":
        dtype, shape, items = content
        return np.fromiter(items, np.dtype(dtype), len(items)).reshape(shape)[()]
    builders = {
        **_COLLECTIONS,
        "dict": dict,
        "complex": lambda parts: complex(*parts),
        "bytes": bytes.fromhex,
        "path": Path,
        "timedelta": lambda parts: datetime.timedelta(*parts),
        "datetime": datetime.datetime.fromisoformat,
        "date": datetime.date.fromisoformat,
    }
    return builders[tag](content)


def is_netcdf_name(name: object) -> bool:
    """Return whether netCDF gives a name back unchanged."""
    legal = isinstance(name, str) and re.fullmatch(r"[^\W_][^/\x00-\x1f\x7f]{0,60}(?<! )", name)
    return bool(legal) and unicodedata.is_normalized("NFC", str(name))


def _is_plain_attr(key: Hashable, value: Any, variable: xr.Variable) -> bool:
    read_as_time = key == "units" and (variable.dtype.kind in "mM" or " since " in str(value))
    return is_netcdf_name(key) and key not in _ACTIVE_ATTRS and netcdf_holds(value) and not read_as_time


def _encode_variable(label: str, variable: xr.Variable) -> tuple[xr.Variable, dict[str, Any]]:
    plain = {key: value for key, value in variable.attrs.items() if _is_plain_attr(key, value, variable)}
    data = variable.data if variable.chunks is not None else np.asarray(variable.values)
    note: dict[str, Any] = {"attrs": [], "dtype": data.dtype.str}
    if (zone := getattr(variable.dtype, "tz", None)) is not None:
        note["zone"] = str(zone)
    try:
        for key, value in variable.attrs.items():
            part = f"The attr {key!r} of {label}"
            if key not in plain:
                note["attrs"].append([to_json(key), to_json(value)])
        part = label.capitalize()
        if data.dtype.kind == "T":
            data, note["dtype"] = data.astype(object), "|O"
        if data.dtype.kind == "O" and not all(isinstance(item, str) for item in np.asarray(data).flat):
            note["values"] = to_json(list(np.asarray(data).flat))
            data = np.array([str(item) for item in np.asarray(data).flat], object).reshape(data.shape)
    except TypeError as error:
        raise TypeError(f"{part} cannot be saved: {error}.") from None
    if data.size == 0 and data.dtype.kind in "OUSmM":
        data = np.zeros(data.shape, np.int64)
    return xr.Variable(
        variable.dims, data.astype(np.float32) if data.dtype == np.float16 else data, plain
    ), note


def encode(da: xr.DataArray) -> tuple[xr.Dataset, str]:
    """Return the dataset to write, and the name of its main variable."""
    stacked = multiindex_levels(da)
    da = without_multiindex(da) if stacked else da
    for name in (*da.dims, *da.coords):
        if not is_netcdf_name(name):
            raise ValueError(f"netCDF cannot hold a dim or coordinate named {name!r}. Use .rename() first.")
    usable = is_netcdf_name(da.name) and da.name not in da.coords and da.name not in da.dims
    main = str(da.name) if usable else _UNNAMED
    notes, variables = {}, {}
    for name, variable in {**da.coords.variables, main: da.variable}.items():
        label = "the array" if name == main else f"the coordinate {name!r}"
        variables[name], notes[name] = _encode_variable(label, variable)
    variables[main].attrs[FORMAT_ATTR] = FORMAT_VERSION
    note = {"main": main, "name": to_json(da.name), "stacked": stacked, "variables": notes}
    dataset = xr.Dataset(variables, attrs={FORMAT_ATTR: FORMAT_VERSION, _NOTE_ATTR: json.dumps(note)})
    # CF lists coordinates with spaces between them, so names with spaces stay variables.
    return dataset.set_coords([name for name in da.coords if " " not in str(name)]), main


def main_variable(dataset: xr.Dataset) -> str | None:
    """Return the name of the array that `encode` stored, if the dataset still is as it wrote it."""
    if _NOTE_ATTR not in dataset.attrs:
        return None
    note = json.loads(dataset.attrs[_NOTE_ATTR])
    return str(note["main"]) if set(note["variables"]) == set(dataset.variables) else None


def _restored(data: Any, dtype: np.dtype[Any]) -> Any:
    """Return stored values in their first dtype, unless another program has since put others in the file."""
    if data.dtype == dtype or (is_lazy(data) and dtype != np.float16):
        return data
    restored = (
        data.astype(dtype)
        if data.size == 0 or data.dtype.kind in (dtype.kind, *"OUS" * (dtype.kind in "OUS"))
        else data
    )
    fits = data.size == 0 or is_lazy(data) or np.all((restored.astype(data.dtype) == data) | (data != data))
    return restored if fits else data


def decode(dataset: xr.Dataset) -> xr.DataArray:
    """Undo `encode`."""
    note = json.loads(dataset.attrs[_NOTE_ATTR])
    variables = {}
    for name, about in note["variables"].items():
        stored = dataset.variables[name]
        data = stored.data if stored.chunks is not None else stored.values
        if "values" in about:
            items = from_json(about["values"])
            data = np.fromiter(items, object, len(items)).reshape(stored.shape)
        else:
            data = _restored(data, np.dtype(about["dtype"]))
        if "zone" in about:
            data = pd.DatetimeIndex(data, tz="UTC").tz_convert(about["zone"])
        attrs = {key: value for key, value in stored.attrs.items() if key != FORMAT_ATTR}
        variables[name] = xr.Variable(stored.dims, data, attrs | dict(from_json(about["attrs"])))
    main = variables.pop(note["main"])
    da = xr.DataArray(main, coords=variables, name=from_json(note["name"]), attrs=main.attrs)
    for dim, levels in note["stacked"].items():
        index = pd.MultiIndex.from_arrays([da[level].values for level in levels], names=levels)
        da = da.drop_vars(levels).assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
        for level in levels:
            da[level].attrs.update(variables[level].attrs)
    return da
