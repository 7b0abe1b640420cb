"""What every reader gives: streams of signals and events, each opened only when it is asked for."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from ..core.engine.resources import require_memory
from ..core.event_lists import event_list
from ..core.gaps import NO_JOINS
from ..core.marks import mark_coords
from ..core.metadata import UNKNOWN_UNIT
from ..core.time.axis import TimeAxis
from ..core.time.lazy_index import EvenTimes, even_time, unstored_times
from ..core.time.units import time_variable
from ..core.types import Array
from .lazy import Chunks, Index, chunks_by_dim, file_array, reading
from .netcdf.encoding import coordinate_name

EVENT_KINDS = ("annotations", "triggers", "spikes", "trials")
_VOLTS = {
    "": 1.0,
    "m": 1e-3,
    "milli": 1e-3,
    "n": 1e-9,
    "nano": 1e-9,
    "micro": 1e-6,
    **dict.fromkeys("uµμ", 1e-6),
}


@dataclass(frozen=True)
class Request:
    """What the caller says about a file; None is found from the file."""

    sampling_rate: float | None = None
    variable: str | Sequence[str] | None = None
    dims: Sequence[str] | None = None
    group: str | None = None
    columns: Sequence[str | int] | None = None
    time_column: str | int | bool | None = None
    code_column: str | int | None = None
    time_unit: str | None = None
    skip_rows: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    date_format: str | None = None
    #: What the streams are wanted for, if not for one signal. A table of events looks much like one of samples.
    for_events: bool = False
    for_listing: bool = False

    def given(self) -> dict[str, Any]:
        """Return the options that the caller gave."""
        return {
            name: value
            for name, value in vars(self).items()
            if value is not None and not name.startswith("for_")
        }


@dataclass(frozen=True)
class Stream:
    """A signal or an event list in a file.

    Attributes
    ----------
    kind
        ``"signal"``, or one of `EVENT_KINDS`.
    open
        Returns it; a signal lazily, unless the chunks are None.
    on_request
        Whether it is read only when it is named, as a part or a companion of another stream.
    aliases
        Other names that choose it.
    """

    name: str
    kind: str
    open: Callable[[Chunks], xr.DataArray]
    on_request: bool = False
    aliases: tuple[str, ...] = ()


def in_volts(unit: str) -> tuple[float, str]:
    """Return the factor and the unit that make any voltage volts. Other units stay as they are."""
    text = unit.strip().lower()
    for ending in ("volts", "volt", "v"):
        if text.endswith(ending) and text.removesuffix(ending) in _VOLTS:
            return _VOLTS[text.removesuffix(ending)], "V"
    return 1.0, unit.strip() or UNKNOWN_UNIT


def distinct(names: Collection[Any]) -> list[str]:
    """Return names with a number after each repeat, as in ``"a (2)"``."""
    found: dict[str, None] = {}
    for name in map(str, names):
        numbered = (name if count == 1 else f"{name} ({count})" for count in range(1, len(names) + 2))
        found[next(label for label in numbered if label not in found)] = None
    return list(found)


def table_coords(table: pd.DataFrame, dim: str, taken: Sequence[Hashable] = ()) -> dict[str, xr.Variable]:
    """Return a table's columns as coordinates that netCDF can hold, and that shadow none of the library's."""
    coords: dict[str, xr.Variable] = {}
    for number, (label, column) in enumerate(table.items()):
        if pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
            column = column.astype(float if column.hasnans else column.dtype.numpy_dtype)
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM"
        values = (
            column.to_numpy()
            if plain
            else np.array(
                ["" if item is None or item is pd.NA or item != item else str(item) for item in column], str
            )
        )
        coords[coordinate_name(str(label), number, [*taken, *coords])] = xr.Variable(dim, values)
    return coords


def events_of(
    times: Any, codes: Any = None, durations: Any = None, table: pd.DataFrame | None = None
) -> xr.DataArray:
    """Return an event list, with what else a file says of each event."""
    times = np.asarray(times)
    events = event_list(
        times if times.dtype.kind in "mM" else times.astype(float),
        None if codes is None else np.asarray(codes),
    )
    if durations is not None:
        events = events.assign_coords(duration=time_variable("event", np.asarray(durations, float)))
    return (
        events if table is None else events.assign_coords(table_coords(table, "event", list(events.coords)))
    )


def scaled(load: Callable[[Index], Array], gains: Array, offsets: Array, index: Index) -> Array:
    """Return ``load(index)``, whose last axes are channel and time, in each channel's unit."""
    values = np.ascontiguousarray(load(index)) * gains[index[-2], None]  # Stages work along time.
    return np.add(values, offsets[index[-2], None], out=values) if offsets.any() else values


