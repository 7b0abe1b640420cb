"""The trials of an experiment, planned from its events and then cut one at a time."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.text import listing
from ..core.types import Array
from ..core.warning import warn
from ..sync.kernels.grids import Bounds, Grid, first_inside
from .clocks import Correction, correct, pairs_of, pulses_of, selected_times
from .config.model import BufferPlan, Experiment
from .enhancers.steps import Enhancing
from .trial import Events, Samples, Trial


class Cutter:
    """Holds the times of the trials, and only as much of the files as the present trial needs."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self._enhancing = experiment, Enhancing(experiment.steps, experiment.folders)
        self._sources = {name: buffer.source for name, buffer in experiment.buffers.items()}
        pulses = {name: pulses_of(name, clock) for name, clock in experiment.clocks.items()}
        clocks = {name: clock for name, clock in experiment.clocks.items() if name != experiment.reference}
        # Trials are cut where their start events are, so that clock needs a map without jumps.
        owner = experiment.clock_of.get(experiment.start.buffer.reader.name, "")
        if owner in clocks and clocks[owner].model in (None, "shift"):
            clocks[owner] = replace(clocks[owner], model="piecewise")
        both = {name: (pulses[str(experiment.reference)], pulses[name]) for name in clocks}
        maps = {name: pairs_of(name, clock, *both[name]) for name, clock in clocks.items()}

        marks = np.unique(selected_times(experiment.start))
        marks = marks if (mapping := maps.get(owner)) is None else mapping.to_reference(marks)
        if len(marks) == 0:
            warn(f"No start event has {experiment.start.text}, so there is one trial of everything.")
        elif marks[0] < experiment.first_start:
            warn("Trials that start before trial_start_time (0 by default) are left out.")
        start = np.r_[experiment.first_start, marks[marks > experiment.first_start]]
        end = np.r_[start[1:], np.inf]
        self.clocks = {
            name: correct(name, clock, maps[name], *both[name], end) for name, clock in clocks.items()
        }
        self._uncorrected = Correction.none(len(start))
        wrt, self.has_wrt = self._zeros(start, end)
        self.bounds = Bounds(start, end, wrt)
        self._grids = {
            name: self._grid(buffer) for name, buffer in experiment.buffers.items() if buffer.kind == "signal"
        }

    def __len__(self) -> int:
        return len(self.bounds.start)

    def _correction(self, buffer: BufferPlan) -> Correction:
        return self.clocks.get(self.experiment.clock_of.get(buffer.reader.name, ""), self._uncorrected)

    def _zeros(self, start: Array, end: Array) -> tuple[Array, Array]:
        if self.experiment.wrt is None:
            return start, np.zeros(len(start), bool)
        times, every = selected_times(self.experiment.wrt), slice(None)
        correction = self._correction(self.experiment.wrt.buffer)
        index, found = first_inside(times, correction.to_local(every, start), correction.to_local(every, end))
        return np.where(found, correction.to_reference(every, np.r_[times, 0][index]), start), found

    def _grid(self, buffer: BufferPlan) -> Grid:
        (mapping, shifts, _), source = self._correction(buffer), buffer.source
        within = np.array([0, source.size])
        return Grid.plan(
            mapping.counted_from(source.start), source.rate, within, self.bounds, None, shifts - source.start
        )

    def data_end(self) -> float:
        """Return the time, on the reference clock, at which the last file ends."""
        ends = [
            float(self._correction(buffer).to_reference(-1, np.array(buffer.source.end)))
            for buffer in self.experiment.buffers.values()
            if np.isfinite(buffer.source.end)
        ]
        return max([float(self.bounds.start[-1]), *ends])

    def table(self) -> dict[str, Array]:
        """Return each trial's ``start``, ``end``, ``wrt`` and ``has_wrt``. The last ends with the data."""
        closed = self.bounds._replace(
            end=np.where(np.isinf(self.bounds.end), self.data_end(), self.bounds.end)
        )
        return {**closed._asdict(), "has_wrt": self.has_wrt}

    def _cut(self, number: int) -> Trial:
        start, end, wrt = (float(edge[number]) for edge in self.bounds)
        trial = Trial(self.experiment.first_number + number, start, end, wrt)
        for name, source in self._sources.items():
            if (grid := self._grids.get(name)) is None:
                correction = self._correction(self.experiment.buffers[name])
                times, values = source.between(*correction.to_local(number, np.array([start, end])) - 1e-9)
                trial.add(name, Events(correction.to_reference(number, times) - wrt, values))
                continue
            values = grid.values(number, source.samples(grid.source(number)), "cubic")
            first, offset = (
                grid.first[number] / grid.rate + grid.subsample[number],
                grid.offset[number] + source.start,
            )
            trial.add(
                name,
                Samples(values.T, source.rate, float(first), source.channels, source.units, float(offset)),
            )
        return trial

    def trials(self, folder: Path | None = None) -> Iterator[Trial]:
        """Yield the enhanced trials. ``folder`` takes the temporary file that collecters need."""
        yield from self._enhancing(map(self._cut, range(len(self))), folder)
        self._enhancing.warn()
        pulses = {clock.pulses.buffer.name for clock in self.experiment.clocks.values()}
        for name, line in self._at_edges():
            if name not in pulses:  # Those often lie on the edges, and are not analysed.
                warn(
                    f"The buffer {line}, as its clock's shift changes between trials. Add 'model: linear' to its sync."
                )

    def _at_edges(self) -> Iterator[tuple[str, str]]:
        """Tell of events between trials whose shifts differ, so that they do not meet on the local clock."""
        for name, buffer in self.experiment.buffers.items():
            if name not in self._grids and np.ptp(shifts := self._correction(buffer).shifts) > 0:
                to_local, edges = self._correction(buffer).to_local, self.bounds.start[1:] - 1e-9
                sides = np.r_[to_local(slice(1, None), edges), to_local(slice(len(shifts) - 1), edges)]
                between = np.subtract(*buffer.source.count_before(sides).reshape(2, -1))
                if between.any():
                    lost, twice = between.clip(0).sum(), (-between).clip(0).sum()
                    yield name, f"{name!r} has {lost} events in no trial and {twice} in two"

    def _too_early(self) -> Iterator[str]:
        for name, buffer in self.experiment.buffers.items():
            first, source = self._correction(buffer).to_local(0, self.bounds.start[:1]) - 1e-9, buffer.source
            if name in self._grids and (seconds := first[0] - source.start) >= 1 / source.rate:
                yield f"{seconds:.4g} s of {name}"
            elif name not in self._grids and (count := source.count_before(first)[0]):
                yield f"{count} events of {name}"

    def report(self) -> str:
        """Return which files were read, how their clocks were corrected, and what was lacking or failed."""
        lines = [f"{name}: {reader.path}" for name, reader in self.experiment.readers.items()]
        lines += [f"clock of {name}: {correction.report}" for name, correction in self.clocks.items()]
        if self.experiment.wrt is not None and (missing := np.flatnonzero(~self.has_wrt)).size:
            lines.append(f"trials without a wrt event, aligned to their start: {listing(missing)}")
        lines += [line for _, line in self._at_edges()]
        if early := ", ".join(self._too_early()):
            lines.append(f"before trial_start_time, and so in no trial: {early}")
        return "\n".join(lines + self._enhancing.report())
