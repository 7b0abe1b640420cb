"""What ``xspectral info`` prints."""

import re
import textwrap
from contextlib import suppress
from pathlib import Path

import xarray as xr

from ..core.time_axis import time_axis
from ..io import netcdf, read, read_events
from ..io.files import existing_file, suffix_of
from .terminal import table


def _span(coordinate: xr.DataArray) -> str:
    values, unit = coordinate.values, coordinate.attrs.get("units", "")
    if values.dtype.kind in "OUb" or values.size < 3:
        return ", ".join(map(str, values[:64])) + (", ..." if values.size > 64 else "")
    ends = (f"{value:g}" if values.dtype.kind == "f" else str(value) for value in values[[0, -1]])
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


def describe_file(path: Path, sampling_rate: float | None, variable: str | None, group: str | None) -> str:
    """Return a description of a file, or of each of its groups, without loading the values."""
    file = existing_file(path)
    if (
        group is None
        and variable is None
        and suffix_of(file) in netcdf.SUFFIXES
        and (groups := netcdf.groups_of(file))
    ):
        return "\n\n".join(
            f"group {name}\n{describe_file(file, sampling_rate, None, name)}" for name in groups
        )
    try:
        return _describe(read(file, sampling_rate, variable=variable, group=group, chunks="auto"))
    except ValueError as error:
        if sampling_rate is not None or not re.search("sampling_rate=|read_events|not a number", str(error)):
            raise
        failure = error
    with suppress(ValueError):
        unknown_rate = read(file, 1, variable=variable, chunks="auto").drop_vars("time")
        return _describe(unknown_rate.drop_attrs().assign_attrs(long_name="signal"))
    with suppress(ValueError):
        return _describe(read_events(file))
    raise failure
