"""Reading any supported file, by its suffix."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from ..core import checks
from ..core.kinds import is_event_list
from ..core.metadata import extended_history
from ..core.time_axis import time_axis
from ..core.times import time_variable
from . import arrays, netcdf, recordings
from .lazy import Chunks, UnreadableFileError
from .text.events import read_event_table
from .text.layout import Options
from .text.signals import read_signals

_TABLES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".asc")
_SUFFIXES = (*netcdf.SUFFIXES, *_TABLES, *arrays.SUFFIXES, *recordings.SUFFIXES)


def existing_file(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of a file that exists and is not empty."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be the name of one file, not a {type(path).__name__}. Read files one by one."
        )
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


def suffix_of(file: Path) -> str:
    """Return the suffix that says how a file is read; netCDF is also known by its contents."""
    for suffix in _SUFFIXES:
        if file.name.lower().endswith(suffix):
            return suffix
    with open(file, "rb") as stream:
        if stream.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return ".nc"
    header = file.with_suffix(".set" if file.suffix.lower() == ".fdt" else ".vhdr")
    if file.suffix.lower() in (".eeg", ".vmrk", ".fdt") and header.exists():
        raise ValueError(f"{file} is one part of a recording. Give the path of {header.name} instead.")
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
    if "time" not in da.dims:
        raise ValueError(
            f"{file} has no 'time' dim, only {da.dims}. "
            "Name the axes of a signal with dims=, or leave sampling_rate= out."
        )
    if "time" not in da.coords or (da["time"].dtype.kind in "iu" and "units" not in da["time"].attrs):
        return da.assign_coords(time=time_variable("time", da["time"].values / rate))
    try:
        stored = time_axis(da).rate
    except ValueError as error:
        raise ValueError(f"{file} has times of its own, so read it without sampling_rate=. {error}") from None
    if not math.isclose(stored, rate, rel_tol=1e-3):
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
    columns: Sequence[str | int] | None = None,
    time_column: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    date_format: str | None = None,
) -> xr.DataArray:
    """Read a signal or a saved result.

    Parameters
    ----------
    path : path-like
        netCDF (``.nc``), a table with a row per sample (``.csv``, ``.tsv``, ``.txt``), ``.npy``, ``.npz``,
        ``.mat``, or with the ``mne`` extra ``.edf``, ``.bdf``, ``.fif``, ``.vhdr`` or ``.set``. Nothing in a
        file is unpickled or evaluated.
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
    columns : sequence of str or int, optional
        The channels of a table, by name or position; by default all its columns.
    time_column : str or int, optional
        A table's times; by default a column of datetimes, or one named like ``time``. The name may give the
        unit, as in ``Time (ms)``.
    separator, decimal, encoding, header, date_format : optional
        For a table that is ambiguous: the character between cells (``" "`` for any white space), ``"."`` or
        ``","``, a code page such as ``"cp1251"``, whether it has a header, and a ``strptime`` pattern.

    Returns
    -------
    xarray.DataArray
        With channel names as in the file. A recording's artefacts, joins and pauses become the coordinates
        ``excluded`` and ``stretch``, which every stage honours.
    """
    file = existing_file(path)
    suffix = suffix_of(file)
    rate = None if sampling_rate is None else checks.positive("sampling_rate", sampling_rate)
    options = Options(separator, decimal, encoding, header, date_format)
    for_tables = {"columns": columns, "time_column": time_column, **vars(options)}
    if suffix not in _TABLES:
        _refuse_options(file, **for_tables)
    if suffix in netcdf.SUFFIXES:
        return _with_rate(netcdf.read_netcdf(file, variable, dims, chunks, group), rate, file)
    _refuse_options(file, group=group, variable=None if suffix in arrays.SUFFIXES else variable)
    if suffix in arrays.SUFFIXES:
        da = arrays.read_array(file, rate, variable, dims, chunks)
    elif suffix in _TABLES:
        _refuse_options(file, dims=None if dims is None or tuple(dims) == ("time", "channel") else dims)
        da = read_signals(file, rate, chunks, columns, time_column, options)
        da = _with_rate(da, rate, file) if da.sizes["time"] > 1 else da
    else:
        _refuse_options(file, dims=dims)
        da = _with_rate(recordings.read_recording(file, chunks), rate, file)
    return _with_history(
        da, "read", path=file.name, sampling_rate=rate, variable=variable, dims=dims, **for_tables
    )


def _with_history(da: xr.DataArray, name: str, **arguments: object) -> xr.DataArray:
    given = {key: value for key, value in arguments.items() if value is not None}
    return da.assign_attrs(history=extended_history("", name, given))


def read_events(
    path: str | os.PathLike[str],
    sampling_rate: float | None = None,
    *,
    time_column: str | int | None = None,
    code_column: str | int | None = None,
    group: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    date_format: str | None = None,
) -> xr.DataArray:
    """Read an event list from a table, or from a recording's annotations.

    Parameters
    ----------
    path : path-like
        A table with a row per event, a saved event list, or a recording that `read` opens through MNE. A
        recording without annotations gives the events of its stimulus channel.
    sampling_rate : float, optional
        In Hz, for a table whose times are sample numbers, counted from 0.
    time_column : str or int, optional
        By default the column named like ``time`` or ``onset``; without a header, the first of numbers.
    code_column : str or int, optional
        By default the column named like ``code``, ``trial_type`` or ``value``, or else the next one.
    group : str, optional
        Which group of a netCDF file.
    separator, decimal, encoding, header, date_format : optional
        As in `read`.

    Returns
    -------
    xarray.DataArray
        The times on ``event``, in the file's order, with ``code`` and a coordinate for each other column.
        Annotations have their ``duration``.
    """
    file = existing_file(path)
    suffix, options = suffix_of(file), Options(separator, decimal, encoding, header, date_format)
    rate = None if sampling_rate is None else checks.positive("sampling_rate", sampling_rate)
    for_tables = {
        "sampling_rate": rate,
        "time_column": time_column,
        "code_column": code_column,
        **vars(options),
    }
    _refuse_options(file, group=None if suffix in netcdf.SUFFIXES else group)
    if suffix in _TABLES:
        events = read_event_table(file, rate, time_column, code_column, options)
        return _with_history(events, "read_events", path=file.name, **for_tables)
    _refuse_options(file, **for_tables)
    if suffix in recordings.SUFFIXES:
        return _with_history(recordings.read_annotations(file), "read_events", path=file.name)
    if suffix in netcdf.SUFFIXES and is_event_list(saved := read(file, group=group)):
        return saved
    raise ValueError(f"{file} holds no event list. Load its times, and pass them to xs.event_list.")
