"""The samples of a table, checked once and then read in any order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...core.engine.threads import run_jobs
from ...core.types import Array
from ...core.warning import warn
from ..lazy import Index, UnreadableFileError, fingerprint
from .decoding import last_line_end, line_error
from .layout import Layout
from .rows import Rows, Span, find_spans, line_number, parse, parse_whole
from .times import TimeColumn


class Note(NamedTuple):
    """A remark on a sample. One in a row of its own comes before that sample, and may have its own time."""

    sample: int
    text: str
    time: Any = None


class Samples(NamedTuple):
    """What the rows of a table hold. ``load`` gives ``(channel, time)`` for a slice of each."""

    load: Callable[[Index], Array]
    size: int
    times: Array | None
    notes: list[Note]


class _Block(NamedTuple):
    values: list[Array]
    times: Array | None
    size: int
    #: The positions of the rows that are blank, and their lines in the block.
    blanks: Array
    blank_lines: Array
    notes: list[Note]


def _set_aside(rows: Rows, channels: Sequence[int], times: Array | None) -> tuple[Array, list[Note]]:
    """Return which rows are samples, and the remarks. A row with a remark and no value is none."""
    is_sample = ~rows.blank if times is not None else np.ones(len(rows.lines), bool)
    for row, _ in rows.notes:
        is_sample[row] &= not all(np.isnan(rows.columns[column][row]) for column in channels)
    before, timed = np.cumsum(is_sample) - is_sample, np.cumsum(~rows.blank) - 1
    return is_sample, [
        Note(
            int(before[row]),
            text,
            None if times is None or is_sample[row] or rows.blank[row] else times[timed[row]],
        )
        for row, text in rows.notes
    ]


def _read_block(
    layout: Layout,
    span: Span,
    channels: Sequence[int],
    time: TimeColumn | None,
    rate: float | None,
    keep: bool,
) -> _Block:
    rows = parse(layout, span, dict.fromkeys(channels, "number") | dict(time.columns if time else ()))
    times = time and time.read(layout, span, rows, rate)
    is_sample, notes = _set_aside(rows, channels, times)
    taken = slice(None) if is_sample.all() else is_sample
    values, size = [rows.columns[column][taken] for column in channels] if keep else [], int(is_sample.sum())
    if times is not None:
        return _Block(values, times[is_sample[~rows.blank]], size, np.empty(0, int), np.empty(0, int), notes)
    for index in rows.commented_out[:1]:
        cause = "a row is commented out, which would shift all later times. Delete it, or empty its cells."
        raise line_error(layout.path, line_number(layout, span, index), cause)
    return _Block(
        values, None, size, np.flatnonzero(rows.blank[taken]), rows.lines[rows.blank & is_sample], notes
    )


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


def read_samples(
    layout: Layout, channels: list[int], time: TimeColumn | None, rate: float | None, lazily: bool
) -> Samples:
    """Return all that the rows hold. The values are not kept if they are wanted ``lazily``."""
    spans = find_spans(layout)
    if not lazily and len(spans) > 1 and (whole := parse_whole(layout)) is not None:
        rows = Rows(dict(enumerate(whole)), np.arange(whole.shape[1]), np.zeros(whole.shape[1], bool), [])
        is_run = channels == list(range(channels[0], channels[-1] + 1))
        values = whole[channels[0] : channels[-1] + 1] if is_run else whole[channels]
        return Samples(
            values.__getitem__, whole.shape[1], time and time.read(layout, spans[0], rows, rate), []
        )
    table, blocks = scan_samples(layout, spans, channels, time, rate, keep=not lazily)
    times = time and np.concatenate([block.times for block in blocks if block.times is not None])
    notes = [
        note._replace(sample=note.sample + start)
        for block, start in zip(blocks, table.edges, strict=False)
        for note in block.notes
    ]
    if lazily:
        return Samples(table, table.edges[-1], times, notes)
    values = np.empty((len(channels), table.edges[-1]))
    for block, start, stop in zip(blocks, table.edges, table.edges[1:], strict=False):
        for row, column in zip(values, block.values, strict=True):
            row[start:stop] = column[: stop - start]
    return Samples(values.__getitem__, table.edges[-1], times, notes)


def leading_rows(layout: Layout, wanted: Mapping[int, str]) -> Rows:
    """Return some columns of the first rows."""
    with open(layout.path, "rb") as file:
        file.seek(layout.offset)
        head = file.read(2**16)
    length = len(head) if len(head) < 2**16 else last_line_end(head, layout.encoding)
    return parse(layout, Span(layout.offset, length), wanted)


def leading_values(layout: Layout, columns: Sequence[int]) -> Array:
    """Return ``(column, row)`` of the first rows, for some columns of numbers."""
    if not columns:
        return np.empty((0, 0))
    rows = leading_rows(layout, dict.fromkeys(columns, "number"))
    return np.array([rows.columns[column][~rows.blank] for column in columns])
