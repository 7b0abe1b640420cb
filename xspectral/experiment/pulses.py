"""The events that an experiment selects: those that start a trial, its time 0, and the sync pulses with their keys."""

from typing import Any, NamedTuple

import numpy as np

from ..core.types import Array
from ..core.warning import warn
from .expressions import FAILURES, EventValue, cause_of, parse
from .model import Clock, Selection
from .sources import Block
from .trial import column_of


def _having(selection: Selection, value: float | str | None) -> Block:
    source = selection.buffer.source
    if value is None or (value == "any" and not source.is_text):
        return source.joined(source.blocks())
    try:
        blocks = ((block, column_of(block[1], selection.index) == value) for block in source.blocks())
        found = source.joined((times[kept], values[kept]) for (times, values), kept in blocks)
    except ValueError as error:
        raise ValueError(f"{selection.buffer.reader.path}: {error}") from None
    return source.joined(source.blocks()) if value == "any" and len(found[0]) == 0 else found


def selected_times(selection: Selection) -> Array:
    """Return the sorted times of the start or the wrt events."""
    times, values = _having(selection, selection.value)
    if selection.value is None and selection.index < values.shape[1]:
        zeros = values[:, selection.index] == ("0" if values.dtype == object else 0)
        if 0 < zeros.sum() < len(zeros):
            key = f"{selection.role}_value"
            warn(
                f"The experiment has no {key}, and {zeros.sum()} of the {len(zeros)} events in "
                f"{selection.buffer.name!r} have the value 0. Only those count, as in older files. "
                f"Write '{key}: 0' to keep that, or '{key}: any' for all events, as Pyramid now takes."
            )
            return times[zeros]
    return times


class Pulses(NamedTuple):
    """The sorted times of a clock's sync events, and their keys if it has any."""

    times: Array
    keys: list[Any] | None


def pulses_of(name: str, clock: Clock) -> Pulses:
    """Return the sync events of a reader. Its expressions see ``timestamp``, ``value`` and ``count``."""
    sync, (times, values) = clock.sync, _having(clock.pulses, clock.pulses.value)
    if (sync.filter, sync.timestamps, sync.keys) == (None, None, None):
        return Pulses(times, None)
    keeps, stamp, key = (
        parse(sync.filter or "True"),
        parse(sync.timestamps or "timestamp"),
        parse(sync.keys or "None"),
    )
    found: list[tuple[float, Any]] = []
    failures = []
    for time, row in zip(times.tolist(), values, strict=True):
        names = {
            "timestamp": time,
            "value": row[0] if values.dtype == object else EventValue(row.tolist()),
            "count": len(found),
        }
        try:
            if keeps(names):
                own, label = float(stamp(names)), key(names)
                if not np.isfinite(own) or not isinstance(label, int | float | str | None):
                    raise ValueError("a timestamp must be a finite number, and a key a number or a text")
                found.append((own, label))
        except FAILURES as error:
            failures.append(cause_of(error))
    if failures:
        message = f"The sync of the reader {name!r} fails on {len(failures)} of its {len(times)} events: {failures[0]}."
        if not found:
            raise ValueError(message)
        warn(f"{message} They were left out; narrow its filter.")
    found.sort(key=lambda pair: pair[0])
    return Pulses(np.array([time for time, _ in found]), [label for _, label in found] if sync.keys else None)
