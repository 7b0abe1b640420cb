"""Reading the signal of any supported file."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from ..core import checks
from ..core.metadata import extended_history
from ..core.time.axis import time_axis
from ..core.time.units import time_variable
from . import formats
from .contents import Request, Stream
from .lazy import Chunks, UnreadableFileError, chunks_by_dim


def named(found: list[Stream], name: str, path: object) -> Stream:
    """Return the stream of a name or an alias."""
    for matches in (
        [stream for stream in found if stream.name == name],
        [stream for stream in found if name in stream.aliases],
    ):
        if len(matches) == 1:
            return matches[0]
    names = [stream.name for stream in found]
    raise ValueError(f"{path} has no one stream {name!r} of this kind. {checks.suggestion(name, names)}")


def _signal(found: list[Stream], name: str | None, path: Path, argument: str) -> Stream:
    signals = [stream for stream in found if stream.kind == "signal"]
    if not signals:
        advice = "It holds events: use read_events." if found else "It holds no events either."
        raise UnreadableFileError(f"{path} holds no signal. {advice}")
    if name is not None:
        return named(signals, name, path)
    usual = [stream for stream in signals if not stream.on_request] or signals
    if len(usual) > 1:
        names = checks.suggestion(None, [stream.name for stream in signals])
        raise UnreadableFileError(f"{path} holds several signals: name one with {argument}. {names}")
    return usual[0]


def _with_rate(da: xr.DataArray, rate: float | None, file: Path) -> xr.DataArray:
    if rate is None:
        return da
    if "time" not in da.dims:
        raise ValueError(
            f"{file} has no 'time' dim, only {da.dims}. Name the axes of a signal with dims=, "
            "or leave sampling_rate= out."
        )
    if "time" not in da.coords or (da["time"].dtype.kind in "iu" and "units" not in da["time"].attrs):
        return da.assign_coords(time=time_variable("time", da["time"].values / rate))
    try:
        stored = time_axis(da).rate if da.sizes["time"] > 1 else rate
    except ValueError as error:
        raise ValueError(f"{file} has times of its own, so read it without sampling_rate=. {error}") from None
    if not math.isclose(stored, rate, rel_tol=1e-3):
        raise ValueError(
            f"{file} is sampled at {stored:g} Hz, not at sampling_rate={rate:g}. Leave that out."
        )
    return da


def with_history(
    da: xr.DataArray, name: str, source: object, request: Request, **more: object
) -> xr.DataArray:
    """Start the history. A reader leaves what it worked out by itself in the attr ``assumed``."""
    attrs = dict(da.attrs)
    given = {"path": source, **more, **request.given(), **attrs.pop("assumed", {})}
    da.attrs = attrs | {
        "history": extended_history("", name, {key: item for key, item in given.items() if item is not None})
    }
    return da


def checked_rate(sampling_rate: float | None) -> float | None:
    """Return the rate that a caller gives, if any."""
    return None if sampling_rate is None else checks.positive("sampling_rate", sampling_rate)


def read(
    path: str | os.PathLike[str],
    sampling_rate: float | None = None,
    *,
    variable: str | Sequence[str] | None = None,
    dims: Sequence[str] | None = None,
    chunks: Chunks = None,
    group: str | None = None,
    columns: Sequence[str | int] | None = None,
    time_column: str | int | bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    date_format: str | None = None,
    stream: str | None = None,
    skip_rows: int | None = None,
    time_unit: str | None = None,
) -> xr.DataArray:
    """Read a signal or a saved result.

    Parameters
    ----------
    path : path-like
        netCDF, a table with a row per sample, an array file, an EEG or MEG file, NWB, XDF, or the file or
        folder of an acquisition system. The manual lists the formats and their extras. Nothing in a file is
        unpickled or evaluated.
    sampling_rate : float, optional
        In Hz, for a file that gives neither times nor a rate.
    variable : str or list of str, optional
        Which array, if the file has several; ``"a.b"`` is a field of a MATLAB struct. Those of a list
        become channels.
    dims : sequence of str, optional
        The names of the axes of a bare array; by default the last of ``("epoch", "channel", "time")``.
    chunks : mapping, int or "auto", optional
        Read lazily, as in ``{"epoch": 100}``. A bare size is for ``epoch``, or else for ``time``.
    group : str, optional
        Which group of a netCDF or HDF5 file.
    columns : sequence of str or int, optional
        The channels of a table, by name or position; by default all its columns.
    time_column : str, int or False, optional
        A table's times, which are then kept as they are; by default a column of datetimes, or one named like
        ``time``. False ignores the stamps, and needs a sampling rate.
    separator, decimal, encoding, header, date_format : optional
        For a table that is ambiguous: the character between cells (``" "`` for any white space), ``"."`` or
        ``","``, a code page such as ``"cp1251"``, whether it has a header, and a ``strptime`` pattern.
    stream : str, optional
        Which signal, if the file has several; `streams` lists them.
    skip_rows : int, optional
        The lines to pass over at the top of a table.
    time_unit : {"s", "ms", "us", "ns", "min", "h"}, optional
        The unit of a time column or vector whose name gives none.

    Returns
    -------
    xarray.DataArray
        With channel names as in the file. A recording's artefacts, joins and pauses become the coordinates
        ``excluded`` and ``stretch``, which every stage honours.
    """
    file = formats.existing(path)
    form, rate = formats.format_of(file), checked_rate(sampling_rate)
    table = (
        columns,
        time_column,
        None,
        time_unit,
        skip_rows,
        separator,
        decimal,
        encoding,
        header,
        date_format,
    )
    request = Request(rate, variable, dims, group, *table)
    if variable is None or isinstance(variable, str):
        found = form.streams(file, request)
        argument = "variable= or group=" if "variable" in form.options else "stream="
        if form is formats.NETCDF:  # Whatever was saved is read, event lists too.
            found = [replace(item, kind="signal") for item in found]
        da = _signal(found, stream, file, argument).open(chunks)
    else:
        da = _as_channels(file, form, request, chunks)
    da = _with_rate(da, rate, file)
    return da if form is formats.NETCDF else with_history(da, "read", file.name, request, stream=stream)


def _as_one_channel(
    file: Path, form: formats.Format, request: Request, name: str, chunks: Chunks
) -> xr.DataArray:
    dims = request.dims and [dim for dim in request.dims if dim != "channel"]
    found = form.streams(file, replace(request, variable=name, dims=dims))
    part = _signal(found, None, file, "variable=").open(chunks and "auto")
    if dims is None and part.dims == ("channel", "time") and form is not formats.NETCDF:
        part = part.rename(channel="epoch").assign_coords(epoch=np.arange(len(part)))  # Its rows are trials.
    checks.refuse_dims(part, "channel")
    return part


def _as_channels(file: Path, form: formats.Format, request: Request, chunks: Chunks) -> xr.DataArray:
    """Return the arrays of a list as the channels of one signal."""
    names = list(request.variable or ())
    if not names or len(set(names)) < len(names):
        raise ValueError(f"variable={names!r} must name at least one array, and each only once.")
    parts = [_as_one_channel(file, form, request, name, chunks) for name in names]
    if any(part.sizes != parts[0].sizes for part in parts):
        sizes = {name: part.shape for name, part in zip(names, parts, strict=True)}
        raise ValueError(
            f"{file}: only arrays of one shape can be channels, but these are {sizes}. Read each by itself."
        )
    da = xr.concat(
        parts, "channel", coords="minimal", compat="override", join="exact", combine_attrs="drop_conflicts"
    )
    da = da.assign_coords(channel=names).transpose("epoch", "channel", ..., missing_dims="ignore")
    return (da if chunks is None else da.chunk(chunks_by_dim(chunks, da.dims))).rename("signal")
