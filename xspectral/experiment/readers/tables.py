"""What every reader of an experiment has, and the readers of text tables."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field, PositiveFloat

from ...core.warning import warn
from ...io.formats import existing_file
from ...io.text import cells
from ...io.text.decoding import line_error
from ...io.text.layout import Layout, find_layout
from ...io.text.named import Row, named_rows
from ...io.text.rows import Span, find_spans, parse
from ...io.text.samples import scan_samples
from ...io.text.signals import channel_columns, channel_names
from ...io.text.times import TimeColumn, numeric_time
from ...io.validation import Section
from ..config.schema import TableArgs
from ..spool import Spool
from .sources import BLOCK_EVENTS, Block, EventSource, SignalSource, Source


class ReaderArgs(Section):
    """The arguments of a reader, and what it does with them."""

    #: The argument that names its file or folder.
    file_key: ClassVar[str] = "csv_file"

    def kinds(self) -> dict[str, str] | None:
        """Return each result's kind, "numeric", "text" or "signal"; None if only the file can tell."""
        raise NotImplementedError

    def open(self, path: Path) -> dict[str, Source]:
        """Check the file, and return its results."""
        raise NotImplementedError


class Columns(Section):
    """Some columns of a table as events: a time, and then numbers or a text."""

    column_selector: list[int | str] = Field(min_length=1)
    numeric: bool = False
    unpack_lists: bool = False

    def events(self, row: Row) -> Iterator[Sequence[float | str]]:
        """Yield the events in a row; none if a cell is empty."""
        columns = self.column_selector[: None if self.numeric else 2]
        if cells.is_missing(row.cells[columns[0]]) or not all(row.cells[column] for column in columns):
            return
        lists = [row.items(column) if self.unpack_lists else None for column in columns]
        if (
            len(sizes := {len(items) for items in lists if items is not None}) > 1
            and sizes != {1, max(sizes)}
            and min(sizes)
        ):
            raise line_error(
                row.path, row.line, f"the lists in {columns} have different lengths, {sorted(sizes)}."
            )
        size, fields = 0 if 0 in sizes else max(sizes, default=1), []
        for position, (column, items) in enumerate(zip(columns, lists, strict=True)):
            texts = [row.cells[column]] if items is None else items
            read = row.number if position else row.seconds
            values = texts if position and not self.numeric else [read(column, text) for text in texts]
            if position == 0 and not np.isfinite(values).all():
                raise row.error(column, "holds a time that is missing. Fill it in.")
            fields.append(values * size if len(values) == 1 else values[:size])
        yield from zip(*fields, strict=True)


def _events_by_row(path: Path, table: TableArgs, results: dict[str, Columns]) -> dict[str, Source]:
    """Read a table once, for all of its results."""
    for name, columns in results.items():
        if not columns.numeric and len(columns.column_selector) < 2:
            raise ValueError(
                f"The text events {name!r} need a time and then a text. Add a column, or numeric: true."
            )
    spool, numbers = Spool(), {name: list[int]() for name in results}
    waiting: dict[str, list[Sequence[float | str]]] = {name: [] for name in results}

    def store(name: str) -> None:
        if waiting[name]:
            numbers[name].append(len(spool))
            rows = np.array(waiting[name], float if results[name].numeric else object)
            spool.append([rows[:, 0].astype(float), rows[:, 1:]])
            waiting[name].clear()

    wanted = [column for columns in results.values() for column in columns.column_selector]
    for row in named_rows(existing_file(path), wanted, table.options):
        for name, columns in results.items():
            waiting[name] += columns.events(row)
            if len(waiting[name]) >= BLOCK_EVENTS // 8:
                store(name)
    for name in results:
        store(name)
    return {
        name: EventSource.spooled(
            spool, numbers[name], len(item.column_selector) - 1 if item.numeric else 1, not item.numeric
        )
        for name, item in results.items()
    }


