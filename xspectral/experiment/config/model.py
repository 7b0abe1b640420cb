"""An experiment file, checked and resolved. Nothing is imported, unless a lab's own code is allowed."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ...core import checks
from ...io.validation import validated
from ...io.yaml_files import parse_yaml, read_yaml
from .. import plugins
from ..enhancers.steps import Functions, Step, steps_of
from ..gui.plotters import PLOTTERS, Plotter
from ..readers import open_ephys, recordings, tables
from ..readers.sources import Source
from ..readers.transformers import TRANSFORMERS, OwnTransformer, Transformer, kind_of
from . import schema
from .own_code import OwnCode
from .paths import PathLike, find, folders_of
from .schema import by_name, named

_READERS: dict[str, type[tables.ReaderArgs]] = by_name(
    tables.CsvNumericEventReader,
    tables.CsvTextEventReader,
    tables.CsvSignalReader,
    tables.WideCsvEventReader,
    recordings.PhyClusterEventReader,
    recordings.PlexonPlxReader,
    open_ephys.OpenEphysSessionSignalReader,
    open_ephys.OpenEphysSessionTimeSeriesReader,
    open_ephys.OpenEphysSessionNumericEventReader,
    open_ephys.OpenEphysSessionTextEventReader,
)
_OTHER_FILES = "Export its data as CSV, or use xs.read and .sync.trials. Live streams are not read."
#: On the command line, these arguments are written in YAML.
_STRUCTURED = (
    "column_selector",
    "channel_ids",
    "channel_names",
    "column_config",
    "spikes",
    "events",
    "signals",
)


@dataclass(frozen=True, eq=False)
class Reader:
    """One file or folder, which is opened when its results are first needed."""

    name: str
    args: tables.ReaderArgs
    simulate_delay: bool
    folders: Sequence[Path]

    @cached_property
    def path(self) -> Path:
        """Where its file is."""
        key = f"{self.name}.{self.args.file_key}"
        remedy = f"Give --readers {key}=FILE, or in Python readers={{{key!r}: FILE}}."
        if (name := getattr(self.args, self.args.file_key)) is None:
            raise ValueError(f"The reader {self.name!r} has no {self.args.file_key}. {remedy}")
        return find(name, self.folders, f"The reader {self.name!r} needs it. {remedy}")

    @cached_property
    def results(self) -> dict[str, Source]:
        """Its events and signals."""
        return self.args.open(self.path)

    @property
    def kinds(self) -> dict[str, str]:
        """The kind of each result."""
        return self.args.kinds() or {name: kind_of(source) for name, source in self.results.items()}

    @property
    def is_present(self) -> bool:
        """Whether its file can be found."""
        try:
            return self.path.exists()
        except (ValueError, FileNotFoundError):
            return False


@dataclass(eq=False)
class BufferPlan:
    """A reader's result under a name, perhaps transformed."""

    name: str
    kind: str
    reader: Reader
    result: str
    transformers: tuple[Transformer | OwnTransformer, ...] = ()
    #: The same buffer before its last transformer.
    before: "BufferPlan | None" = None

    @cached_property
    def source(self) -> Any:
        """Its events or its signal."""
        if self.before is None:
            return self.reader.results[self.result]
        source = self.before.source
        try:
            return self.transformers[-1].apply(source)
        except ValueError as error:
            raise ValueError(f"The buffer {self.name!r}: {error}") from error

    def transformed(self, step: Transformer | OwnTransformer, place: str) -> "BufferPlan":
        """Return the buffer after one more transformer."""
        after = BufferPlan(self.name, self.kind, self.reader, self.result, (*self.transformers, step), self)
        if isinstance(step, OwnTransformer):
            # Only what it gives tells its kind. A graph needs no file, and takes the kind as unchanged.
            after.kind = kind_of(after.source) if self.reader.is_present else self.kind
        elif self.kind in step.kinds:
            after.kind = step.kinds[self.kind]
        else:
            raise ValueError(
                f"{place}: {type(step).__name__} takes {' or '.join(step.kinds)} buffers, not {self.kind}."
            )
        return after


