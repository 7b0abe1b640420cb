"""Reading and writing netCDF.

Only the calling process writes, between rounds of computing, and readers hold no file open. So no
lock is ever shared between processes, and there is none for a cluster to hang on.
"""

import itertools
import math
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal

import dask
import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK

from ..core import checks
from ..core.blocks import is_lazy
from ..core.memory import require_memory
from ..core.types import AnyArray, Array
from . import encoding
from .atomic import atomic_path
from .lazy import Chunks, Index, UnreadableFileError, chunks_by_dim, file_array, reading

SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_OTHER_FORMATS = {".npy", ".npz", ".mat", ".csv", ".tsv", ".txt", ".edf", ".bdf", ".fif", ".vhdr", ".set"}
#: Lazy values are computed and written in rounds of this size.
_ROUND_BYTES = 2**28
#: The netCDF library is not thread-safe, and xarray's own lock leaves out its reads of metadata.
LIBRARY_LOCK = threading.RLock()


@contextmanager
def opened(path: Path, mode: Literal["r", "r+", "w"] = "r") -> Iterator[Any]:
    """Open a file with the netCDF library, while no other thread uses it."""
    with LIBRARY_LOCK, HDF5_LOCK, netCDF4.Dataset(path, mode, auto_complex=True) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def save(da: xr.DataArray, path: str | os.PathLike[str]) -> None:
    """Write an array to netCDF4, so that `read` gives back an identical one.

    The file appears whole or not at all. Lazy values are computed and written piece by piece.

    Parameters
    ----------
    da : xarray.DataArray
        Any array. Complex values take xarray's ``auto_complex`` form. Attrs that netCDF cannot hold,
        such as None or nested dicts, and stacked dims are kept too.
    path : path-like
        The file, by convention ``*.nc``. Missing folders are made.
    """
    if isinstance(da, xr.Dataset):
        checks.require_array(da, "save")
    if not isinstance(da, xr.DataArray):
        raise TypeError(f"save takes a DataArray and then a path, not {type(da).__name__} first.")
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise ValueError(f"save writes netCDF, but {path} is named like another format. End the name in .nc.")
    if da.nbytes <= _ROUND_BYTES or da.dtype.kind not in "iufc":
        da = da.compute()
    dataset, main = encoding.encode(da)
    values = dataset[main].variable
    if is_lazy(values.data):
        dataset = dataset.drop_vars(main).compute().reset_coords()
    with atomic_path(path, dataset.nbytes + is_lazy(values.data) * values.nbytes + 2**15) as temporary:
        dataset = dataset.compute()
        with opened(temporary, "w") as file:  # to_netcdf would ask a cluster's scheduler for a lock.
            dataset.dump_to_store(xr.backends.NetCDF4DataStore(file, lock=False))
        if is_lazy(values.data):
            coordinates = " ".join(
                str(name) for name in da.coords if name not in da.dims and " " not in str(name)
            )
            _stream(temporary, main, values, coordinates)


