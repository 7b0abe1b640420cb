"""Trial files: Pyramid's JSON lines, or netCDF with a group per buffer."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core.metadata import UNKNOWN_UNIT, extended_history
from ..core.parallel import progress
from ..core.types import Array
from ..core.version import __version__
from ..io import encoding, netcdf
from ..io.atomic import atomic_path
from ..sync.gridding import padding
from .cutting import Cutter, Trial
from .model import Experiment

Writer = Callable[[Trial], object]
_SECONDS = {"units": "s"}
#: Events wait until there are so many, as each write to netCDF is slow.
_EVENT_BATCH = 2**14


def _as_json(cutter: Cutter, trial: Trial) -> dict[str, Any]:
    record: dict[str, Any] = {
        "start_time": trial.start,
        "end_time": None if np.isinf(trial.end) else trial.end,
        "wrt_time": trial.wrt,
    }
    for name, (times, values) in trial.events.items():
        if cutter.experiment.buffers[name].reader.kind == "text":
            record.setdefault("text_events", {})[name] = {
                "timestamp_data": times.tolist(),
                "text_data": values[:, 0].tolist(),
            }
        else:
            record.setdefault("numeric_events", {})[name] = np.column_stack([times, values]).tolist()
    for name, (first_time, values) in trial.signals.items():
        source = cutter.signals[cutter.experiment.buffers[name].reader.name]
        record.setdefault("signals", {})[name] = {
            "signal_data": values.T.tolist(),
            "sample_frequency": source.rate,
            "first_sample_time": first_time if values.size else None,
            "channel_ids": source.channels,
        }
    return record


@contextmanager
def _json_lines(cutter: Cutter, path: Path) -> Iterator[Writer]:
    with open(path, "w", encoding="utf-8", newline="\n") as file:
        yield lambda trial: file.write(json.dumps(_as_json(cutter, trial)) + "\n")


def _put(group: Any, name: str, dim: str, values: Array, attrs: dict[str, str] | None = None) -> None:
    if dim not in group.dimensions:
        group.createDimension(dim, len(values))
    is_flag, is_text = values.dtype == bool, values.dtype.kind == "U"
    values = values.astype(np.int8 if is_flag else object if is_text else values.dtype)
    variable = group.createVariable(name, str if is_text else values.dtype, (dim,))
    variable.setncatts({"dtype": "bool"} if is_flag else attrs or {})
    variable[:] = values


def _put_trials(group: Any, dim: str, cutter: Cutter) -> None:
    _put(group, dim, dim, np.arange(len(cutter)))
    for name, values in cutter.table().items():
        _put(group, name, dim, values, _SECONDS)


def _signal_writer(group: Any, cutter: Cutter, name: str, attrs: dict[str, str]) -> Writer:
    reader = cutter.experiment.buffers[name].reader.name
    grid, source = cutter.grids[reader], cutter.signals[reader]
    points = grid.points() or range(1)
    _put_trials(group, "epoch", cutter)
    per_trial = {
        "clock_offset": grid.offset + source.start,
        "subsample": grid.subsample,
        **padding(grid, points),
    }
    for key, values in per_trial.items():
        _put(group, key, "epoch", values, _SECONDS)
    _put(group, "channel", "channel", np.array(source.channels))
    group.createDimension("time", len(points))
    group.createVariable("time", float, ("time",)).setncatts(_SECONDS)
    for start in range(0, len(points), 2**16):
        group["time"][start : start + 2**16] = np.array(points[start : start + 2**16]) / grid.rate
    # Chunks that hold only padding are never written, and take no space.
    usual = int(
        np.clip(
            np.median(grid.stop - grid.first), min(64, len(points)), max(2**17 // len(source.channels), 64)
        )
    )
    options = {"fill_value": np.nan, "chunksizes": (1, len(source.channels), min(usual, len(points)))}
    signal = group.createVariable("signal", float, ("epoch", "channel", "time"), **options)
    signal.set_var_chunk_cache(2**22)
    coordinates = " ".join(["start", "end", "wrt", "has_wrt", *per_trial])
    signal.setncatts({**attrs, "long_name": name, "units": UNKNOWN_UNIT, "coordinates": coordinates})

    def write(trial: Trial) -> None:
        values, first = trial.signals[name][1], grid.first[trial.number] - points.start
        if values.size:
            signal[trial.number, :, first : first + values.shape[1]] = values

    return write


def _event_writer(group: Any, cutter: Cutter, name: str, attrs: dict[str, str]) -> Writer:
    blank = cutter.events[cutter.experiment.buffers[name].reader.name].empty()[1]
    value_names = [f"value_{column}" if column else "code" for column in range(blank.shape[1])]
    kinds = {
        "events": float,
        "epoch": np.int64,
        **dict.fromkeys(value_names, str if blank.dtype == object else float),
    }
    group.createDimension("event", None)
    for key, kind in kinds.items():
        group.createVariable(key, kind, ("event",)).set_var_chunk_cache(2**20)
    group["events"].setncatts(
        {**attrs, **_SECONDS, "long_name": name, "coordinates": " ".join(["epoch", *value_names])}
    )
    waiting: list[list[Array]] = []

    def write(trial: Trial) -> None:
        times, values = trial.events[name]
        waiting.append([times, np.full(len(times), trial.number), *values.T])
        if (
            trial.number == len(cutter) - 1
            or len(waiting) >= 256
            or sum(len(row[0]) for row in waiting) >= _EVENT_BATCH
        ):
            first = len(group.dimensions["event"])
            for key, parts in zip(kinds, zip(*waiting, strict=True), strict=True):
                if len(column := np.concatenate(parts)):
                    group[key][first : first + len(column)] = column
            waiting.clear()

    return write


@contextmanager
def _netcdf_groups(cutter: Cutter, path: Path) -> Iterator[Writer]:
    experiment = cutter.experiment
    for name in experiment.buffers:
        if not encoding.is_netcdf_name(name):
            raise ValueError(f"netCDF cannot hold a group named {name!r}. Rename that buffer.")
    attrs = {
        "experiment": json.dumps(experiment.details),
        "subject": json.dumps(experiment.subject),
        "history": extended_history("", "convert", {"experiment": experiment.path.name}),
    }
    with netcdf.opened(path, "w") as file:
        file.setncatts(
            {**attrs, encoding.FORMAT_ATTR: encoding.FORMAT_VERSION, "xspectral_version": __version__}
        )
        # A group and a variable cannot share a name, and "start" and "wrt" are common names of buffers.
        _put_trials(file.createGroup(_trials_group(experiment)), "epoch", cutter)
        file[_trials_group(experiment)]["wrt"].setncatts({**attrs, "coordinates": "start end has_wrt"})
        writers = [
            (_signal_writer if buffer.reader.kind == "signal" else _event_writer)(
                file.createGroup(name), cutter, name, attrs
            )
            for name, buffer in experiment.buffers.items()
        ]
        yield lambda trial: [write(trial) for write in writers]


def _trials_group(experiment: Experiment) -> str:
    return next(
        name for name in ("trials" + "_" * count for count in range(99)) if name not in experiment.buffers
    )


_FORMATS = {".json": _json_lines, ".jsonl": _json_lines, ".nc": _netcdf_groups}


def check_trial_file(path: Path) -> None:
    """Refuse a name that says no supported format, before any work is done."""
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"The trial file {path} must end in .json or .jsonl (JSON lines), or .nc (netCDF).")


@contextmanager
def trial_writer(cutter: Cutter, path: Path) -> Iterator[Writer]:
    """Yield the function that takes each trial in turn. The file appears when all are written."""
    with atomic_path(path) as temporary, _FORMATS[path.suffix.lower()](cutter, temporary) as write:
        yield write


def write_trials(experiment: Experiment, path: Path) -> Cutter:
    """Write an experiment's trials to a file, and return what cut them."""
    check_trial_file(path)
    cutter = Cutter(experiment)
    with trial_writer(cutter, path) as write, progress(len(cutter), "trials") as advance:
        for trial in cutter:
            write(trial)
            advance()
    return cutter