@dataclass(frozen=True)
class Selection:
    """The events of a buffer that have a value in one column. None is the default, and ``"any"`` takes all."""

    role: str
    buffer: BufferPlan
    value: float | str | None
    index: int

    @property
    def text(self) -> str:
        """What it selects, for a message."""
        if self.value is None or (self.value == "any" and self.buffer.kind == "numeric"):
            return "all events"
        return (
            f"value == {self.value!r}"
            if isinstance(self.value, str)
            else f"value[{self.index}] == {self.value:.15g}"
        )


@dataclass(frozen=True)
class Clock:
    """The sync events that a reader saw, and how they correct its times."""

    pulses: Selection
    sync: schema.Sync
    model: str | None


@dataclass(frozen=True)
class Experiment:
    """Everything that convert, gui and graph need."""

    path: Path
    folders: Sequence[Path]
    details: dict[str, Any]
    subject: dict[str, Any]
    readers: dict[str, Reader]
    buffers: dict[str, BufferPlan]
    #: The reference reader, the clock of each reader that has sync events, and whose clock each reader uses.
    reference: str | None
    clocks: dict[str, Clock]
    clock_of: dict[str, str]
    start: Selection
    wrt: Selection | None
    first_start: float
    first_number: int
    steps: list[Step]
    plotters: list[Plotter]


def _apply_overrides(sections: dict[str, schema.ReaderSection], overrides: Mapping[str, Any]) -> None:
    for target, value in overrides.items():
        name, dot, argument = str(target).rpartition(".")
        if not dot:
            raise ValueError(f"readers= takes keys such as 'reader_name.csv_file', not {target!r}.")
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif isinstance(value, str) and argument in _STRUCTURED:
            value = parse_yaml(value, target)
        named(sections, name, "reader", target).args[argument] = value


def _buffers_of(
    reader: Reader, section: schema.ReaderSection, place: str, code: OwnCode
) -> dict[str, BufferPlan]:
    kinds = reader.kinds
    buffers = {name: BufferPlan(name, kind, reader, name) for name, kind in kinds.items()}
    for name, extra in section.extra_buffers.items():
        here, result = f"{place}.extra_buffers.{name}", extra.reader_result_name or name
        buffer = BufferPlan(name, named(kinds, result, "reader result", here), reader, result)
        for item in extra.transformers:
            if item.is_own:
                buffer = buffer.transformed(OwnTransformer(code.made(item, plugins.Transformer, here)), here)
            else:
                buffer = buffer.transformed(item.built(TRANSFORMERS, here), here)
        buffers[name] = buffer
    return buffers


def _selection(role: str, buffer: BufferPlan, value: float | str | None, index: int, place: str) -> Selection:
    if buffer.kind == "signal":
        raise ValueError(f"{place}: the buffer {buffer.name!r} holds a signal, but events are needed.")
    if buffer.kind == "text" and isinstance(value, float):
        value = f"{value:.15g}"
    elif buffer.kind == "numeric" and value not in (None, "any"):
        try:
            value = float(value)  # type: ignore[arg-type]
        except ValueError:
            raise ValueError(
                f"{place}: the buffer {buffer.name!r} holds numbers, so none is {value!r}."
            ) from None
    return Selection(role, buffer, value, index)


def _lenders(syncs: dict[str, schema.Sync], path: Path) -> dict[str, str]:
    """Return whose sync events each reader uses."""
    clock_of = {}
    for name in syncs:
        chain = [name]
        while (lender := syncs[chain[-1]].reader_name or chain[-1]) != chain[-1]:
            named(syncs, lender, "reader with sync", f"{path}: readers.{chain[-1]}.sync")
            if lender in chain:
                raise ValueError(
                    f"{path}: the readers {chain} borrow their sync from one another in a circle."
                )
            chain.append(lender)
        clock_of[name] = chain[-1]
    return clock_of


