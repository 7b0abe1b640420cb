"""One trial and its buffers, as enhancers and expressions see them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.checks import suggestion
from ..core.metadata import UNKNOWN_UNIT
from ..core.types import Array


class Buffer:
    """Values at times that count from the trial's wrt. Each method gives None if there is nothing to give."""

    def table(self) -> tuple[Array, Array]:
        """Return the times, and the values ``(time, column)``."""
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.table()[1])

    def values(
        self, value_index: int = 0, start_time: float | None = None, end_time: float | None = None
    ) -> Any:
        """Return the list of one column's values, from ``start_time`` up to ``end_time``."""
        return self._column(value_index, start_time, end_time).tolist() or None

    def _column(self, index: int, start: float | None = None, end: float | None = None) -> Array:
        times, values = self.table()
        bounds = (None if edge is None else np.searchsorted(times, edge - 1e-9) for edge in (start, end))
        return column_of(values, index)[slice(*bounds)] if len(values) else times

    def times(self, value: Any = None, value_index: int = 0) -> Any:
        """Return the list of times: of all, or of those with this value."""
        times = self.table()[0]
        return (times if value is None else times[self._column(value_index) == value]).tolist() or None

    def first(self, value_index: int = 0) -> Any:
        """Return the first value."""
        return _first_of(self._column(value_index))

    def last(self, value_index: int = 0) -> Any:
        """Return the last value."""
        return _first_of(self._column(value_index)[::-1])

    def at(self, time: float = 0.0, value_index: int = 0) -> Any:
        """Return the first value at or after a time."""
        return _first_of(self._column(value_index, time))

    def start(self) -> Any:
        """Return the first time."""
        return _first_of(self.table()[0])

    def end(self) -> Any:
        """Return the last time."""
        return _first_of(self.table()[0][::-1])


def _first_of(values: Array) -> Any:
    return values[:1].tolist()[0] if len(values) else None


def column_of(values: Array, index: int) -> Array:
    """Return one column of values."""
    if not -values.shape[1] <= index < values.shape[1]:
        raise ValueError(
            f"value[{index}] is asked for, but the events have {values.shape[1]} values after their time."
        )
    return values[:, index]


@dataclass
class Events(Buffer):
    """Events in order: their ``timestamps``, and their ``data`` ``(event, column)``, of floats or of one text."""

    timestamps: Array
    data: Array

    def table(self) -> tuple[Array, Array]:
        """As in `Buffer`."""
        return self.timestamps, self.data


@dataclass
class Samples(Buffer):
    """A signal: its ``data`` ``(time, channel)``, from ``first_time`` on."""

    data: Array
    rate: float
    first_time: float
    channels: list[Any]
    units: str = UNKNOWN_UNIT
    #: Local minus reference time, where it is known.
    clock_offset: float = np.nan

    def table(self) -> tuple[Array, Array]:
        """As in `Buffer`."""
        return self.first_time + np.arange(len(self.data)) / self.rate, self.data

    def position(self, channel: Any) -> int:
        """Return the column of a channel; the first for None."""
        labels = [*map(str, self.channels)]
        if channel is not None and str(channel) not in labels:
            raise ValueError(f"there is no channel {channel!r}. {suggestion(channel, self.channels)}")
        return 0 if channel is None else labels.index(str(channel))


@dataclass
class Trial:
    """One trial, as a lab's own enhancer gets it.

    Attributes
    ----------
    number, start, end, wrt
        Its number, and its times on the reference clock. The last ends at infinity.
    numeric_events, text_events, signals
        The buffers by name. Each has ``data`` ``(time, column)`` and the methods that expressions have.
        ``trial[name]`` finds a buffer of any kind, or an enhancement.
    enhancements, categories
        The values that enhancers have added, and their names by category.
    """

    number: int
    start: float
    end: float
    wrt: float
    numeric_events: dict[str, Events] = field(default_factory=dict)
    text_events: dict[str, Events] = field(default_factory=dict)
    signals: dict[str, Samples] = field(default_factory=dict)
    enhancements: dict[str, Any] = field(default_factory=dict)
    categories: dict[str, list[str]] = field(default_factory=dict)

    @property
    def buffers(self) -> dict[str, dict[str, Any]]:
        """The buffers of each kind."""
        return {"numeric": self.numeric_events, "text": self.text_events, "signal": self.signals}

    def __getitem__(self, name: str) -> Any:
        for group in (self.enhancements, *self.buffers.values()):
            if name in group:
                return group[name]
        raise KeyError(name)

    def add(self, name: str, value: Any, category: str = "value") -> None:
        """Set an enhancement, or a buffer if the value is one."""
        if isinstance(value, Samples):
            self.signals[name] = value
        elif isinstance(value, Events):
            (self.text_events if value.data.dtype == object else self.numeric_events)[name] = value
        else:
            self.enhancements[name] = value
            if name not in (names := self.categories.setdefault(category, [])):
                names.append(name)
