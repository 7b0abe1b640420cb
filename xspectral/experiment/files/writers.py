"""Trial files of every format, by their suffix."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

from ...core.engine.threads import progress
from ...core.metadata import extended_history
from ...io.atomic import atomic_path
from ..config.model import Experiment
from ..cutting import Cutter
from ..trial import Trial
from .netcdf import write_netcdf
from .pyramid import write_hdf5, write_json_lines

JSON_LINES, HDF5 = (".json", ".jsonl"), (".hdf5", ".h5", ".hdf", ".he5")


def check_trial_file(path: Path) -> None:
    """Refuse a name that says no supported format, before any work is done."""
    if path.suffix.lower() not in (*JSON_LINES, *HDF5, ".nc"):
        raise ValueError(
            f"The trial file {path} must end in .json or .jsonl (JSON lines), .hdf5 or .h5, or .nc (netCDF)."
        )


def write_cut(cutter: Cutter, path: Path, on_trial: Callable[[Trial], object]) -> None:
    """Write all trials, and hand each to ``on_trial``. The file appears when it is whole."""
    experiment, suffix = cutter.experiment, path.suffix.lower()
    with atomic_path(path) as temporary:

        def trials() -> Iterator[Trial]:
            for trial in cutter.trials(temporary.parent):
                yield trial
                on_trial(trial)

        if suffix == ".nc":
            attrs = {
                "experiment": json.dumps(experiment.details),
                "subject": json.dumps(experiment.subject),
                "history": extended_history("", "convert", {"experiment": experiment.path.name}),
            }
            write_netcdf(trials(), temporary, attrs, cutter.table())
        else:
            (write_hdf5 if suffix in HDF5 else write_json_lines)(trials(), temporary)


def write_trials(experiment: Experiment, path: Path) -> Cutter:
    """Write an experiment's trials to a file, and return what cut them."""
    check_trial_file(path)
    cutter = Cutter(experiment)
    with progress(len(cutter), "trials") as advance:
        write_cut(cutter, path, lambda trial: advance())
    return cutter
