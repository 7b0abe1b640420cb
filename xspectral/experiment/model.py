"""An experiment file, checked and resolved. Classes are looked up in tables; nothing is imported."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ..core.checks import suggestion
from ..io.validation import Section, validated
from ..io.yaml_files import parse_yaml, read_yaml
from . import schema
from .filters import Filter, equals, parse_filter

T = TypeVar("T")
_READERS = {
    "pyramid.neutral_zone.readers.csv.CsvNumericEventReader": "numeric",
    "pyramid.neutral_zone.readers.csv.CsvTextEventReader": "text",
    "pyramid.neutral_zone.readers.csv.CsvSignalReader": "signal",
}
_TRANSFORMERS = {
    "pyramid.neutral_zone.transformers.standard_transformers.OffsetThenGain": schema.OffsetThenGain
}
_PLOTTERS: dict[str, type[Section]] = {
    "pyramid.plotters.standard_plotters.BasicInfoPlotter": schema.BasicInfo,
    "pyramid.plotters.standard_plotters.SignalChunksPlotter": schema.SignalChunks,
}


@dataclass(frozen=True)
class Reader:
    """A CSV file of the kind "numeric", "text" or "signal"."""

    name: str
    kind: str
    args: schema.EventArgs
    simulate_delay: bool


@dataclass(frozen=True)
class Buffer:
    """A reader's result under a name, perhaps transformed."""

    name: str
    reader: Reader
    transformers: tuple[schema.OffsetThenGain, ...] = ()


@dataclass(frozen=True)
class Selection:
    """Some of a buffer's events."""

    buffer: Buffer
    keeps: Filter
    text: str


@dataclass(frozen=True)
class Clock:
    """The sync events that a reader saw, and how they correct its times."""

    pulses: Selection
    model: str | None
    pairing: str


@dataclass(frozen=True)
class Experiment:
    """Everything that convert, gui and graph need."""

    path: Path
    details: dict[str, Any]
    subject: dict[str, Any]
    readers: dict[str, Reader]
    buffers: dict[str, Buffer]
    #: The reference reader, the clock of each reader that has sync events, and whose clock each reader uses.
    reference: str | None
    clocks: dict[str, Clock]
    clock_of: dict[str, str]
    start: Selection
    wrt: Selection | None
    first_start: float
    plotters: list[Section]


def _look_up(table: Mapping[str, T], name: str, place: str) -> T:
    short = {key.rpartition(".")[2]: value for key, value in table.items()}
    if name not in table and name not in short:
        raise ValueError(
            f"{place}: the class {name!r} is not supported. {suggestion(name.rpartition('.')[2], short)}"
        )
    return {**table, **short}[name]


def _named(known: Mapping[str, T], name: str, what: str, place: str) -> T:
    if name not in known:
        raise ValueError(f"{place}: there is no {what} {name!r}. {suggestion(name, known)}")
    return known[name]


def _apply_overrides(sections: dict[str, schema.ReaderSection], overrides: Mapping[str, Any]) -> None:
    for target, value in overrides.items():
        name, dot, argument = str(target).rpartition(".")
        if not dot:
            raise ValueError(f"readers= takes keys such as 'reader_name.csv_file', not {target!r}.")
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif isinstance(value, str) and argument in ("column_selector", "channel_ids"):
            value = parse_yaml(value, target)
        _named(sections, name, "reader", target).args[argument] = value


def _buffers_of(reader: Reader, section: schema.ReaderSection, place: str) -> dict[str, Buffer]:
    result = reader.args.result_name
    buffers = {result: Buffer(result, reader)}
    for name, extra in section.extra_buffers.items():
        here = f"{place}.extra_buffers.{name}"
        _named({result: reader}, extra.reader_result_name or name, "reader result", here)
        steps = tuple(
            validated(_look_up(_TRANSFORMERS, step.kind, here), step.args, here)
            for step in extra.transformers
        )
        if steps and reader.kind == "text":
            raise ValueError(f"{here}: text events have no numbers to transform.")
        buffers[name] = Buffer(name, reader, steps)
    return buffers


def _selection(
    buffer: Buffer, text: str | None, value: float | str | None, index: int, place: str
) -> Selection:
    if buffer.reader.kind == "signal":
        raise ValueError(f"{place}: the buffer {buffer.name!r} holds a signal, but events are needed.")
    kind = str if buffer.reader.kind == "text" else float
    try:
        if value is None:
            return Selection(buffer, parse_filter(text or "True", kind), text or "all events")
        value = float(value) if kind is float else value if isinstance(value, str) else f"{value:.15g}"
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    return Selection(
        buffer,
        equals(index, value),
        f"value[{index}] == {value:.15g}" if kind is float else f"value == {value!r}",
    )


