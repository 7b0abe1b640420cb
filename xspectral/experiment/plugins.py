"""The classes on which a lab's own code for Pyramid builds. Import them from here, in place of Pyramid's modules."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..core.types import Array

__all__ = [
    "BufferData",
    "NumericEventList",
    "SignalChunk",
    "TextEventList",
    "Transformer",
    "Trial",
    "TrialCollecter",
    "TrialEnhancer",
]


def _item(values: Any, index: int, default: Any = None) -> Any:
    return values[index] if -len(values) <= index < len(values) else default


class BufferData:
    """Values at times. A range of times is ``[start_time, end_time)``, and what is missing is None."""

    def _table(self) -> tuple[Array, Array]:
        """Return the times, and the values ``(time, column)``."""
        raise NotImplementedError

    def _rows(self, chosen: Array) -> Self:
        raise NotImplementedError

    def _within(self, start_time: float | None, end_time: float | None) -> Array:
        times = self._table()[0]
        low = -np.inf if start_time is None else start_time - 1e-9
        high = np.inf if end_time is None else end_time - 1e-9
        return (times >= low) & (times < high)

    def copy(self) -> Self:
        """Return a copy that shares no memory."""
        return copy.deepcopy(self)

    def copy_time_range(self, start_time: float | None = None, end_time: float | None = None) -> Self:
        """Return a copy of a range of times."""
        return self._rows(self._within(start_time, end_time))

    def start(self) -> Any:
        """Return the earliest time."""
        return min(self._table()[0], default=None)

    def end(self) -> Any:
        """Return the latest time."""
        return max(self._table()[0], default=None)

    def times(
        self,
        value: Any = None,
        value_index: int = 0,
        start_time: float | None = None,
        end_time: float | None = None,
    ) -> Array:
        """Return the times: of all, or of those with this value."""
        times = self._table()[0][self._within(start_time, end_time)]
        return times if value is None else times[self.values(value_index, start_time, end_time) == value]

    def values(
        self, value_index: int = 0, start_time: float | None = None, end_time: float | None = None
    ) -> Array:
        """Return one column of the values."""
        values = self._table()[1]
        return (
            values[self._within(start_time, end_time), value_index]
            if len(values)
            else np.empty(0, values.dtype)
        )

    def first(self, value_index: int = 0) -> Any:
        """Return the first value."""
        return _item(self.values(value_index), 0)

    def last(self, value_index: int = 0) -> Any:
        """Return the last value."""
        return _item(self.values(value_index), -1)

    def at(self, time: float = 0.0, value_index: int = 0) -> Any:
        """Return the first value at or after a time."""
        return _item(self.values(value_index, time), 0)

    def each(self) -> Iterator[tuple[float, Any]]:
        """Yield each time with its value, or with the list of its values if it has several."""
        times, values = self._table()
        for time, row in zip(times.tolist(), values.tolist(), strict=True):
            yield time, row[0] if len(row) == 1 else row


@dataclass(eq=False)
class NumericEventList(BufferData):
    """Rows of a time and its values."""

    event_data: Array

    def _table(self) -> tuple[Array, Array]:
        rows = np.asarray(self.event_data)
        rows = rows if rows.size or rows.ndim == 2 else np.empty((0, 2))
        return rows[:, 0], rows[:, 1:]

    def _rows(self, chosen: Array) -> Self:
        return type(self)(np.asarray(self.event_data)[chosen])

    def event_count(self) -> int:
        """Return the number of events."""
        return len(self.event_data)

    def values_per_event(self) -> int:
        """Return the number of values after each time."""
        return self._table()[1].shape[1]

    def apply_offset_then_gain(self, offset: float = 0, gain: float = 1, value_index: int = 0) -> None:
        """Add to one column of the values, and then multiply it, in place."""
        self.event_data = np.asarray(self.event_data, float)
        self.event_data[:, value_index + 1] = (self.event_data[:, value_index + 1] + offset) * gain


@dataclass(eq=False)
class TextEventList(BufferData):
    """Times, each with a text."""

    timestamp_data: Array
    text_data: Array

    def _table(self) -> tuple[Array, Array]:
        return np.asarray(self.timestamp_data, float), np.asarray(self.text_data, str)[:, None]

    def _rows(self, chosen: Array) -> Self:
        return type(self)(np.asarray(self.timestamp_data)[chosen], np.asarray(self.text_data)[chosen])

    def event_count(self) -> int:
        """Return the number of events."""
        return len(self.timestamp_data)


@dataclass(eq=False)
class SignalChunk(BufferData):
    """Evenly spaced samples, as ``(sample, channel)``."""

    sample_data: Array
    sample_frequency: float
    first_sample_time: float
    channel_ids: list[Any]

    def _table(self) -> tuple[Array, Array]:
        samples = np.asarray(self.sample_data).reshape(len(self.sample_data), len(self.channel_ids))
        return (self.first_sample_time or 0) + np.arange(len(samples)) / (self.sample_frequency or 1), samples

    def _rows(self, chosen: Array) -> Self:
        times, samples = self._table()
        first = _item(times[chosen], 0, self.first_sample_time)
        return type(self)(samples[chosen], self.sample_frequency, first, list(self.channel_ids))

    def sample_count(self) -> int:
        """Return the number of samples."""
        return len(self.sample_data)

    def channel_index(self, channel_id: Any = None) -> int:
        """Return the column of a channel; the first for None."""
        return 0 if channel_id is None else list(self.channel_ids).index(channel_id)

    def apply_offset_then_gain(self, offset: float = 0, gain: float = 1, channel_id: Any = None) -> None:
        """Add to all channels or to one, and then multiply, in place."""
        self.sample_data = np.asarray(self.sample_data, float)
        column = slice(None) if channel_id is None else self.channel_index(channel_id)
        self.sample_data[:, column] = (self.sample_data[:, column] + offset) * gain


@dataclass
class Trial:
    """One trial. The times in its buffers count from ``wrt_time``, and the last trial's ``end_time`` is None."""

    start_time: float
    end_time: float | None
    wrt_time: float = 0.0
    numeric_events: dict[str, NumericEventList] = field(default_factory=dict)
    text_events: dict[str, TextEventList] = field(default_factory=dict)
    signals: dict[str, SignalChunk] = field(default_factory=dict)
    enhancements: dict[str, Any] = field(default_factory=dict)
    enhancement_categories: dict[str, list[str]] = field(default_factory=dict)

    def add_buffer_data(self, name: str, data: Any) -> bool:
        """Set a buffer. Return whether ``data`` is one."""
        groups: dict[type, Any] = {
            NumericEventList: self.numeric_events,
            TextEventList: self.text_events,
            SignalChunk: self.signals,
        }
        for kind, group in groups.items():
            if isinstance(data, kind):
                group[name] = data
                return True
        return False

    def add_enhancement(self, name: str, data: Any, category: str = "value") -> bool:
        """Set an enhancement and list it under a category, or set a buffer if ``data`` is one."""
        if not self.add_buffer_data(name, data):
            self.enhancements[name] = data
            if name not in (names := self.enhancement_categories.setdefault(category, [])):
                names.append(name)
        return True

    def get_enhancement(self, name: str, default: Any = None) -> Any:
        """Return an enhancement whole."""
        return self.enhancements.get(name, default)

    def _buffer(self, name: str) -> BufferData | None:
        return {**self.text_events, **self.numeric_events, **self.signals}.get(name)

    def get_one(self, name: str, default: Any = None, index: int = 0, value_index: int = 0) -> Any:
        """Return one value of a buffer or of a list. Any other enhancement is returned whole."""
        if (buffer := self._buffer(name)) is not None:
            return _item(buffer.values(value_index), index, default)
        value = self.enhancements.get(name, default)
        return (
            _item(value, index, default) if name in self.enhancements and isinstance(value, list) else value
        )

    def get_time(self, name: str, default: Any = None, index: int = 0) -> Any:
        """Return one time of a buffer, or else what `get_one` does."""
        if (buffer := self._buffer(name)) is not None:
            return _item(buffer.times(), index, default)
        return self.get_one(name, default, index)


class Transformer:
    """Changes a buffer before it is cut into trials."""

    def transform(self, data: Any) -> BufferData:
        """Return new data. It is called once on each successive piece of the buffer, and may keep state."""
        raise NotImplementedError


class TrialEnhancer:
    """Adds to each trial."""

    def enhance(
        self, trial: Trial, trial_number: int, experiment_info: dict[str, Any], subject_info: dict[str, Any]
    ) -> None:
        """Change the trial in place."""
        raise NotImplementedError


class TrialCollecter(TrialEnhancer):
    """Sees every trial before it changes any."""

    def collect(
        self, trial: Trial, trial_number: int, experiment_info: dict[str, Any], subject_info: dict[str, Any]
    ) -> None:
        """Take note of a trial."""
        raise NotImplementedError
