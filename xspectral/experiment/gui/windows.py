"""Windows that show the trials as they arrive."""

import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from ...core.checks import suggestion
from ...core.warning import warn
from ...plot.draw import name_ticks
from ...plot.panels import add_legend, literal
from ..config.model import Experiment
from ..cutting import Cutter
from ..files.writers import check_trial_file, write_cut
from ..trial import Trial
from . import placing
from .plotters import BasicInfoPlotter, Chart

_FRAME_SECONDS = 0.05


class _InfoWindow:
    """The experiment, the subject and the progress."""

    def __init__(self, cutter: Cutter) -> None:
        self._total, self._began, self._count = len(cutter), time.monotonic(), 0
        self.figure, (words, self._bar) = plt.subplots(
            2, figsize=(5.5, 4), height_ratios=(8, 1), layout="constrained"
        )
        self.figure.canvas.manager.set_window_title("xspectral: progress")  # type: ignore[union-attr]
        details = [*list(cutter.experiment.details.items())[:6], *list(cutter.experiment.subject.items())[:6]]
        lines = (
            f"{key}: {'; '.join(map(str, value)) if isinstance(value, list) else value}"
            for key, value in details
        )
        words.text(
            0,
            1,
            literal("\n".join(" ".join(line.split())[:70] for line in lines)),
            va="top",
            fontsize="small",
        )
        self._status = words.text(0, 0.02, "waiting for the first trial", fontweight="bold")
        words.set_axis_off()
        (self._done,) = self._bar.barh(0, 0)
        self._bar.set(xlim=(0, self._total), yticks=[], xlabel="trials")

    def show(self, trial: Trial) -> None:
        self._count += 1
        end = "the end" if np.isinf(trial.end) else f"{trial.end:.3f} s"
        self._status.set_text(
            f"trial {self._count} of {self._total}, after {time.monotonic() - self._began:.0f} s\n"
            f"{trial.start:.3f} s to {end}, time 0 at {trial.wrt:.3f} s"
        )
        self._done.set_width(self._count)


class _ChartWindow:
    """The marks of the latest trial over the fading ones before it."""

    def __init__(self, cutter: Cutter, chart: Chart) -> None:
        signals = (buffer.source for buffer in cutter.experiment.buffers.values() if buffer.kind == "signal")
        known = [channel for source in signals for channel in source.channels]
        for channel in getattr(chart, "channel_ids", None) or ():
            if channel not in known:
                raise ValueError(
                    f"The plotter's channel_ids names {channel!r}, which no signal has. {suggestion(channel, known)}"
                )
        self._chart = chart
        self._history: deque[list[Any]] = deque()
        #: The number of each name, which is its colour and, for marks without a height, its row.
        self._numbers: dict[str, int] = {}
        self.figure, self._ax = plt.subplots(figsize=(7, 4), layout="constrained")
        self.figure.canvas.manager.set_window_title(f"xspectral: {chart.title}")  # type: ignore[union-attr]
        self._ax.set(xlim=(chart.xmin, chart.xmax), xlabel=chart.xlabel, ylabel=literal(chart.ylabel))
        self._ax.axvline(0, color="grey", linewidth=0.5)
        if (chart.ymin, chart.ymax) != (None, None):
            self._ax.set_ylim(chart.ymin, chart.ymax)

    def show(self, trial: Trial) -> None:
        for line in self._history[-1] if self._history else ():
            line.set(
                alpha=0.2 if self._chart.old_marker != "|" else 0.6,
                label="",
                marker=self._chart.old_marker or "",
            )
        while len(self._history) > self._chart.history_size:
            for line in self._history.popleft():
                line.remove()
        lines, has_rows = [], False
        for name, x, y, linestyle in self._chart.marks(trial):
            number, has_rows = self._numbers.setdefault(name, len(self._numbers)), y is None
            style: dict[str, Any] = {
                "color": f"C{number}",
                "linestyle": linestyle,
                "marker": self._chart.marker,
                "label": literal(name),
            }
            lines += self._ax.plot(x, np.full(len(x), number) if has_rows else y, **style)
        self._history.append(lines)
        self._ax.set_title(f"trial {trial.number + 1}")
        self._ax.relim()
        self._ax.autoscale_view(scalex=False)
        if has_rows:
            name_ticks(self._ax.yaxis, np.arange(len(self._numbers)), np.array(list(self._numbers)), 22)
        elif len(lines) <= 12:
            add_legend(self._ax, loc="upper right")


def _wait(figures: list[Any], until: float) -> bool:
    """Keep the windows alive until a moment; return whether they are all still open."""
    while all(plt.fignum_exists(figure.number) for figure in figures):
        for figure in figures:
            if figure.stale and figure.canvas.required_interactive_framework:
                figure.canvas.draw_idle()
            figure.canvas.flush_events()
        if (left := until - time.monotonic()) <= 0:
            return True
        time.sleep(min(left, _FRAME_SECONDS))
    return False


def show_experiment(
    experiment: Experiment,
    path: Path | None,
    speed: float,
    keep_open: bool,
    on_end: Callable[[Cutter], object],
    positions: Path | None = None,
) -> None:
    """Show each trial, and write the trial file. Closing a window ends the show, but the file is finished.

    ``on_end`` is called after the last trial, while the windows are still open. Their places come from the
    file ``positions``, and go back to it.
    """
    if path is not None:
        check_trial_file(path)
    cutter = Cutter(experiment)
    windows: list[_InfoWindow | _ChartWindow] = [
        _ChartWindow(cutter, plotter) if isinstance(plotter, Chart) else _InfoWindow(cutter)
        for plotter in experiment.plotters or [BasicInfoPlotter()]
    ]
    figures = [window.figure for window in windows]
    on_screen = figures[0].canvas.required_interactive_framework is not None
    if on_screen:
        plt.show(block=False)
    else:
        warn("Matplotlib has no screen to draw on, so no window will show. Use convert instead.")
    places = placing.restore(figures, positions)
    paced = any(reader.simulate_delay for reader in experiment.readers.values())
    began, last, drawn, watching = time.monotonic(), cutter.data_end(), 0.0, True

    def show(trial: Trial) -> None:
        nonlocal drawn, watching
        if watching and paced:
            watching = _wait(figures, began + (min(trial.end, last) - experiment.first_start) / speed)
        for window in windows if watching else ():
            window.show(trial)
        if watching and time.monotonic() > drawn + _FRAME_SECONDS:
            watching, drawn = _wait(figures, 0), time.monotonic()
            places.update(placing.of(figures))

    if path is None:
        for trial in cutter.trials():
            show(trial)
    else:
        write_cut(cutter, path, show)
    on_end(cutter)
    if watching and on_screen:
        _wait(figures, np.inf if keep_open else time.monotonic() + 1)
    placing.store(places | placing.of(figures), positions)
    for figure in figures:
        plt.close(figure)
