"""Signals in a table: a row per sample and a column per channel."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...core.parallel import run_jobs
from ...core.signals import from_array
from ...core.times import time_variable
from ...core.types import AnyArray, Array
from ...core.warning import warn
from ..lazy import Chunks, Index, UnreadableFileError, file_array, fingerprint
from .decoding import last_line_end, line_error
from .layout import Layout, Options, find_layout
from .rows import Rows, Span, find_spans, line_number, parse, parse_whole
from .times import TimeColumn, find_time


class _Block(NamedTuple):
    values: list[Array]
    times: Array | None
    size: int
    #: The positions of the rows that are blank, and their lines in the block.
    blanks: Array
    blank_lines: Array


def _read_block(
    layout: Layout,
    span: Span,
    channels: Sequence[int],
    time: TimeColumn | None,
    rate: float | None,
    keep: bool,
) -> _Block:
    rows = parse(layout, span, dict.fromkeys(channels, "number") | dict(time.columns if time else ()))
    values = [rows.columns[column] for column in channels] if keep else []
    if time is not None:
        values = [column[~rows.blank] for column in values] if rows.blank.any() else values
        times = time.read(layout, span, rows, rate)
        return _Block(values, times, len(times), np.empty(0, int), np.empty(0, int))
    for index in rows.commented_out[:1]:
        cause = "a row is commented out, which would shift all later times. Delete it, or empty its cells."
        raise line_error(layout.path, line_number(layout, span, index), cause)
    return _Block(values, None, len(rows.lines), np.flatnonzero(rows.blank), rows.lines[rows.blank])


@dataclass(frozen=True)
class SampleTable:
    """The samples of a table, which can be read in any order."""

    layout: Layout
    channels: tuple[int, ...]
    time: TimeColumn | None
    rate: float | None
    spans: tuple[Span, ...]
    #: The first sample of each span, and then the number of samples.
    edges: tuple[int, ...]

    def __call__(self, index: Index) -> Array:
        """Return ``(channel, time)`` for a slice of each."""
        channels, samples = index
        out = np.empty((len(self.channels[channels]), samples.stop - samples.start))
        first, last = np.searchsorted(self.edges, [samples.start, samples.stop - 1], side="right") - 1
        for number in range(first, min(last + 1, len(self.spans))):
            values = _cached(
                self.layout,
                fingerprint(self.layout.path),
                self.spans[number],
                self.channels,
                self.time,
                self.rate,
            )
            low, high = max(samples.start, self.edges[number]), min(samples.stop, self.edges[number + 1])
            out[:, low - samples.start : high - samples.start] = values[
                channels, low - self.edges[number] : high - self.edges[number]
            ]
        return out


@lru_cache(maxsize=3)
def _cached(
    layout: Layout,
    version: object,
    span: Span,
    channels: tuple[int, ...],
    time: TimeColumn | None,
    rate: float | None,
) -> Array:
    return np.stack(_read_block(layout, span, channels, time, rate, keep=True).values)


def scan_samples(
    layout: Layout,
    spans: list[Span],
    channels: Sequence[int],
    time: TimeColumn | None,
    rate: float | None,
    keep: bool,
) -> tuple[SampleTable, list[_Block]]:
    """Check every row of a table and count its samples; ``keep`` also holds on to their values."""
    blocks = run_jobs(
        lambda span: _read_block(layout, span, channels, time, rate, keep), spans, layout.path.name
    )
    edges = np.cumsum([0, *(block.size for block in blocks)])
    blanks = np.concatenate(
        [np.empty(0, int), *(block.blanks + edge for block, edge in zip(blocks, edges, strict=False))]
    )
    # Blank rows at the very end are no samples; any others keep their place in time.
    n_inside = int(np.sum(blanks != np.arange(edges[-1] - len(blanks), edges[-1])))
    edges = np.minimum(edges, edges[-1] - (len(blanks) - n_inside))
    if edges[-1] == 0:
        raise UnreadableFileError(f"{layout.path} has a header but no rows.")
    if n_inside:
        span, block = next(item for item in zip(spans, blocks, strict=True) if len(item[1].blanks))
        warn(
            f"{layout.path}, line {line_number(layout, span, block.blank_lines[0])}: {n_inside} empty rows, from here "
            "on, were read as missing samples (NaN). If they are only spacing, delete them."
        )
    return SampleTable(layout, tuple(channels), time, rate, tuple(spans), tuple(edges.tolist())), blocks


def _read_all(
    layout: Layout, channels: list[int], time: TimeColumn | None, rate: float | None, chunks: Chunks
) -> tuple[AnyArray, list[Any]]:
    """Return the values ``(channel, time)``, and their times in pieces."""
    spans = find_spans(layout)
    if chunks is None and len(spans) > 1 and (whole := parse_whole(layout)) is not None:
        rows = Rows(dict(enumerate(whole)), np.arange(whole.shape[1]), np.zeros(whole.shape[1], bool), [])
        is_run = channels == list(range(channels[0], channels[-1] + 1))
        values = whole[channels[0] : channels[-1] + 1] if is_run else whole[channels]
        return values, [time and time.read(layout, spans[0], rows, rate)]
    table, blocks = scan_samples(layout, spans, channels, time, rate, keep=chunks is None)
    sizes, times = {"channel": len(channels), "time": table.edges[-1]}, [block.times for block in blocks]
    if chunks is not None:
        return file_array(layout.path, sizes, float, table, chunks, (layout, channels, time)), times
    values = np.empty(tuple(sizes.values()))
    for block, start, stop in zip(blocks, table.edges, table.edges[1:], strict=False):
        for row, column in zip(values, block.values, strict=True):
            row[start:stop] = column[: stop - start]
    return values, times


def _leading_values(layout: Layout) -> Array:
    """Return the first numbers of the first column."""
    if layout.kinds[0] != "number":
        return np.empty(0)
    with open(layout.path, "rb") as file:
        file.seek(layout.offset)
        head = file.read(2**16)
    length = len(head) if len(head) < 2**16 else last_line_end(head, layout.encoding)
    rows = parse(layout, Span(layout.offset, length), {0: "number"})
    return rows.columns[0][~rows.blank]


def _unnamed_first_column(layout: Layout, rate: float | None) -> str:
    """Return what a first column without a name is: "time", a row "index", or a "channel"."""
    steps = np.diff(_leading_values(layout)) if not layout.names[0] and len(layout.names) > 1 else np.empty(0)
    if len(steps) < 2 or not steps.min() > 0:
        return "channel"
    if any(layout.names) and (steps == 1).all():
        return "index"
    if rate is not None:
        return (
            "time"
            if abs(steps.mean() * rate - 1) < 1e-3 and np.ptp(steps) < 0.5 / rate and rate != 1
            else "channel"
        )
    if np.ptp(steps) < 0.5 * steps.mean() and (steps != np.rint(steps)).any():
        warn(f"{layout.path}: the first column has no name but rises evenly, and was taken as seconds.")
        return "time"
    return "channel"


def channel_columns(layout: Layout, columns: Sequence[str | int] | None, taken: Sequence[int]) -> list[int]:
    """Return the positions of the channels: those named, or all that hold something and are not ``taken``."""
    if columns is not None:
        return [
            layout.position(column, "columns=")
            for column in ([columns] if isinstance(columns, str) else columns)
        ]
    channels = [column for column, kind in enumerate(layout.kinds) if kind != "empty" and column not in taken]
    for column in channels:
        if layout.kinds[column] != "number":
            cause = f"{layout.label(column)} holds text. Name the channels with columns=, or use read_events."
            raise line_error(layout.path, layout.line, cause)
    return channels


def channel_names(layout: Layout, channels: Sequence[int]) -> list[str]:
    """Return the names in the header, and ``ch0``, ``ch1``, ... where it has none."""
    names = [layout.names[column] or f"ch{number}" for number, column in enumerate(channels)]
    if not names:
        raise line_error(
            layout.path, layout.line, "it has times but no channel. For a list of times, use read_events."
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise line_error(layout.path, layout.line - 1, f"two columns are named {twice!r}. Rename one.")
    return names


def read_signals(
    path: Path,
    rate: float | None,
    chunks: Chunks,
    columns: Sequence[str | int] | None,
    time_column: str | int | None,
    options: Options,
) -> xr.DataArray:
    """Return the signal in a table, on ``channel`` and ``time``."""
    layout = find_layout(path, options)
    time, first = find_time(layout, time_column), _unnamed_first_column(layout, rate)
    if time is None and first == "time":
        time = TimeColumn(((0, "number"),))
    if time is None and rate is None:
        raise ValueError(
            f"{path} has no column named like 'time'. Give sampling_rate= in Hz, or time_column=."
        )
    channels = channel_columns(
        layout, columns, [*dict(time.columns if time else ()), *[0] * (first == "index")]
    )
    names = channel_names(layout, channels)
    values, times = _read_all(layout, channels, time, rate, chunks)
    units = {
        found[1] if (found := re.search(r"[\[(]\s*(\w?[VTA]|\w?m|deg|px)\s*[\])]$", name)) else None
        for name in names
    }
    da = from_array(values, rate or 1.0, channels=names, units=units.pop() if len(units) == 1 else None)
    if time is None:
        return da
    return da.assign_coords(time=time_variable("time", np.concatenate(times)))
