"""Reading the events of any supported file."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core import checks
from ..core.time.units import seconds_between
from . import formats, mne_objects
from .contents import EVENT_KINDS, Request, Stream, events_of
from .files import checked_rate, named, with_history

#: A trigger within so many seconds of an annotation is the same event.
_SAME_TIME = 1e-4


def _without_repeats(triggers: xr.DataArray, annotations: list[xr.DataArray]) -> xr.DataArray:
    origin = triggers.values[0]
    noted = np.sort(np.concatenate([[], *(seconds_between(origin, notes.values) for notes in annotations)]))
    seconds = seconds_between(origin, triggers.values)
    return triggers[
        np.searchsorted(noted, seconds - _SAME_TIME) == np.searchsorted(noted, seconds + _SAME_TIME)
    ]


def _as_table(name: str, events: xr.DataArray) -> pd.DataFrame:
    table = events.rename("_time").to_dataframe().assign(stream=name)
    return table.assign(code=table["code"].astype(object) if "code" in table else name)


def _merged(lists: dict[Stream, xr.DataArray]) -> xr.DataArray:
    """Return several event lists as one, in order of time, without triggers that an annotation repeats."""
    annotations = [events for stream, events in lists.items() if stream.kind == "annotations"]
    distinct = {
        stream.name: _without_repeats(events, annotations) if stream.kind == "triggers" else events
        for stream, events in lists.items()
    }
    filled = {name: events for name, events in distinct.items() if events.size}
    if len(filled) == 1:
        return next(iter(filled.values()))
    table = pd.concat(map(_as_table, filled, filled.values()), ignore_index=True).sort_values(
        "_time", kind="stable"
    )
    durations = table.pop("duration").fillna(0) if "duration" in table else None
    return events_of(table.pop("_time"), np.array(table.pop("code").tolist()), durations, table)


def _events(found: list[Stream], kind: str | None, name: str | None, path: object) -> xr.DataArray:
    lists = [stream for stream in found if stream.kind != "signal" and kind in (None, stream.kind)]
    if not lists:
        kinds = sorted({stream.kind for stream in found} - {"signal"})
        advice = (
            f"It has kind={' and '.join(map(repr, kinds))}."
            if kinds
            else "Load any times, and pass them to xs.event_list."
        )
        raise ValueError(f"{path} holds no {kind or 'event list'}. {advice}")
    if name is not None:
        return named(lists, name, path).open(None)
    usual = [stream for stream in lists if not stream.on_request]
    if not usual and len(lists) > 1:
        names = checks.suggestion(None, [stream.name for stream in lists])
        raise ValueError(
            f"{path} holds event lists that do not belong together: name one with stream=. {names}"
        )
    opened = {stream: stream.open(None) for stream in usual or lists}
    filled = {stream: events for stream, events in opened.items() if events.size}
    kinds = sorted({stream.kind for stream in filled})
    if len(kinds) > 1 and kinds != ["annotations", "triggers"]:
        raise ValueError(
            f"{path} holds {' and '.join(kinds)}. Choose with kind= or stream=; xs.streams lists them."
        )
    return _merged(filled) if len(filled) > 1 else next(iter((filled or opened).values()))


def read_events(
    path: Any,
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
    kind: str | None = None,
    stream: str | None = None,
    skip_rows: int | None = None,
    time_unit: str | None = None,
) -> xr.DataArray:
    """Read an event list from a table or a recording.

    Parameters
    ----------
    path : path-like or mne.io.Raw
        A table with a row per event, a saved event list, a Phy folder, or any recording that `read` opens.
    sampling_rate : float, optional
        In Hz, for a table whose times are sample numbers, counted from 0.
    time_column : str or int, optional
        By default the column named like ``time`` or ``onset``; without a header, the first of numbers.
    code_column : str or int, optional
        By default the column named like ``code``, ``trial_type`` or ``value``, or else the next one.
    group : str, optional
        Which group of a netCDF file.
    separator, decimal, encoding, header, date_format, skip_rows, time_unit : optional
        As in `read`.
    kind : {"annotations", "triggers", "spikes", "trials"}, optional
        By default the annotations and the triggers together, or else the one kind that the file has. The
        ``code`` of a spike is its unit.
    stream : str, optional
        One event list by its name; `streams` lists them.

    Returns
    -------
    xarray.DataArray
        The times on ``event``, on the clock of the file's signals, with ``code``, with ``duration`` where the
        file has it, and with a coordinate for each other column. One list keeps the file's order. Several are
        sorted by time, and tell their events apart by the coordinate ``stream``.
    """
    checks.one_of("kind", kind, (None, *EVENT_KINDS))
    table = (
        time_column,
        code_column,
        time_unit,
        skip_rows,
        separator,
        decimal,
        encoding,
        header,
        date_format,
    )
    request = Request(checked_rate(sampling_rate), None, None, group, None, *table)
    if hasattr(path, "annotations") and hasattr(path, "first_samp"):
        events = _events(mne_objects.event_streams(path), kind, stream, "This Raw")
        return with_history(events, "read_events", None, request, kind=kind, stream=stream)
    file = formats.existing(path)
    form = formats.format_of(file)
    if sampling_rate is not None and "time_column" not in form.options:
        raise ValueError(f"sampling_rate= does not apply to {file}. Leave it out.")
    events = _events(form.streams(file, replace(request, for_events=True)), kind, stream, file)
    return (
        events
        if form is formats.NETCDF
        else with_history(events, "read_events", file.name, request, kind=kind, stream=stream)
    )