def _stream(path: Path, name: str, values: xr.Variable, coordinates: str) -> None:
    with opened(path, "r+") as file:
        for dim, size in values.sizes.items():
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        stored = file.createVariable(name, values.dtype, values.dims, fill_value=False)
        stored.setncatts(values.attrs | ({"coordinates": coordinates} if coordinates else {}))
    data = values.data
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in data.chunks]
    places = itertools.product(*([slice(*span) for span in itertools.pairwise(axis)] for axis in edges))
    blocks = zip(places, data.to_delayed().flat, strict=True)
    per_round = max(1, _ROUND_BYTES // (math.prod(data.chunksize) * data.dtype.itemsize))
    while batch := list(itertools.islice(blocks, per_round)):
        computed = dask.compute(*(block for _, block in batch))
        with opened(path, "r+") as file:
            for (place, _), block in zip(batch, computed, strict=True):
                file[name][place] = np.ascontiguousarray(block)


def _load(path: Path, name: str, index: Index) -> Array:
    with opened(path) as file:
        return np.asarray(file[name][index])


def groups_of(path: Path) -> list[str]:
    """Return the groups of a file that has no variables outside them."""
    with reading(path, "netCDF"), opened(path) as file:
        return [] if file.variables else list(file.groups)


def attrs_of(path: Path) -> dict[str, Any]:
    """Return the attrs of a file itself."""
    with reading(path, "netCDF"), opened(path) as file:
        return {name: file.getncattr(name) for name in file.ncattrs()}


def _check_whole(path: Path, group: str | None) -> None:
    with opened(path) as file:
        version = getattr(file, encoding.FORMAT_ATTR, 0)
        groups, has_variables = list(file.groups), bool(file.variables)
        classic = file.data_model.startswith("NETCDF3")
        needed = sum(item.size * item.dtype.itemsize for item in file.variables.values()) if classic else 0
    if version > encoding.FORMAT_VERSION:
        raise UnreadableFileError(
            f"{path} has format version {version}, from a newer xspectral. Upgrade to read it."
        )
    if needed > path.stat().st_size:  # The library would fill in zeros.
        raise UnreadableFileError(f"{path} is truncated: its variables take {needed:,} bytes. Copy it again.")
    if (group is None and groups and not has_variables) or (
        group and group.strip("/").split("/")[0] not in groups
    ):
        if not groups:
            raise UnreadableFileError(f"{path} has no groups. Leave group= out.")
        raise UnreadableFileError(
            f"{path}: name one of its groups with group=. {checks.suggestion(group, groups)}"
        )


def _decoded(raw: xr.Dataset, foreign: bool) -> xr.Dataset:
    for variable in raw.variables.values() if foreign else ():
        if variable.dtype.kind == "f":  # What was never written holds the library's default.
            marked = {"_FillValue", "missing_value"} & set(variable.attrs)
            variable.attrs |= (
                {} if marked else {"_FillValue": netCDF4.default_fillvals[variable.dtype.str[1:]]}
            )
    options: dict[str, Any] = {"decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False)}
    try:
        return xr.decode_cf(raw, **options)
    except ValueError:  # Units such as "ms since start" name no date.
        return xr.decode_cf(raw, decode_times=False, **options)


def _choose(path: Path, raw: xr.Dataset, variable: str | None) -> str:
    listed = {
        name
        for attrs in (raw.attrs, *(item.attrs for item in raw.variables.values()))
        for name in attrs.get("coordinates", "").split()
    }
    names = [str(name) for name in raw.data_vars if name not in listed]
    arrays = [name for name in names if raw[name].ndim] or names
    if variable is None and len(arrays) == 1:
        return arrays[0]
    if variable is None or variable not in raw.variables:
        raise UnreadableFileError(
            f"{path}: name one of its arrays with variable=. {checks.suggestion(variable, names)}"
        )
    return variable


def read_netcdf(
    path: Path, variable: str | None, dims: Sequence[str] | None, chunks: Chunks, group: str | None
) -> xr.DataArray:
    """Return one variable of a netCDF file, unpacked, with no encoding to pass on."""
    with reading(path, "netCDF"):
        _check_whole(path, group)
    options: dict[str, Any] = {"engine": "netcdf4", "group": group, "decode_cf": False, "auto_complex": True}
    with LIBRARY_LOCK:
        with reading(path, "netCDF"):
            source = xr.open_dataset(path, **options)
        with source:
            saved = encoding.main_variable(source)
            name = saved if saved and variable is None else _choose(path, source, variable)
            stored = source.variables[name]
            if dims is not None and len(dims) != stored.ndim:
                raise ValueError(
                    f"dims={tuple(dims)} does not fit {name!r} in {path}, whose dims are {stored.dims}."
                )
            lazy = chunks is not None and stored.dtype.kind in "iufc" and stored.size > 0 and stored.ndim > 0
            if not lazy:
                require_memory(stored.shape, stored.dtype, "Read it lazily with chunks='auto'.")
            wanted = {
                name,
                *stored.dims,
                *f"{stored.attrs.get('coordinates', '')} {source.attrs.get('coordinates', '')}".split(),
            }
            raw = source if name == saved else source.drop_vars(set(source.variables) - wanted)
            with reading(path, "netCDF"):
                raw = (raw.drop_vars(name) if lazy else raw).compute()
    if lazy:
        sizes = dict(zip(dims or stored.dims, stored.shape, strict=True))
        inside = f"{group}/{name}" if group else name
        data: AnyArray = file_array(path, sizes, stored.dtype, partial(_load, path, inside), chunks, inside)
        raw[name] = xr.Variable(stored.dims, data, stored.attrs)
    with reading(path, "netCDF"):
        dataset = _decoded(raw, foreign=saved is None)
        da = encoding.decode(dataset) if name == saved else dataset[name].drop_encoding()
    da.attrs.pop(encoding.FORMAT_ATTR, None)
    if dims is not None:
        da = da.rename({old: new for old, new in zip(da.dims, dims, strict=True) if old != new})
    return da if chunks is None or lazy or da.dtype == object else da.chunk(chunks_by_dim(chunks, da.dims))
