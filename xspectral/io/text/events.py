"""Events in a table: a row per event."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from ...core.event_lists import event_list
from ...core.times import seconds_per_unit
from ...core.types import Array
from . import cells
from .layout import Layout, Options, find_layout
from .rows import find_spans, parse
from .times import DURATION_WORDS, TimeColumn, find_time, numeric_time, words_of

_TIME_TIERS = ({"onset", "onsets"}, {"time", "times", "timestamp", "latency", "start"})
_COUNT_WORDS = {
    "trial",
    "index",
    "row",
    "id",
    "n",
    "no",
    "nr",
    "number",
    "code",
    "value",
    "event",
    "type",
    "subject",
}
_CODE_NAMES = ("code", "trial_type", "value", "label", "event", "type", "marker", "trigger", "description")


def event_time(layout: Layout, given: str | int | None) -> TimeColumn:
    """Return the column of the events' times, or refuse to guess among several."""
    found = find_time(layout, given)
    first = found.columns[0][0] if found else -1
    if found and (given is not None or len(found.columns) > 1 or words_of(layout.names[first]) != ["date"]):
        return found
    numbers = [column for column, kind in enumerate(layout.kinds) if kind == "number"]
    if not any(layout.names):
        candidates = numbers[:1]
    else:
        words = {column: set(words_of(layout.names[column])) for column in numbers if layout.names[column]}
        words = {column: found for column, found in words.items() if not found & DURATION_WORDS}
        tiers = ([column for column in words if words[column] & tier] for tier in _TIME_TIERS)
        plain = [
            column
            for column in list(words)[:1]
            if not words[column] & _COUNT_WORDS and len(layout.names) <= 2
        ]
        candidates = next(filter(None, tiers), plain)
    if len(candidates) == 1:
        return numeric_time(layout, candidates[0])
    if found and not candidates:
        return found
    raise ValueError(
        f"{layout.path} does not say which of {layout.names} holds the times. Give time_column=."
    )


def _in_samples(layout: Layout, time: TimeColumn) -> TimeColumn:
    """Return a time column as sample numbers, unless it says that it is not."""
    column, kind = time.columns[0]
    if kind != "number" or any(map(seconds_per_unit, words_of(layout.names[column]))):
        raise ValueError(
            f"{layout.path} gives times in {layout.label(column)}, not samples. Leave sampling_rate= out."
        )
    return time._replace(unit=None)


def _typed(column: Array, decimal: str) -> Array:
    """Return cells as whole numbers, as floats or, unless all are numbers, as the text that they are."""
    distinct, index = np.unique(column.astype(str), return_inverse=True)
    other = ",."[decimal == ","]
    numeric = [cells.is_number(cell) and other not in cell and cell[0] not in "tTfF" for cell in distinct]
    if not any(numeric) or not all(
        flag or cells.is_missing(cell) for flag, cell in zip(numeric, distinct, strict=True)
    ):
        return distinct[index]
    plain = [
        cell.replace(",", ".").replace("−", "-") if flag else "nan"
        for flag, cell in zip(numeric, distinct, strict=True)
    ]
    if all(re.fullmatch(r"[+-]?\d+", cell) for cell in plain):
        return np.array(plain).astype(np.int64)[index] if max(map(len, plain)) < 19 else distinct[index]
    return np.array(plain, float)[index]


def read_event_table(
    path: Path,
    rate: float | None,
    time_column: str | int | None,
    code_column: str | int | None,
    options: Options,
) -> xr.DataArray:
    """Return the event list in a table; its other columns become coordinates."""
    layout = find_layout(path, options)
    time = event_time(layout, time_column)
    time = time if rate is None else _in_samples(layout, time)
    others = [
        column
        for column, kind in enumerate(layout.kinds)
        if kind != "empty" and column not in dict(time.columns)
    ]
    names = {column: layout.names[column].lower() for column in others}
    if code_column is not None:
        code = layout.position(code_column, "code_column=")
    else:
        ranked = [column for name in _CODE_NAMES for column in others if names[column] == name]
        unlikely = {
            column
            for column in others
            if "duration" in names[column] or (any(layout.names) and not names[column])
        }
        code = next(iter(ranked + [column for column in others if column not in unlikely]), -1)

    times, texts = [np.empty(0)], {column: [np.empty(0, object)] for column in others}
    for span in find_spans(layout):
        rows = parse(layout, span, dict.fromkeys(others, "text") | dict(time.columns))
        times = [*(part for part in times if len(part)), time.read(layout, span, rows, rate)]
        for column, parts in texts.items():
            parts.append(rows.columns[column][~rows.blank])
    columns = {column: _typed(np.concatenate(parts), layout.decimal) for column, parts in texts.items()}
    events = event_list(np.concatenate(times), columns.pop(code, None))
    for column, values in columns.items():
        name = re.sub(r"\W+", "_", layout.names[column]).strip("_")[:50]
        taken = not name or name in ("event", "events", "code", "time", *events.coords)
        events = events.assign_coords({f"column_{column + 1}" if taken else name: ("event", values)})
    return events