@dataclass(frozen=True)
class Signal:
    """What a file says of one signal, from which every reader's DataArray is made.

    Attributes
    ----------
    load
        Returns a block of the samples. If ``in_pieces``, it reads only that, and can be sent to a worker.
    runs
        The first sample and the time of each stretch, under ``rate``.
    stamps
        The time of each sample, for a file that gives those instead; ``runs`` then only says where joins are.
    marks
        Returns the coordinates ``excluded`` and ``stretch``, for a file that has more to say than its runs.
    files
        All that ``load`` reads, the one that was asked for first.
    """

    files: Sequence[Path]
    sizes: Mapping[str, int]
    load: Callable[[Index], Array]
    rate: float
    runs: Sequence[tuple[int, float]] = ((0, 0.0),)
    stamps: Array | None = None
    channels: Sequence[Hashable] | None = None
    units: Sequence[str] = (UNKNOWN_UNIT,)
    coords: Mapping[str, Any] = field(default_factory=dict)
    marks: Callable[[TimeAxis], Mapping[str, xr.Variable]] | None = None
    dtype: DTypeLike = float
    in_pieces: bool = True
    #: Tells this signal from the file's others.
    variant: object = None

    def open(self, chunks: Chunks) -> xr.DataArray:
        """Return the signal, lazily unless ``chunks`` is None."""
        dims, shape = tuple(self.sizes), tuple(self.sizes.values())
        if 0 in shape:
            values = np.empty(shape, self.dtype)
        elif chunks is not None and self.in_pieces:
            values = file_array(self.files, self.sizes, self.dtype, self.load, chunks, self.variant)
        else:
            require_memory(shape, self.dtype, "Read it lazily with chunks='auto'.")
            with reading(self.files[0], "a recording"):
                block = self.load(tuple(slice(0, size) for size in shape))
            values = np.asarray(block, np.dtype(self.dtype).newbyteorder("="))
        measured = set(self.units) - {"1"} or set(self.units)
        attrs = {"long_name": "signal", "units": measured.pop() if len(measured) == 1 else UNKNOWN_UNIT}
        da = xr.DataArray(values, self.time(lazily=chunks is not None), dims, "signal", attrs)
        coords: dict[str, Any] = {"epoch": np.arange(self.sizes["epoch"])} if "epoch" in dims else {}
        if "channel" in dims:
            coords["channel"] = list(
                self.channels or (f"ch{number}" for number in range(self.sizes["channel"]))
            )
            coords |= {"channel_units": ("channel", list(self.units))} if len(set(self.units)) > 1 else {}
        da = da.assign_coords({**coords, **self.coords, **self._marks(da)})
        return da if chunks is None or self.in_pieces else da.chunk(chunks_by_dim(chunks, dims))

    def time(self, lazily: bool = False) -> xr.Coordinates:
        """Return the coordinate ``time``."""
        size, (_, start) = self.sizes["time"], self.runs[0]
        if self.stamps is not None:
            return xr.Coordinates({"time": time_variable("time", self.stamps)})
        if all(abs((time - start) * self.rate - first) < 0.1 for first, time in self.runs):
            return even_time(start, self.rate, size, lazily)
        lengths = np.diff([first for first, _ in self.runs], append=size)
        parts = [
            EvenTimes.of(time, self.rate, length)[:]
            for (_, time), length in zip(self.runs, lengths, strict=True)
        ]
        return xr.Coordinates({"time": time_variable("time", np.concatenate(parts))})

    def _marks(self, da: xr.DataArray) -> Mapping[str, xr.Variable]:
        joins = np.array([first for first, _ in self.runs[1:]]) if len(self.runs) > 1 else NO_JOINS
        if self.marks is None or da.sizes["time"] == 0:
            return mark_coords(None, joins, da.sizes["time"])
        return self.marks(TimeAxis(self.rate, unstored_times(da) or da["time"].values, joins))