class WideCsvEventReader(TableArgs, ReaderArgs):
    """A table with a row for each trial, as PsychoPy writes it."""

    csv_file: str | None = None
    column_config: dict[str, Columns]

    def kinds(self) -> dict[str, str]:
        """As in `ReaderArgs`."""
        return {name: "numeric" if item.numeric else "text" for name, item in self.column_config.items()}

    def open(self, path: Path) -> dict[str, Source]:
        """As in `ReaderArgs`."""
        return _events_by_row(path, self, self.column_config)


class _CsvReader(TableArgs, ReaderArgs):
    kind: ClassVar[str]

    csv_file: str | None = None
    result_name: str = "events"
    column_selector: list[int | str] | None = None

    def kinds(self) -> dict[str, str]:
        return {self.result_name: self.kind}


def _read_block(
    layout: Layout, spans: list[Span], time: TimeColumn, kinds: dict[int, str], number: int
) -> Block:
    rows = parse(layout, spans[number], kinds | dict(time.columns))
    times = time.read(layout, spans[number], rows)
    columns = [rows.columns[column][~rows.blank] for column in kinds]
    return times, np.stack(columns, axis=1) if columns else np.empty((len(times), 0))


class CsvNumericEventReader(_CsvReader):
    """A time and then its values, in each row."""

    kind = "numeric"

    unpack_lists: bool = False

    def open(self, path: Path) -> dict[str, Source]:
        """As in `ReaderArgs`."""
        selector, is_text = self.column_selector, self.kind == "text"
        if self.unpack_lists:
            if not selector:
                raise ValueError(
                    f"unpack_lists needs a column_selector for {path}. Name the time, then the values."
                )
            lists = Columns(column_selector=selector, numeric=not is_text, unpack_lists=True)
            return _events_by_row(path, self, {self.result_name: lists})
        layout = find_layout(existing_file(path), self.options)
        columns = [column for column, kind in enumerate(layout.kinds) if kind != "empty"]
        columns = columns[1:] if any(layout.names) and not layout.names[0] else columns  # A row index.
        columns = [layout.position(column, "column_selector") for column in selector] if selector else columns
        if is_text and len(columns) < 2:
            raise line_error(layout.path, layout.line, "text events need a time and then a text in each row.")
        kinds, spans = (
            {columns[1]: "text"} if is_text else dict.fromkeys(columns[1:], "number"),
            find_spans(layout),
        )
        read = partial(_read_block, layout, spans, numeric_time(layout, columns[0]), kinds)
        return {self.result_name: EventSource(read, len(spans), len(kinds), is_text)}


class CsvTextEventReader(CsvNumericEventReader):
    """A time and then a text, in each row."""

    kind = "text"


class CsvSignalReader(_CsvReader):
    """Samples, whose rate and first time the experiment gives. ``lines_per_chunk`` changes nothing here."""

    kind = "signal"

    result_name: str = "samples"
    sample_frequency: PositiveFloat = 1.0
    next_sample_time: float = 0.0
    lines_per_chunk: int = 10
    channel_ids: list[int | str] | None = None

    def open(self, path: Path) -> dict[str, Source]:
        """As in `ReaderArgs`."""
        layout = find_layout(existing_file(path), self.options)
        columns = channel_columns(layout, self.column_selector, [])
        channels = self.channel_ids or [*channel_names(layout, columns)]
        if len(set(channels)) != len(columns) or len(channels) != len(columns):
            raise ValueError(f"The reader of {path} needs {len(columns)} distinct channel_ids.")
        if "sample_frequency" not in self.model_fields_set:
            warn(f"The reader of {path} has no sample_frequency, so 1 Hz is assumed. Add it to its args.")
        table = scan_samples(layout, find_spans(layout), columns, None, None, keep=False)[0]
        timing = table.edges[-1], self.sample_frequency, self.next_sample_time
        return {self.result_name: SignalSource(lambda span: table((slice(None), span)), *timing, channels)}
