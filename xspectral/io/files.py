"""Reading any supported file, by its suffix."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ..core import checks
from ..core.metadata import extended_history
from ..core.time_axis import time_axis, time_variable
from . import arrays, netcdf, recordings
from .lazy import Chunks, UnreadableFileError

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_SUFFIXES = (*_NETCDF, *arrays.SUFFIXES, *recordings.SUFFIXES)


def existing_file(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of a file that exists and is not empty."""
    file = Path(path).expanduser().absolute()
    if not file.exists():
        nearby = sorted(os.listdir(file.parent))[:2000] if file.parent.is_dir() else []
        raise FileNotFoundError(
            f"{path} does not exist. {checks.suggestion(file.name, nearby) if nearby else ''}".strip()
        )
    if not file.is_file():
        raise IsADirectoryError(f"{path} is not a file. Give the path of one recording.")
    if file.stat().st_size == 0:
        raise UnreadableFileError(f"{path} is empty (0 bytes).")
    return file


def _suffix(file: Path) -> str:
    for suffix in _SUFFIXES:
        if file.name.lower().endswith(suffix):
            return suffix
    with open(file, "rb") as stream:
        if stream.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return ".nc"
    raise ValueError(
        f"{file} has the suffix {file.suffix!r}, which is not read. Supported: {', '.join(_SUFFIXES)}."
    )


def _refuse_options(file: Path, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name}= does not apply to {file}. Leave it out.")


def _with_rate(da: xr.DataArray, rate: float | None, file: Path) -> xr.DataArray:
    if rate is None:
        return da
    checks.require_dims(da, "time", remedy="Name the axes with dims=.")
    if "time" not in da.coords:
        return da.assign_coords(time=time_variable("time", np.arange(da.sizes["time"]) / rate))
    if not math.isclose(stored := time_axis(da).rate, rate, rel_tol=1e-3):
        raise ValueError(
            f"{file} is sampled at {stored:g} Hz, not at sampling_rate={rate:g}. Leave that out."
        )
    return da


def read(
    path: str | os.PathLike[str],
    sampling_rate: float | None = None,
    *,
    variable: str | None = None,
    dims: Sequence[str] | None = None,
    chunks: Chunks = None,
    group: str | None = None,
) -> xr.DataArray:
    """Read a signal or a saved result.

    Parameters
    ----------
    path : path-like
        netCDF (``.nc``), ``.npy``, ``.npz``, ``.mat``, or with the ``mne`` extra ``.edf``, ``.bdf``,
        ``.fif``, ``.vhdr`` or ``.set``. Nothing in a file is unpickled or evaluated.
    sampling_rate : float, optional
        In Hz, for a file without times. In ``.npz`` and ``.mat``, a number named ``fs``, ``sfreq``,
        ``srate`` or ``sampling_rate`` serves too.
    variable : str, optional
        Which array, if the file has several; ``"a.b"`` is a field of a MATLAB struct.
    dims : sequence of str, optional
        The names of the axes; by default the last of ``("epoch", "channel", "time")``.
    chunks : mapping, int or "auto", optional
        Read lazily, as in ``{"epoch": 100}``. A bare size is for ``epoch``, or else for ``time``.
    group : str, optional
        Which group of a netCDF file.

    Returns
    -------
    xarray.DataArray
        With channel names as in the file.
    """
    file = existing_file(path)
    suffix = _suffix(file)
    rate = None if sampling_rate is None else checks.positive("sampling_rate", sampling_rate)
    if suffix in _NETCDF:
        return _with_rate(netcdf.read_netcdf(file, variable, dims, chunks, group), rate, file)
    _refuse_options(file, group=group)
    if suffix in arrays.SUFFIXES:
        da = arrays.read_array(file, rate, variable, dims, chunks)
    else:
        _refuse_options(file, variable=variable, dims=dims)
        da = _with_rate(recordings.read_recording(file, chunks), rate, file)
    given = {"path": file.name, "sampling_rate": rate, "variable": variable, "dims": dims}
    history = extended_history("", "read", {key: value for key, value in given.items() if value is not None})
    return da.assign_attrs(history=history)
