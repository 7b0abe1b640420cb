"""A trial as the nested mapping that Pyramid's files hold, and trials that wait in a temporary file."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...core.metadata import UNKNOWN_UNIT
from ...core.types import Array
from ..spool import Spool
from ..trial import Events, Samples, Trial


def as_record(trial: Trial, put: Callable[[Array], Any] = lambda array: array) -> dict[str, Any]:
    """Return the record of a trial, with ``put(array)`` for each array. What has no members is left out."""
    members = {
        "numeric_events": {
            name: put(np.column_stack(events.table())) for name, events in trial.numeric_events.items()
        },
        "text_events": {
            name: {"timestamp_data": put(events.timestamps), "text_data": put(events.data[:, 0])}
            for name, events in trial.text_events.items()
        },
        "signals": {
            name: {
                "signal_data": put(signal.data),
                "sample_frequency": signal.rate,
                "first_sample_time": signal.first_time if len(signal.data) else None,
                "channel_ids": signal.channels,
            }
            for name, signal in trial.signals.items()
        },
        "enhancements": trial.enhancements,
        "categories": trial.categories,
    }
    times = {
        "start_time": trial.start,
        "end_time": None if np.isinf(trial.end) else trial.end,
        "wrt_time": trial.wrt,
    }
    return times | {key: group for key, group in members.items() if group}


def _number(value: Any, missing: float = np.nan) -> float:
    return missing if value is None else float(value)


def _rows(values: Any, width: int) -> Array:
    array = np.asarray(values, float)
    return array if array.ndim == 2 else array.reshape(-1, width)


def from_record(number: int, record: dict[str, Any], get: Callable[[Any], Any] = lambda item: item) -> Trial:
    """Undo `as_record`."""
    trial = Trial(
        number,
        float(record["start_time"]),
        _number(record.get("end_time"), np.inf),
        _number(record.get("wrt_time"), 0),
    )
    for name, rows in record.get("numeric_events", {}).items():
        table = _rows(get(rows), 1)
        trial.numeric_events[name] = Events(table[:, 0], table[:, 1:])
    for name, item in record.get("text_events", {}).items():
        times = np.asarray(get(item["timestamp_data"]), float)
        trial.text_events[name] = Events(
            times, np.array([*map(str, get(item["text_data"]))], object).reshape(len(times), 1)
        )
    for name, item in record.get("signals", {}).items():
        channels, timing = (
            list(item["channel_ids"]),
            map(_number, (item["sample_frequency"], item["first_sample_time"])),
        )
        data = _rows(get(item["signal_data"]), len(channels) or 1)
        more = item.get("units", UNKNOWN_UNIT), item.get("clock_offset", np.nan)
        trial.signals[name] = Samples(data, next(timing), next(timing), channels, *more)
    trial.enhancements = dict(record.get("enhancements", {}))
    trial.categories = dict(record.get("categories") or record.get("enhancement_categories") or {})
    return trial


class TrialSpool:
    """Trials in a temporary file, with all that they hold."""

    def __init__(self, folder: Path | None) -> None:
        self._spool = Spool(folder)

    def append(self, trial: Trial) -> None:
        """Store a trial."""
        arrays: list[Array] = []

        def put(array: Array) -> int:
            arrays.append(array)
            return len(arrays) - 1

        record: dict[str, Any] = {**as_record(trial, put), "number": trial.number}
        for name, signal in trial.signals.items():
            more = {
                "first_sample_time": signal.first_time,
                "units": signal.units,
                "clock_offset": signal.clock_offset,
            }
            record["signals"][name] |= more
        self._spool.append([*arrays, np.array([json.dumps(record)], object)])

    def __iter__(self) -> Iterator[Trial]:
        for at in range(len(self._spool)):
            *arrays, (text,) = self._spool[at]
            record = json.loads(text)
            yield from_record(record["number"], record, arrays.__getitem__)
