"""Windows that show the trials as they arrive."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from ..core.checks import suggestion
from ..core.warning import warn
from ..plot.panels import add_legend, literal
from . import schema
from .cutting import Cutter, Trial
from .model import Experiment
from .writers import check_trial_file, trial_writer

_FRAME_SECONDS = 0.05


class _InfoWindow:
    """The experiment, the subject and the progress."""

    def __init__(self, cutter: Cutter) -> None:
        self._total, self._began = len(cutter), time.monotonic()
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
        end = "the end" if np.isinf(trial.end) else f"{trial.end:.3f} s"
        self._status.set_text(
            f"trial {trial.number + 1} of {self._total}, after {time.monotonic() - self._began:.0f} s\n"
            f"{trial.start:.3f} s to {end}, time 0 at {trial.wrt:.3f} s"
        )
        self._done.set_width(trial.number + 1)


class _SignalWindow:
    """The latest trial's signals over the fading ones before it."""

    def __init__(self, cutter: Cutter, options: schema.SignalChunks) -> None:
        sources = {
            name: cutter.signals[b.reader.name]
            for name, b in cutter.experiment.buffers.items()
            if b.reader.kind == "signal"
        }
        known = [channel for source in sources.values() for channel in source.channels]
        for channel in options.channel_ids or ():
            if channel not in known:
                raise ValueError(
                    f"The plotter's channel_ids names {channel!r}, which no signal has. {suggestion(channel, known)}"
                )
        self._shown = [
            (name, row, source.rate, literal(f"{name}: {channel}"))
            for name, source in sources.items()
            for row, channel in enumerate(source.channels)
            if options.channel_ids is None or channel in options.channel_ids
        ]
        self._options = options
        self._history: deque[list[Any]] = deque()
        self.figure, self._ax = plt.subplots(figsize=(7, 4), layout="constrained")
        self.figure.canvas.manager.set_window_title("xspectral: signals")  # type: ignore[union-attr]
        self._ax.set(xlim=(options.xmin, options.xmax), xlabel="time from the wrt event (s)", ylabel="signal")
        self._ax.axvline(0, color="grey", linewidth=0.5)

    def show(self, trial: Trial) -> None:
        for line in self._history[-1] if self._history else ():
            line.set(alpha=0.2, label="")
        while len(self._history) > self._options.history_size:
            for line in self._history.popleft():
                line.remove()
        lines = []
        for number, (name, row, rate, label) in enumerate(self._shown):
            first_time, values = trial.signals[name]
            times = first_time + np.arange(values.shape[1]) / rate
            inside = (times >= self._options.xmin - 1 / rate) & (times <= self._options.xmax + 1 / rate)
            lines += self._ax.plot(times[inside], values[row, inside], color=f"C{number}", label=label)
        self._history.append(lines)
        self._ax.set_title(f"trial {trial.number + 1}")
        self._ax.relim()
        self._ax.autoscale_view(scalex=False)
        if len(lines) <= 12:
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
) -> None:
    """Show each trial, and write the trial file. Closing a window ends the show, but the file is finished.

    ``on_end`` is called after the last trial, while the windows are still open.
    """
    if path is not None:
        check_trial_file(path)
    cutter = Cutter(experiment)
    windows: list[_InfoWindow | _SignalWindow] = [
        _SignalWindow(cutter, options) if isinstance(options, schema.SignalChunks) else _InfoWindow(cutter)
        for options in experiment.plotters or [schema.BasicInfo()]
    ]
    figures = [window.figure for window in windows]
    on_screen = figures[0].canvas.required_interactive_framework is not None
    if on_screen:
        plt.show(block=False)
    else:
        warn("Matplotlib has no screen to draw on, so no window will show. Use convert instead.")
    paced = any(reader.simulate_delay for reader in experiment.readers.values())
    began, last, drawn, watching = time.monotonic(), cutter.data_end(), 0.0, True
    with trial_writer(cutter, path) if path else nullcontext(lambda trial: None) as write:
        for trial in cutter:
            write(trial)
            if watching and paced:
                watching = _wait(figures, began + (min(trial.end, last) - experiment.first_start) / speed)
            for window in windows if watching else ():
                window.show(trial)
            if watching and time.monotonic() > drawn + _FRAME_SECONDS:
                watching, drawn = _wait(figures, 0), time.monotonic()
    on_end(cutter)
    if watching and on_screen:
        _wait(figures, np.inf if keep_open else time.monotonic() + 1)
    for figure in figures:
        plt.close(figure)
