"""The keys that an experiment file may have."""

from typing import Any, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat

from ..io.validation import Section


class Component(Section):
    """A class, by its name in a table, and its arguments."""

    kind: str = Field(alias="class")
    args: dict[str, Any] = Field(default_factory=dict)


class EventArgs(Section):
    """The arguments of a reader of events."""

    csv_file: str | None = None
    result_name: str = "events"
    first_row_is_header: bool | None = None
    column_selector: list[int | str] | None = None
    dialect: Literal["excel", "excel-tab", "unix"] = "excel"
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class SignalArgs(EventArgs):
    """The arguments of a reader of signals. ``lines_per_chunk`` changes nothing here."""

    result_name: str = "samples"
    sample_frequency: PositiveFloat = 1.0
    next_sample_time: float = 0.0
    lines_per_chunk: int = 10
    channel_ids: list[int | str] | None = None


class OffsetThenGain(Section):
    """Adds to, then multiplies, one value of each event or all channels of a signal."""

    offset: float = 0.0
    gain: float = 1.0
    value_index: NonNegativeInt = 0


class ExtraBuffer(Section):
    """A transformed copy of a reader's result."""

    reader_result_name: str | None = None
    transformers: list[Component] = Field(default_factory=list)


class Sync(Section):
    """A reader's sync events, in the newer or the older spelling, or the reader whose sync it borrows."""

    is_reference: bool = False
    reader_name: str | None = None
    buffer_name: str | None = None
    filter: str | None = None
    reader_result_name: str | None = None
    event_value: float | str | None = None
    event_value_index: NonNegativeInt = 0
    model: Literal["shift", "linear", "piecewise"] | None = None
    pairing: Literal["auto", "nearest", "interval"] = "auto"


class ReaderSection(Component):
    """One file, and what is made of it."""

    simulate_delay: bool = False
    extra_buffers: dict[str, ExtraBuffer] = Field(default_factory=dict)
    sync: Sync | None = None


class Trials(Section):
    """The events that start a trial, and those that are its time 0."""

    start_buffer: str = "start"
    start_value: float | str = 0.0
    start_value_index: NonNegativeInt = 0
    trial_start_time: float = 0.0
    wrt_buffer: str | None = None
    wrt_value: float | str = 0.0
    wrt_value_index: NonNegativeInt = 0


class BasicInfo(Section):
    """The window that shows progress."""


class SignalChunks(Section):
    """The window that shows each trial's signals."""

    xmin: float = -2.0
    xmax: float = 2.0
    channel_ids: list[int | str] | None = None
    history_size: NonNegativeInt = 10


class ExperimentFile(Section):
    """A whole experiment file."""

    experiment: dict[str, Any] = Field(default_factory=dict)
    readers: dict[str, ReaderSection]
    trials: Trials
    plotters: list[Component] = Field(default_factory=list)
