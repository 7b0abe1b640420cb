"""The plotters of an experiment: their arguments, and the marks that each makes of a trial."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field, NonNegativeInt

from ...io.validation import Section
from ..config.schema import by_name
from ..trial import Buffer, Trial, column_of


def _plain_pattern(text: str) -> str:
    """Refuse what would take for ever on some names: a repeated group, or many repeats."""
    try:
        re.compile(text)
    except (re.error, OverflowError) as error:
        raise ValueError(f"{text!r} is no regular expression: {error}.") from None
    if re.search(r"\)[*+{]", text) or len(re.findall(r"[*+{]", text)) > 4:
        raise ValueError(f"{text!r} repeats a group, or has over four repeats. Write it more simply.")
    return text


Pattern = Annotated[str, Field(max_length=200), AfterValidator(_plain_pattern)]
Marker = Annotated[str, Field(pattern=r"^[.,ov^<>1-48spP*hH+xXDd|_]$")]


class Mark(NamedTuple):
    """Points or a line, under the name that gives its colour. A ``y`` of None puts it in a row of that name."""

    name: str
    x: Any
    y: Any
    linestyle: str = "none"


class Plotter(Section):
    """The arguments of a window."""


class BasicInfoPlotter(Plotter):
    """The experiment, the subject and the progress."""


class Chart(Plotter):
    """The latest trial's marks, over the fading ones of those before it."""

    title: ClassVar[str]
    xlabel: ClassVar[str] = "time from the wrt event (s)"

    history_size: NonNegativeInt = 10
    xmin: float = -2.0
    xmax: float = 2.0
    ymin: float | None = None
    ymax: float | None = None
    ylabel: str = ""
    match_pattern: Pattern | None = None
    marker: Marker | None = "o"
    old_marker: Marker | None = "."

    def matching(self, buffers: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        """Yield the buffers whose whole name matches."""
        return (item for item in buffers.items() if re.fullmatch(self.match_pattern or "(?s).*", item[0]))

    def marks(self, trial: Trial) -> Iterator[Mark]:
        """Yield what it draws of a trial."""
        raise NotImplementedError


class SignalChunksPlotter(Chart):
    """Signals."""

    title = "signals"

    ylabel: str = "signal"
    marker: Marker | None = None
    old_marker: Marker | None = None
    channel_ids: list[int | str] | None = None

    def marks(self, trial: Trial) -> Iterator[Mark]:
        """As in `Chart`."""
        for name, signal in self.matching(trial.signals):
            times, values = signal.table()
            inside = (times >= self.xmin - 1 / signal.rate) & (times <= self.xmax + 1 / signal.rate)
            for column, channel in enumerate(signal.channels):
                if self.channel_ids is None or channel in self.channel_ids:
                    yield Mark(f"{name}: {channel}", times[inside], values[inside, column], "-")


class NumericEventsPlotter(Chart):
    """Numeric events at their values."""

    title = "numeric events"

    ylabel: str = "event value"
    value_index: NonNegativeInt = 0

    def marks(self, trial: Trial) -> Iterator[Mark]:
        """As in `Chart`."""
        for name, events in self.matching(trial.numeric_events):
            has_value = self.value_index < events.data.shape[1]
            yield Mark(
                name,
                events.timestamps,
                events.data[:, self.value_index] if has_value else 0 * events.timestamps,
            )


class TextEventsPlotter(Chart):
    """Text events, in a row for each text."""

    title = "text events"

    def marks(self, trial: Trial) -> Iterator[Mark]:
        """As in `Chart`."""
        for name, events in self.matching(trial.text_events):
            for text in dict.fromkeys(events.data[:, 0]):
                yield Mark(f"{name}: {text[:40]}", events.times(text), None)


class SpikeEventsPlotter(Chart):
    """A raster, with a row for each trial."""

    title = "spikes"

    ylabel: str = "trial"
    history_size: NonNegativeInt = 200
    marker: Marker | None = "|"
    old_marker: Marker | None = "|"
    value_index: NonNegativeInt = 0
    value_selection: float | None = None

    def marks(self, trial: Trial) -> Iterator[Mark]:
        """As in `Chart`."""
        buffers = [
            item for item in self.matching(trial.numeric_events) if item[1].data.shape[1] > self.value_index
        ]
        for row, (name, events) in enumerate(buffers):
            times = events.timestamps
            if self.value_selection is not None:
                times = times[column_of(events.data, self.value_index) == self.value_selection]
            yield Mark(name, times, np.full(len(times), trial.number + 0.8 * row / len(buffers)))


class EnhancementTimesPlotter(Chart):
    """The times that enhancements hold, in a row for each."""

    title = "times"

    enhancement_categories: list[str] = Field(default_factory=lambda: ["time"])

    def marks(self, trial: Trial) -> Iterator[Mark]:
        """As in `Chart`."""
        names = [
            name for category in self.enhancement_categories for name in trial.categories.get(category, ())
        ]
        for name, value in self.matching({name: trial.enhancements[name] for name in names}):
            times = value if isinstance(value, list) else [value]
            yield Mark(name, [time for time in times if isinstance(time, int | float)], None)


def _number(holder: Any, name: str) -> float:
    try:
        value = holder[name]
        return float(
            value.first() if isinstance(value, Buffer) else value[0] if isinstance(value, list) else value
        )
    except (LookupError, TypeError, ValueError):
        return np.nan


class EnhancementXYPlotter(Chart):
    """Pairs of enhancements as points, and pairs within one, such as a saccade, as a line."""

    title, xlabel = "positions", "x"

    ylabel: str = "y"
    ymin: float | None = -2.0
    ymax: float | None = 2.0
    xy_points: dict[str, str] = Field(default_factory=dict)
    xy_groups: dict[str, dict[str, str]] = Field(default_factory=dict)
    linestyle: Annotated[str, Field(pattern=r"^(-|--|-\.|:|none)$")] = ":"

    def marks(self, trial: Trial) -> Iterator[Mark]:
        """As in `Chart`."""
        for x, y in self.xy_points.items():
            yield Mark(f"{x}, {y}", [_number(trial, x)], [_number(trial, y)])
        for name, pairs in self.xy_groups.items():
            found = trial.enhancements.get(name)
            for group in found if isinstance(found, list) else [found]:
                across, up = ([_number(group, key) for key in keys] for keys in (pairs, pairs.values()))
                yield Mark(name, across, up, self.linestyle)


PLOTTERS: dict[str, type[Plotter]] = by_name(
    BasicInfoPlotter,
    SignalChunksPlotter,
    NumericEventsPlotter,
    TextEventsPlotter,
    SpikeEventsPlotter,
    EnhancementTimesPlotter,
    EnhancementXYPlotter,
)