def _resolve_sync(
    syncs: dict[str, schema.Sync], buffers: dict[str, BufferPlan], path: Path
) -> tuple[str | None, dict[str, Clock], dict[str, str]]:
    references = [name for name, sync in syncs.items() if sync.is_reference]
    if syncs and len(references) != 1:
        raise ValueError(
            f"{path}: exactly one reader's sync needs is_reference: True, but {len(references)} have it."
        )
    clock_of, clocks = _lenders(syncs, path), {}
    if references and clock_of[references[0]] != references[0]:
        raise ValueError(
            f"{path}: the reference reader {references[0]!r} cannot borrow another's sync. Remove its reader_name."
        )
    for name in dict.fromkeys(clock_of.values()):
        sync, place = syncs[name], f"{path}: readers.{name}.sync"
        if sync.filter is not None and sync.event_value is not None:
            raise ValueError(f"{place}: give filter or event_value, not both.")
        own = {key: buffer for key, buffer in buffers.items() if buffer.reader.name == name}
        results = list(next(iter(own.values())).reader.kinds) if own else []
        default = results[0] if len(results) == 1 else "buffer_name"
        buffer = named(own, sync.buffer_name or sync.reader_result_name or default, "buffer", place)
        models = {syncs[user].model for user, owner in clock_of.items() if owner == name} - {None}
        if len(models) > 1:
            raise ValueError(f"{place}: the readers that share this clock name different models. Keep one.")
        pulses = _selection("sync", buffer, sync.event_value, sync.event_value_index, place)
        clocks[name] = Clock(pulses, sync, models.pop() if models else syncs[references[0]].model)
    return next(iter(references), None), clocks, clock_of


def load_experiment(
    path: PathLike,
    subject: PathLike | None,
    overrides: Mapping[str, Any],
    search_path: PathLike | Sequence[PathLike] | None = None,
    functions: Functions = None,
    allow_code: bool = False,
) -> Experiment:
    """Return the experiment in a file, with its readers' arguments replaced by ``{"name.arg": value}``."""
    folders = folders_of(search_path)
    path = find(path, folders) if search_path else Path(path).expanduser()
    file, folders = validated(schema.ExperimentFile, read_yaml(path)[0], str(path)), (*folders, path.parent)
    _apply_overrides(file.readers, overrides)
    about = read_yaml(find(subject, folders))[0] if subject else {}
    code = OwnCode(
        checks.flag("allow_code", allow_code), folders, file.experiment, about.get("subject", about)
    )
    found: dict[str, Reader] = {}
    buffers: dict[str, BufferPlan] = {}
    for name, section in file.readers.items():
        place = f"{path}: readers.{name}"
        found[name] = Reader(
            name, section.built(_READERS, place, _OTHER_FILES), section.simulate_delay, folders
        )
        for key, buffer in _buffers_of(found[name], section, place, code).items():
            if buffers.setdefault(key, buffer) is not buffer:
                raise ValueError(
                    f"{place}: the buffer {key!r} is also {buffers[key].reader.name!r}'s. Change result_name."
                )
    sync = _resolve_sync(
        {name: section.sync for name, section in file.readers.items() if section.sync}, buffers, path
    )

    trials, place = file.trials, f"{path}: trials"
    start, wrt = (
        _selection(role, named(buffers, name, "buffer", place), value, index, place) if name else None
        for role, name, value, index in (
            ("start", trials.start_buffer or "start", trials.start_value, trials.start_value_index),
            (
                "wrt",
                trials.wrt_buffer or "wrt" * ("wrt" in buffers),
                trials.wrt_value,
                trials.wrt_value_index,
            ),
        )
    )
    assert start is not None
    listed = {"enhancers": trials.enhancers, "collecters": trials.collecters}
    steps = steps_of(listed, functions, {name: buffer.kind for name, buffer in buffers.items()}, place, code)
    plotters = [
        item.built(PLOTTERS, f"{path}: plotters", "Remove it, and draw from the trial file.")
        for item in file.plotters
    ]
    timing = trials.trial_start_time, trials.trial_count
    return Experiment(
        path,
        folders,
        file.experiment,
        code.subject_info,
        found,
        buffers,
        *sync,
        start,
        wrt,
        *timing,
        steps,
        plotters,
    )
