"""The files of an experiment, checked once and then read block by block as trials need them."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..core.types import Array
from ..core.warning import warn
from ..io.formats import existing_file
from ..io.text.decoding import line_error
from ..io.text.layout import Layout, Options, find_layout
from ..io.text.rows import find_spans, parse
from ..io.text.samples import scan_samples
from ..io.text.signals import channel_columns, channel_names
from ..io.text.times import numeric_time
from . import schema
from .filters import column_of
from .model import Buffer, Reader, Selection


def _remedy(reader: Reader) -> str:
    key = f"{reader.name}.csv_file"
    return f"Give --readers {key}=FILE, or in Python readers={{{key!r}: FILE}}."


def _layout(reader: Reader, experiment: Path) -> Layout:
    args = reader.args
    if args.csv_file is None:
        raise ValueError(f"The reader {reader.name!r} has no csv_file. {_remedy(reader)}")
    names = [
        Path(name).expanduser() for name in dict.fromkeys([args.csv_file, args.csv_file.replace("\\", "/")])
    ]
    found = next(
        (
            folder / name
            for folder in (Path(), experiment.parent)
            for name in names
            if (folder / name).exists()
        ),
        None,
    )
    if found is None:
        raise FileNotFoundError(
            f"The reader {reader.name!r} needs {args.csv_file}, which is neither in this folder nor beside the "
            f"experiment file. {_remedy(reader)}"
        )
    separator = args.delimiter or ("\t" if args.dialect == "excel-tab" else None)
    return find_layout(
        existing_file(found),
        Options(separator, args.decimal, args.encoding, args.first_row_is_header),
    )


class EventSource:
    """A file of events: a time and then its values, in each row."""

    def __init__(self, reader: Reader, experiment: Path) -> None:
        self.layout = layout = _layout(reader, experiment)
        selector = reader.args.column_selector
        columns = [column for column, kind in enumerate(layout.kinds) if kind != "empty"]
        columns = columns[1:] if any(layout.names) and not layout.names[0] else columns  # A row index.
        columns = [layout.position(column, "column_selector") for column in selector] if selector else columns
        self._is_text = reader.kind == "text"
        if self._is_text and len(columns) < 2:
            raise line_error(layout.path, layout.line, "text events need a time and then a text in each row.")
        self._time, self._values = numeric_time(layout, columns[0]), columns[1 : 2 if self._is_text else None]
        self._spans = find_spans(layout)
        self._block = lru_cache(maxsize=2)(self._read)
        self._limits = [(times.min(initial=np.inf), times.max(initial=-np.inf)) for times, _ in self.blocks()]

    @property
    def end(self) -> float:
        """The time of the last event."""
        return max((high for _, high in self._limits), default=-np.inf)

    def empty(self) -> tuple[Array, Array]:
        """Return the times and the values of no events."""
        return np.empty(0), np.empty((0, len(self._values)), object if self._is_text else float)

    def _read(self, number: int) -> tuple[Array, Array]:
        span = self._spans[number]
        rows = parse(
            self.layout,
            span,
            dict.fromkeys(self._values, "text" if self._is_text else "number") | dict(self._time.columns),
        )
        times = self._time.read(self.layout, span, rows)
        values = (
            np.stack([rows.columns[column][~rows.blank] for column in self._values], axis=1)
            if self._values
            else np.empty((len(times), 0))
        )
        order = np.argsort(times, kind="stable")
        return times[order], values[order]

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the times and the values of all events, block by block."""
        return map(self._block, range(len(self._spans)))

    def between(self, start: float, stop: float) -> tuple[Array, Array]:
        """Return the events in ``[start, stop)``, in order."""
        parts = [self.empty()]
        for number, (low, high) in enumerate(self._limits):
            if high >= start and low < stop:
                times, values = self._block(number)
                inside = slice(*np.searchsorted(times, [start, stop]))
                parts.append((times[inside], values[inside]))
        times, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(times, kind="stable")
        return times[order], values[order]


class SignalSource:
    """A file of samples, whose rate and first time the experiment gives."""

    def __init__(self, reader: Reader, experiment: Path) -> None:
        assert isinstance(reader.args, schema.SignalArgs)
        self.layout, args = _layout(reader, experiment), reader.args
        columns = channel_columns(self.layout, args.column_selector, [])
        self.channels: list[int | str] = args.channel_ids or [*channel_names(self.layout, columns)]
        if len(set(self.channels)) != len(columns) or len(self.channels) != len(columns):
            raise ValueError(
                f"The reader {reader.name!r} needs {len(columns)} distinct channel_ids for {self.layout.path}."
            )
        if "sample_frequency" not in args.model_fields_set:
            warn(
                f"The reader {reader.name!r} has no sample_frequency, so 1 Hz is assumed. Add it to its args."
            )
        self.rate, self.start = args.sample_frequency, args.next_sample_time
        self._table = scan_samples(self.layout, find_spans(self.layout), columns, None, None, keep=False)[0]
        self.size = self._table.edges[-1]
        self.end = self.start + self.size / self.rate

    def samples(self, span: range) -> Array:
        """Return ``(channel, time)``, with NaN where the span runs off the file."""
        out = np.full((len(self.channels), len(span)), np.nan)
        low, high = max(span.start, 0), min(span.stop, self.size)
        if low < high:
            out[:, low - span.start : high - span.start] = self._table((slice(None), slice(low, high)))
        return out


def transformed(buffer: Buffer, values: Array) -> Array:
    """Return a reader's values as a buffer holds them."""
    values = values.copy() if buffer.transformers else values
    for step in buffer.transformers:
        changed = values if buffer.reader.kind == "signal" else column_of(values, step.value_index)
        changed[...] = (changed + step.offset) * step.gain
    return values


def selected_times(selection: Selection, source: EventSource) -> Array:
    """Return the sorted times of the events that a selection keeps."""
    try:
        parts = [
            times[selection.keeps(times, transformed(selection.buffer, values))]
            for times, values in source.blocks()
        ]
    except OSError:
        raise
    except ValueError as error:
        raise ValueError(f"{source.layout.path}: {error}") from None
    return np.sort(np.concatenate([np.empty(0), *parts]))
