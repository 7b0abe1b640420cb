"""What ``xspectral info`` prints."""

import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..core.time.axis import time_axis
from ..core.warning import collected
from ..io import formats, read, read_events, streams
from ..io.lazy import MissingRateError
from ..io.netcdf import files
from .terminal import table


def _span(coordinate: xr.DataArray) -> str:
    kind, unit = coordinate.dtype.kind, coordinate.attrs.get("units", "")
    if kind in "OUb" or coordinate.size < 3:
        return ", ".join(map(str, coordinate[:64].values)) + (", ..." if coordinate.size > 64 else "")
    ends = (f"{value:g}" if kind == "f" else str(value) for value in coordinate[[0, -1]].values)
    return f"{' to '.join(ends)} {unit}".strip()


def _describe(da: xr.DataArray) -> str:
    rows = [
        ("name", f"{da.name} ({da.attrs.get('long_name', 'no long name')})"),
        ("units", da.attrs.get("units", "unknown")),
    ]
    rows.append(("dims", ", ".join(f"{dim}: {size}" for dim, size in da.sizes.items()) + f" ({da.dtype})"))
    if "sampling_rate" in da.coords and da["sampling_rate"].ndim == 0:
        rows.append(("rate", f"{da['sampling_rate'].item():.10g} Hz"))
    elif "time" in da.dims:
        try:
            rows.append(("rate", f"{time_axis(da).rate:.10g} Hz"))
        except (ValueError, TypeError) as error:
            rows.append(("rate", f"none: {error}"))
    rows += [(str(dim), _span(da[dim])) for dim in da.dims if dim in da.coords]
    if others := [str(name) for name in da.coords if name not in da.dims]:
        rows.append(("coordinates", ", ".join(others)))
    if "xspectral_version" in da.attrs:
        rows.append(("version", da.attrs["xspectral_version"]))
    texts = [
        f"{key}\n{textwrap.indent(str(da.attrs[key]).strip(), '  ')}"
        for key in ("history", "recipe")
        if key in da.attrs
    ]
    return "\n".join([table(rows), *texts])


def _listing(found: pd.DataFrame) -> str:
    found = found.loc[:, (found.notna() & (found.astype(str) != "")).any()]
    cells = found.astype(object).map(
        lambda cell: "" if pd.isna(cell) else f"{cell:.10g}" if isinstance(cell, float) else cell
    )
    return table([["stream", *found.columns[1:]], *cells.values.tolist()])


def _details(file: Path, rate: float | None, **which: Any) -> str:
    try:
        return _describe(read(file, rate, chunks="auto", **which))
    except MissingRateError:
        unknown_rate = read(file, 1, chunks="auto", **which).drop_vars("time")
        return _describe(unknown_rate.drop_attrs().assign_attrs(long_name="signal"))


def describe_file(
    path: Path, rate: float | None, variable: str | None, group: str | None, stream: str | None = None
) -> str:
    """Return a list of a file's streams and a description of the one meant, without loading the values."""
    file = formats.existing(path)
    if variable or group:
        return _details(file, rate, variable=variable, group=group, stream=stream)
    found = streams(file, rate)
    parts, kinds = (
        [_listing(found)],
        set(found["kind"] if stream is None else found["kind"][found["name"] == stream]),
    )
    with collected():  # The list has them as notes.
        if formats.format_of(file) is formats.NETCDF and stream is None and (groups := files.groups_of(file)):
            for name in groups:
                with suppress(ValueError):  # It holds several arrays, which are in the list.
                    parts.append(f"group {name}\n{_details(file, rate, group=name)}")
            return "\n\n".join(parts)
        try:
            is_events = kinds and "signal" not in kinds
            parts.append(
                _describe(read_events(file, rate, stream=stream))
                if is_events
                else _details(file, rate, stream=stream)
            )
        except ValueError:
            if stream is not None or found["size"].isna().all():
                raise
    return "\n\n".join(parts)
