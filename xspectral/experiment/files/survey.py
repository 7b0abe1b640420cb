"""What the trials hold together, which a file with one array for each buffer must know before it is written."""

import json
import math
from array import array
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core.schema import TRIAL_COORDS
from ...core.types import Array
from ...io.netcdf.encoding import coordinate_name, is_netcdf_name
from ..trial import Samples, Trial


@dataclass
class SignalSurvey:
    """Where each trial's samples lie on the grid of a signal buffer, whose point 0 is the trial's wrt."""

    example: Samples
    #: For each trial that has the buffer: its place, first point, length, subsample and clock offset.
    rows: Any = field(default_factory=lambda: array("d"))

    def add(self, name: str, place: int, signal: Samples) -> None:
        """Take in one trial's samples."""
        if len(signal.data) and not signal.rate > 0:
            raise ValueError(f"The signal {name!r} of trial {place} has samples, but no sample_frequency.")
        if not self.example.rate > 0:
            self.example = signal
        if len(signal.data) and (signal.rate, signal.channels) != (self.example.rate, self.example.channels):
            raise ValueError(
                f"The signal {name!r} has another rate or other channels in trial {place} than before."
            )
        exact = np.nan_to_num(signal.first_time * signal.rate)
        first = math.ceil(exact - 0.5 - 1e-6)
        subsample = (exact - first) / signal.rate if abs(exact - first) > 1e-6 else 0.0
        self.rows.extend((place, first, len(signal.data), subsample, signal.clock_offset))

    def columns(self, n_trials: int) -> Array:
        """Return the first point, the length, the subsample and the clock offset of all trials."""
        rows, out = np.reshape(self.rows, (-1, 5)), np.tile([[0.0], [0], [0], [np.nan]], n_trials)
        out[:, rows[:, 0].astype(int)] = rows[:, 1:].T
        return out


@dataclass
class _Column:
    """One enhancement of all trials: in 8 bytes each for as long as they are numbers."""

    category: str
    values: Any = field(default_factory=lambda: array("d"))
    types: set[type] = field(default_factory=set)

    def put(self, place: int, value: Any) -> None:
        is_number = isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**53)
        if not is_number and isinstance(self.values, array):
            kind = next(iter(self.types)) if len(self.types) == 1 else float if float in self.types else int
            self.values = [None if item != item else kind(item) for item in self.values]
        self.values.extend(
            [math.nan if isinstance(self.values, array) else None] * (place - len(self.values))
        )
        self.values.append(value)
        self.types.add(type(value))

    def finished(self, n_trials: int) -> Array:
        if isinstance(self.values, array):
            numbers = np.r_[self.values, np.full(n_trials - len(self.values), np.nan)]
            is_whole = self.types in ({bool}, {int}) and np.isfinite(numbers).all()
            return numbers.astype(next(iter(self.types))) if is_whole else numbers
        texts = [
            "" if item is None else item if isinstance(item, str) else json.dumps(item)
            for item in self.values
        ]
        return np.array(texts + [""] * (n_trials - len(texts)), object)


class Survey:
    """Sees each trial once."""

    def __init__(self) -> None:
        self.n_trials, self.latest = 0, -np.inf
        self.signals: dict[str, SignalSurvey] = {}
        #: By kind and name, in the order in which they came: the most values that an event has.
        self.widths: dict[tuple[str, str], int] = {}
        self._bounds = array("d")
        self._columns: dict[str, _Column] = {}
        self._lists: dict[str, _Column] = {}

    def add(self, trial: Trial) -> None:
        """Take in a trial."""
        self._bounds.extend((trial.start, trial.end, trial.wrt))
        self.latest = trial.start
        for kind, buffers in trial.buffers.items():
            for name, buffer in buffers.items():
                self.widths[kind, name] = max(self.widths.get((kind, name), 0), buffer.data.shape[1])
                if kind == "signal":
                    self.signals.setdefault(name, SignalSurvey(buffer)).add(name, self.n_trials, buffer)
                if np.isinf(trial.end) and len(buffer):
                    self.latest = max(
                        self.latest, trial.wrt + buffer.end() + (1 / buffer.rate if kind == "signal" else 0)
                    )
        categories = {name: category for category, names in trial.categories.items() for name in names}
        for name, value in trial.enhancements.items():
            column = self._columns.setdefault(name, _Column(categories.get(name, "value")))
            if column.category == "time" and isinstance(value, list):  # Nearly always there is one, or none.
                if len(value) > 1:
                    self._lists.setdefault(name, _Column("time")).put(self.n_trials, value)
                value = value[0] if value else None
            if value is not None and value == value:  # NaN is missing among texts too.
                column.put(self.n_trials, value)
        self.n_trials += 1

    def table(self) -> dict[str, Array]:
        """Return the times of trials from a file. That does not say which had a wrt event, so it is judged."""
        start, end, wrt = np.reshape(self._bounds, (-1, 3)).T
        has_wrt = (start < wrt) & (wrt < end)
        return {
            "start": start,
            "end": np.where(np.isinf(end), self.latest, end),
            "wrt": wrt,
            "has_wrt": has_wrt,
        }

    def enhancements(self) -> dict[str, tuple[Array, dict[str, str]]]:
        """Return each enhancement as a coordinate with its attrs, under a name that netCDF can hold."""
        found: dict[str, tuple[Array, dict[str, str]]] = {}
        columns = [*self._columns.items(), *((f"{name}_all", column) for name, column in self._lists.items())]
        for number, (name, column) in enumerate(columns):
            taken = (*TRIAL_COORDS, "bad", "amplitude", *found)
            safe = coordinate_name(name, number, taken)
            safe = coordinate_name(f"{name}_value", number, taken) if safe == f"column_{number + 1}" else safe
            found[safe] = column.finished(self.n_trials), {"long_name": name, "category": column.category}
        return found

    def group_names(self) -> tuple[dict[tuple[str, str], str], str]:
        """Return the group of each buffer, and that of the trials. Buffers of different kinds may share a name."""
        found: dict[tuple[str, str], str] = {}
        for number, (kind, name) in enumerate(
            sorted(self.widths, key=lambda key: ("numeric", "text", "signal").index(key[0]))
        ):
            group = name if is_netcdf_name(name) else coordinate_name(name, number, ())
            while group in found.values():
                group += f"_{kind}"
            found[kind, name] = group
        trials = next(
            name
            for name in ("trials" + "_" * count for count in range(len(found) + 1))
            if name not in found.values()
        )
        return {key: found[key] for key in self.widths}, trials
