"""The trials of an experiment, planned from its events and then cut one at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.text import listing
from ..core.types import Array
from ..core.warning import warn
from ..sync.kernels.grids import Bounds, Grid, first_inside
from .corrections import Correction, correct
from .model import Experiment, Selection
from .sources import EventSource, SignalSource, selected_times, transformed


class Trial(NamedTuple):
    """One trial; the last ends at infinity. Times within it count from ``wrt``."""

    number: int
    start: float
    end: float
    wrt: float
    #: By buffer: the times and the values ``(event, column)``.
    events: dict[str, tuple[Array, Array]]
    #: By buffer: the time of the first sample, and the values ``(channel, time)``.
    signals: dict[str, tuple[float, Array]]


class Cutter:
    """Holds the times of the trials, and only as much of the files as the present trial needs."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, readers = experiment, experiment.readers.values()
        self.events = {r.name: EventSource(r, experiment.path) for r in readers if r.kind != "signal"}
        self.signals = {r.name: SignalSource(r, experiment.path) for r in readers if r.kind == "signal"}

        marks = np.unique(self._times(experiment.start))
        if len(marks) == 0:
            warn(f"No event has {experiment.start.text}, so there is one trial of everything.")
        elif marks[0] < experiment.first_start:
            warn("Trials that start before trial_start_time (0 by default) are left out.")
        start = np.r_[experiment.first_start, marks[marks > experiment.first_start]]
        end = np.r_[start[1:], np.inf]
        self.clocks = {
            name: correct(
                name,
                clock,
                self._times(experiment.clocks[str(experiment.reference)].pulses),
                self._times(clock.pulses),
                end,
            )
            for name, clock in experiment.clocks.items()
            if name != experiment.reference
        }
        self._uncorrected = Correction.none(len(start))
        wrt, self.has_wrt = self._zeros(start, end)
        self.bounds = Bounds(start, end, wrt)
        self.grids = {name: self._grid(name, source) for name, source in self.signals.items()}

    def __len__(self) -> int:
        return len(self.bounds.start)

    def correction(self, reader: str) -> Correction:
        """Return the correction of a reader's clock."""
        return self.clocks.get(self.experiment.clock_of.get(reader, ""), self._uncorrected)

    def _times(self, selection: Selection) -> Array:
        return selected_times(selection, self.events[selection.buffer.reader.name])

    def _zeros(self, start: Array, end: Array) -> tuple[Array, Array]:
        if self.experiment.wrt is None:
            return start, np.zeros(len(start), bool)
        times, every = self._times(self.experiment.wrt), slice(None)
        correction = self.correction(self.experiment.wrt.buffer.reader.name)
        index, found = first_inside(times, correction.to_local(every, start), correction.to_local(every, end))
        return np.where(found, correction.to_reference(every, np.r_[times, 0][index]), start), found

    def _grid(self, reader: str, source: SignalSource) -> Grid:
        mapping, shifts, _ = self.correction(reader)
        return Grid.plan(
            mapping.counted_from(source.start),
            source.rate,
            np.array([0, source.size]),
            self.bounds,
            None,
            shifts - source.start,
        )

    def data_end(self) -> float:
        """Return the time, on the reference clock, at which the last file ends."""
        sources: dict[str, EventSource | SignalSource] = {**self.events, **self.signals}
        ends = [
            float(self.correction(name).to_reference(-1, np.array(source.end)))
            for name, source in sources.items()
            if np.isfinite(source.end)
        ]
        return max(float(self.bounds.start[-1]), *ends, -np.inf)

    def table(self) -> dict[str, Array]:
        """Return each trial's ``start``, ``end``, ``wrt`` and ``has_wrt``. The last ends with the data."""
        closed = self.bounds._replace(
            end=np.where(np.isinf(self.bounds.end), self.data_end(), self.bounds.end)
        )
        return {**closed._asdict(), "has_wrt": self.has_wrt}

    def __iter__(self) -> Iterator[Trial]:
        for number, (start, end, wrt) in enumerate(
            zip(*(edge.tolist() for edge in self.bounds), strict=True)
        ):
            trial = Trial(number, start, end, wrt, {}, {})
            for name, buffer in self.experiment.buffers.items():
                reader = buffer.reader.name
                if reader in self.events:
                    correction = self.correction(reader)
                    times, values = self.events[reader].between(
                        *correction.to_local(number, np.array([start, end])) - 1e-9
                    )
                    trial.events[name] = (
                        correction.to_reference(number, times) - wrt,
                        transformed(buffer, values),
                    )
                    continue
                grid = self.grids[reader]
                values = grid.values(number, self.signals[reader].samples(grid.source(number)), "cubic")
                trial.signals[name] = (
                    float(grid.first[number] / grid.rate + grid.subsample[number]),
                    transformed(buffer, values),
                )
            yield trial

    def report(self) -> str:
        """Return which files were read, how their clocks were corrected, and which trials lack a time 0."""
        sources: dict[str, EventSource | SignalSource] = {**self.events, **self.signals}
        lines = [f"{name}: {source.layout.path}" for name, source in sources.items()]
        lines += [f"clock of {name}: {correction.report}" for name, correction in self.clocks.items()]
        if self.experiment.wrt is not None and (missing := np.flatnonzero(~self.has_wrt)).size:
            lines.append(f"trials without a wrt event, aligned to their start: {listing(missing)}")
        return "\n".join(lines)
