"""The stored form of a DataArray: plain netCDF, with a JSON note of what netCDF cannot hold."""

import datetime
import json
import re
import unicodedata
from collections.abc import Collection, Hashable
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.engine.blocks import is_lazy
from ...core.metadata import multiindex_levels, netcdf_holds, without_multiindex
from ...core.schema import RESERVED_COLUMNS

#: The versions of a file with one array or with trials, and of one with a Dataset or a DataTree.
FORMAT_VERSION, NEWEST_VERSION = 1, 2
FORMAT_ATTR = "xspectral_format"
NOTE_ATTR = "xspectral_note"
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


def coordinate_name(label: str, number: int, taken: Collection[Hashable]) -> str:
    """Return a name for a table's column that netCDF can hold, and that means nothing else to the library."""
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFC", label)).strip("_")[:50]
    return name if name and name not in (*RESERVED_COLUMNS, *taken) else f"column_{number + 1}"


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


def _encode_arrays(holder: Any, arrays: dict[str, xr.Variable], version: int, /, **note: Any) -> xr.Dataset:
    """Return arrays with the coordinates of ``holder``, as they are stored."""
    for name in (*holder.dims, *holder.coords):
        if not is_netcdf_name(name):
            raise ValueError(f"netCDF cannot hold a dim or coordinate named {name!r}. Use .rename() first.")
    notes, variables = {}, {}
    for name, variable in {**holder.coords.variables, **arrays}.items():
        label = (
            f"the coordinate {name!r}"
            if name not in arrays
            else f"the array {name!r}"
            if version > 1
            else "the array"
        )
        variables[name], notes[name] = _encode_variable(label, variable)
        variables[name].attrs |= {FORMAT_ATTR: version} if name in arrays else {}
    dataset = xr.Dataset(
        variables, attrs={FORMAT_ATTR: version, NOTE_ATTR: json.dumps(note | {"variables": notes})}
    )
    # CF lists coordinates with spaces between them, so names with spaces stay variables.
    return dataset.set_coords([name for name in holder.coords if " " not in str(name)])


def encode(result: xr.DataArray | xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Return the dataset to write, and the names of its arrays."""
    stacked = multiindex_levels(result)
    if isinstance(result, xr.DataArray):
        da = without_multiindex(result) if stacked else result
        usable = is_netcdf_name(da.name) and da.name not in da.coords and da.name not in da.dims
        main = str(da.name) if usable else _UNNAMED
        note = {"main": main, "name": to_json(da.name), "stacked": stacked}
        return _encode_arrays(da, {main: da.variable}, FORMAT_VERSION, **note), [main]
    plain = result.reset_index(list(stacked)) if stacked else result
    for name in plain.data_vars:
        if not is_netcdf_name(name):
            raise ValueError(f"netCDF cannot hold an array named {name!r}. Use .rename() first.")
    arrays = {str(name): plain.variables[name] for name in plain.data_vars}
    own, about = _encode_variable("the dataset", xr.Variable((), 0, plain.attrs))
    dataset = _encode_arrays(
        plain, arrays, NEWEST_VERSION, arrays=list(arrays), stacked=stacked, attrs=about["attrs"]
    )
    dataset.attrs = own.attrs | dataset.attrs
    return dataset, list(arrays)


def stored_arrays(note_text: str | None, variables: Collection[str]) -> list[str]:
    """Return the names of the arrays that `encode` stored, if the group still is as it wrote it."""
    note = json.loads(note_text) if note_text else {}
    if not note or set(note["variables"]) != set(variables):
        return []
    return [note["main"]] if "main" in note else note["arrays"]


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


def decode(dataset: xr.Dataset, array: str) -> xr.DataArray:
    """Undo `encode` for one array."""
    note = json.loads(dataset.attrs[NOTE_ATTR])
    variables = {}
    for name, about in note["variables"].items():
        stored = dataset.variables.get(name)
        if stored is None or not set(stored.dims) <= set(dataset.variables[array].dims):
            continue  # It belongs to another array.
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
    main = variables.pop(array)
    da = xr.DataArray(main, coords=variables, name=from_json(note.get("name", array)), attrs=main.attrs)
    for dim, levels in note["stacked"].items():
        if dim not in da.dims:
            continue
        index = pd.MultiIndex.from_arrays([da[level].values for level in levels], names=levels)
        da = da.drop_vars(levels).assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
        for level in levels:
            da[level].attrs.update(variables[level].attrs)
    return da