def _resolve_sync(
    syncs: dict[str, schema.Sync], readers: dict[str, Reader], buffers: dict[str, Buffer], path: Path
) -> tuple[str | None, dict[str, Clock], dict[str, str]]:
    references = [name for name, sync in syncs.items() if sync.is_reference]
    if syncs and len(references) != 1:
        raise ValueError(
            f"{path}: exactly one reader's sync needs is_reference: True, but {len(references)} have it."
        )
    clock_of = {}
    for name in syncs:
        chain = [name]
        while (lender := syncs[chain[-1]].reader_name or chain[-1]) != chain[-1]:
            _named(syncs, lender, "reader with sync", f"{path}: readers.{chain[-1]}.sync")
            if lender in chain:
                raise ValueError(
                    f"{path}: the readers {chain} borrow their sync from one another in a circle."
                )
            chain.append(lender)
        clock_of[name] = chain[-1]
    if references and clock_of[references[0]] != references[0]:
        raise ValueError(
            f"{path}: the reference reader {references[0]!r} cannot borrow another's sync. Remove its reader_name."
        )

    clocks = {}
    for name in dict.fromkeys(clock_of.values()):
        sync, place = syncs[name], f"{path}: readers.{name}.sync"
        if sync.filter is not None and sync.event_value is not None:
            raise ValueError(f"{place}: give filter or event_value, not both.")
        own = {key: buffer for key, buffer in buffers.items() if buffer.reader.name == name}
        buffer = _named(
            own,
            sync.buffer_name or sync.reader_result_name or readers[name].args.result_name,
            "buffer",
            place,
        )
        models = {syncs[user].model for user, owner in clock_of.items() if owner == name} - {None}
        if len(models) > 1:
            raise ValueError(f"{place}: the readers that share this clock name different models. Keep one.")
        pulses = _selection(buffer, sync.filter, sync.event_value, sync.event_value_index, place)
        clocks[name] = Clock(pulses, models.pop() if models else syncs[references[0]].model, sync.pairing)
    return next(iter(references), None), clocks, clock_of


def load_experiment(path: Path, subject_path: Path | None, overrides: Mapping[str, Any]) -> Experiment:
    """Return the experiment in a file, with its readers' arguments replaced by ``{"name.arg": value}``."""
    file = validated(schema.ExperimentFile, read_yaml(path)[0], str(path))
    _apply_overrides(file.readers, overrides)
    readers: dict[str, Reader] = {}
    buffers: dict[str, Buffer] = {}
    for name, section in file.readers.items():
        place = f"{path}: readers.{name}"
        kind = _look_up(_READERS, section.kind, place)
        args = validated(
            schema.SignalArgs if kind == "signal" else schema.EventArgs, section.args, f"{place}.args"
        )
        readers[name] = Reader(name, kind, args, section.simulate_delay)
        for key, buffer in _buffers_of(readers[name], section, place).items():
            if buffers.setdefault(key, buffer) is not buffer:
                raise ValueError(
                    f"{place}: the buffer {key!r} is also {buffers[key].reader.name!r}'s. Change result_name."
                )
    syncs = {name: section.sync for name, section in file.readers.items() if section.sync}
    reference, clocks, clock_of = _resolve_sync(syncs, readers, buffers, path)

    trials, place = file.trials, f"{path}: trials"
    start = _selection(
        _named(buffers, trials.start_buffer, "buffer", place),
        None,
        trials.start_value,
        trials.start_value_index,
        place,
    )
    if clock_of.get(start.buffer.reader.name, reference) != reference:
        raise ValueError(
            f"{place}: the start events must be on the reference clock. Make their reader the reference."
        )
    wrt = None
    if (name := trials.wrt_buffer or "wrt") in buffers or trials.wrt_buffer:
        wrt = _selection(
            _named(buffers, name, "buffer", place), None, trials.wrt_value, trials.wrt_value_index, place
        )
    place = f"{path}: plotters"
    plotters = [validated(_look_up(_PLOTTERS, item.kind, place), item.args, place) for item in file.plotters]
    subject = read_yaml(subject_path)[0] if subject_path else {}
    sync_parts = (reference, clocks, clock_of)
    return Experiment(
        path,
        file.experiment,
        subject.get("subject", subject),
        readers,
        buffers,
        *sync_parts,
        start,
        wrt,
        trials.trial_start_time,
        plotters,
    )
