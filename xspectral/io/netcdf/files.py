"""Opening and writing netCDF.

Only the calling process writes, between rounds of computing, and readers hold no file open. So no
lock is ever shared between processes, and there is none for a cluster to hang on.
"""

import itertools
import math
import mmap
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import dask
import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK

from ...core.engine.blocks import is_lazy
from ..atomic import atomic_path
from ..lazy import reading
from . import encoding

_OTHER_FORMATS = {".npy", ".npz", ".mat", ".csv", ".tsv", ".txt", ".edf", ".bdf", ".fif", ".vhdr", ".set"}
#: Lazy values are computed and written in rounds of this size.
_ROUND_BYTES = 2**28
#: The netCDF library is not thread-safe, and xarray's own lock leaves out its reads of metadata.
LIBRARY_LOCK = threading.RLock()


def _for_reading(path: Path) -> Any:
    """Open a file from a map of its bytes, so that HDF5 shares nothing with any other handle to it.

    Closing one of two handles that share a file frees the strings of the other, and the next read crashes.
    """
    with open(path, "rb") as stream:
        if stream.read(4) != b"\x89HDF":
            return netCDF4.Dataset(path, auto_complex=True)
        try:
            image = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError:  # Some file systems map nothing.
            return netCDF4.Dataset(path, auto_complex=True)
    return netCDF4.Dataset(path.name, memory=image, auto_complex=True)


@contextmanager
def opened(path: Path, mode: Literal["r", "r+", "w"] = "r") -> Iterator[Any]:
    """Open a file with the netCDF library, while no other thread uses it."""
    with (
        LIBRARY_LOCK,
        HDF5_LOCK,
        _for_reading(path) if mode == "r" else netCDF4.Dataset(path, mode, auto_complex=True) as file,
    ):
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def _groups(result: object) -> dict[str, xr.DataArray | xr.Dataset]:
    if isinstance(result, xr.DataTree):
        return {node.relative_to(result).removeprefix("."): node.to_dataset() for node in result.subtree}
    if not isinstance(result, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"save takes a DataArray, Dataset or DataTree and then a path, not {type(result).__name__} first."
        )
    return {"": result}


def save(da: xr.DataArray | xr.Dataset | xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write results to netCDF4, so that `read` gives back identical ones.

    The file appears whole or not at all. Lazy values are computed and written piece by piece.

    Parameters
    ----------
    da : xarray.DataArray, xarray.Dataset or xarray.DataTree
        Any array, or several: ``read(path, variable=, group=)`` gives each back. Complex values take xarray's
        ``auto_complex`` form. Attrs that netCDF cannot hold, such as None or nested dicts, and stacked dims
        are kept too.
    path : path-like
        The file, by convention ``*.nc``. Missing folders are made.
    """
    groups = _groups(da)
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise ValueError(f"save writes netCDF, but {path} is named like another format. End the name in .nc.")
    for name in (part for group in groups for part in group.split("/") if part):
        if not encoding.is_netcdf_name(name):
            raise ValueError(f"netCDF cannot hold a group named {name!r}. Rename that node.")
    size = sum(item.nbytes for item in groups.values())
    if size <= _ROUND_BYTES:
        groups = dict(zip(groups, dask.compute(*groups.values()), strict=True))
    encoded = {group: encoding.encode(item) for group, item in groups.items()}
    size = sum(dataset.nbytes + 2**15 for dataset, _ in encoded.values())
    with atomic_path(path, size) as temporary:
        for number, (group, (dataset, arrays)) in enumerate(encoded.items()):
            lazy = [
                name for name in arrays if is_lazy(dataset[name].data) and dataset[name].dtype.kind in "iufc"
            ]
            rest = (dataset.drop_vars(lazy).reset_coords() if lazy else dataset).compute()
            # to_netcdf would ask a cluster's scheduler for a lock.
            with opened(temporary, "r+" if number else "w") as file:
                node = file.createGroup(group) if group else file
                for dim, length in dataset.sizes.items() if group else ():
                    node.createDimension(dim, length)  # Or it would share a parent's.
                rest.dump_to_store(xr.backends.NetCDF4DataStore(node, lock=False))
            for name in lazy:
                coordinates = " ".join(str(key) for key in dataset[name].coords if key not in dataset.dims)
                _stream(temporary, group, name, dataset[name].variable, coordinates)


def _stream(path: Path, group: str, name: str, values: xr.Variable, coordinates: str) -> None:
    with opened(path, "r+") as file:
        node = file[group] if group else file
        for dim, size in values.sizes.items():
            if dim not in node.dimensions:
                node.createDimension(dim, size)
        stored = node.createVariable(name, values.dtype, values.dims, fill_value=False)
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
                (file[group] if group else file)[name][place] = np.ascontiguousarray(block)


def groups_of(path: Path) -> list[str]:
    """Return the groups of a file that has no variables outside them."""
    with reading(path, "netCDF"), opened(path) as file:
        return [] if file.variables else list(file.groups)


def attrs_of(path: Path) -> dict[str, Any]:
    """Return the attrs of a file itself."""
    with reading(path, "netCDF"), opened(path) as file:
        return {name: file.getncattr(name) for name in file.ncattrs()}
