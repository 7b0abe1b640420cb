"""The keys that an experiment file may have. Those of each class lie beside what it does."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeFloat, NonNegativeInt

from ...core.checks import suggestion
from ...io.text.layout import Options
from ...io.validation import Section, validated
from .expressions import parse

T = TypeVar("T")
S = TypeVar("S", bound=Section)


def _parses(text: str) -> str:
    parse(text)
    return text


#: The text of an expression, which has been found sound. YAML reads ``when: True`` as no text.
Formula = Annotated[
    str, BeforeValidator(lambda item: str(item) if isinstance(item, bool) else item), AfterValidator(_parses)
]


class Component(Section):
    """A class and its arguments. A standard one is looked up in a table; ``package_path`` is for a lab's own."""

    kind: str = Field(alias="class")
    args: dict[str, Any] = Field(default_factory=dict)
    package_path: str | None = None

    @property
    def is_own(self) -> bool:
        """Whether it names a lab's own module."""
        return "." in self.kind and not self.kind.startswith("pyramid.")

    def built(self, table: Mapping[str, type[S]], place: str, instead: str = "") -> S:
        """Return the arguments as the section that a table has for the class."""
        name = self.kind.rpartition(".")[2]
        if name not in table or self.is_own:
            advice = instead if instead and self.is_own else f"{suggestion(name, table)} {instead}"
            raise ValueError(
                f"{place}: the class {self.kind!r} is not supported, and is never imported. {advice}".strip()
            )
        return validated(table[name], self.args, f"{place}.args")


class Conditional(Component):
    """An enhancer or a collecter, for the trials in which ``when`` holds."""

    when: Formula | None = None


class TableArgs(Section):
    """How a text table is written; what is not given is found from the file."""

    first_row_is_header: bool | None = None
    dialect: Literal["excel", "excel-tab", "unix"] = "excel"
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @property
    def options(self) -> Options:
        """The same for the readers of text."""
        separator = self.delimiter or ("\t" if self.dialect == "excel-tab" else None)
        return Options(separator, self.decimal, self.encoding, self.first_row_is_header)


class ExtraBuffer(Section):
    """A transformed copy of a reader's result."""

    reader_result_name: str | None = None
    transformers: list[Component] = Field(default_factory=list)


class Sync(Section):
    """A reader's sync events, in the newer or the older spelling, or the reader whose sync it borrows."""

    is_reference: bool = False
    reader_name: str | None = None
    buffer_name: str | None = None
    filter: Formula | None = None
    timestamps: Formula | None = None
    keys: Formula | None = None
    pairing_strategy: Literal["closest", "max", "last_equal"] = "closest"
    pairing_padding: NonNegativeFloat = 0.01
    reader_result_name: str | None = None
    event_value: float | str | None = None
    event_value_index: NonNegativeInt = 0
    model: Literal["shift", "linear", "piecewise"] | None = None
    pairing: Literal["auto", "nearest", "interval"] = "auto"
    # These steer a reader that cannot see ahead. Here all sync events are known from the start.
    sync_snap_threshold: NonNegativeFloat = 1e-6
    init_event_count: NonNegativeInt = 1
    init_max_reads: NonNegativeInt = 10


class ReaderSection(Component):
    """One file, and what is made of it."""

    simulate_delay: bool = False
    empty_reads_allowed: NonNegativeInt = 3
    extra_buffers: dict[str, ExtraBuffer] = Field(default_factory=dict)
    sync: Sync | None = None


class Trials(Section):
    """The events that start a trial, those that are its time 0, and what is added to it."""

    start_buffer: str = "start"
    start_value: float | str | None = None
    start_value_index: NonNegativeInt = 0
    trial_start_time: float = 0.0
    trial_count: NonNegativeInt = 0
    trial_log_mod: NonNegativeInt = 50
    wrt_buffer: str | None = None
    wrt_value: float | str | None = None
    wrt_value_index: NonNegativeInt = 0
    enhancers: list[Conditional] = Field(default_factory=list)
    collecters: list[Conditional] = Field(default_factory=list)


class ExperimentFile(Section):
    """A whole experiment file."""

    experiment: dict[str, Any] = Field(default_factory=dict)
    readers: dict[str, ReaderSection]
    trials: Trials
    plotters: list[Component] = Field(default_factory=list)


def by_name(*sections: type[T]) -> dict[str, type[T]]:
    """Return the table of some classes, which have the names that files use."""
    return {section.__name__: section for section in sections}


def named(known: Mapping[str, T], name: str, what: str, place: str) -> T:
    """Return what a file refers to by name."""
    if name not in known:
        raise ValueError(f"{place}: there is no {what} {name!r}. {suggestion(name, known)}")
    return known[name]
