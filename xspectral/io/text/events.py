"""Events in a table: a row per event."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from ...core.event_lists import event_list
from ...core.types import Array
from . import cells
from .layout import Layout, Options, find_layout
from .rows import find_spans, parse
from .times import TimeColumn, find_time, numeric_time

_CODE_NAMES = ("code", "trial_type", "value", "label", "event", "type", "marker", "trigger", "description")


def event_time(layout: Layout, given: str | int | None) -> TimeColumn:
    """Return the column of the events' times: the one named like it, or else the first of numbers."""
    if time := find_time(layout, given):
        return time
    numbers = [column for column, kind in enumerate(layout.kinds) if kind == "number"]
    named = [column for column in numbers if layout.names[column]] or numbers
    likely = [column for column in named if re.search(r"(?i)time|onset|latency|start", layout.names[column])]
    counts = r"(?i)(trial|index|row|id|n|no|nr|number|code|value|event|type)\W*"
    if not numbers or (not likely and re.fullmatch(counts, layout.names[named[0]])):
        raise ValueError(
            f"{layout.path} has no column named like 'time' among {layout.names}. Give time_column=."
        )
    return numeric_time(layout, (likely or named)[0])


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
