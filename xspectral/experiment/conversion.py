"""From an experiment file to its trials, in a file or in memory."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..io import netcdf
from ..io.files import read
from ..io.formats import existing_file
from .model import load_experiment
from .writers import write_trials

PathLike = str | os.PathLike[str]


def convert(
    experiment: PathLike,
    trial_file: PathLike,
    readers: Mapping[str, Any] | None = None,
    *,
    subject: PathLike | None = None,
) -> pd.DataFrame:
    """Cut an experiment's files into trials, and write those to a trial file.

    Memory holds one trial at a time, and the file appears whole or not at all.

    Parameters
    ----------
    experiment : path-like
        The experiment's YAML file.
    trial_file : path-like
        Ends in ``.nc`` (netCDF), or in ``.json`` or ``.jsonl`` (Pyramid's JSON lines).
    readers : mapping, optional
        Arguments of the readers to replace, as in ``{"camera.csv_file": "pupil.csv"}``.
    subject : path-like, optional
        The subject's YAML file.

    Returns
    -------
    pandas.DataFrame
        A row per trial, with ``start``, ``end``, ``wrt`` and ``has_wrt``. ``attrs["report"]`` says which
        files were read, and how their clocks were corrected.
    """
    if not isinstance(readers, Mapping | None):
        raise TypeError(f"readers must be a mapping such as {{'name.csv_file': 'a.csv'}}, not {readers!r}.")
    subject_file = None if subject is None else Path(subject).expanduser()
    loaded = load_experiment(Path(experiment).expanduser(), subject_file, readers or {})
    cutter = write_trials(loaded, Path(trial_file))
    table = pd.DataFrame(cutter.table()).rename_axis("epoch")
    table.attrs["report"] = cutter.report()
    return table


def trials(
    experiment: PathLike, readers: Mapping[str, Any] | None = None, *, subject: PathLike | None = None
) -> xr.DataTree:
    """Return an experiment's trials in memory. For more than fits there, use `convert`.

    Parameters
    ----------
    experiment, readers, subject
        As in `convert`.

    Returns
    -------
    xarray.DataTree
        As from `read_trials`.
    """
    with tempfile.TemporaryDirectory() as folder:
        convert(experiment, path := Path(folder, "trials.nc"), readers, subject=subject)
        return read_trials(path)


def read_trials(path: PathLike) -> xr.DataTree:
    """Read a netCDF trial file.

    Parameters
    ----------
    path : path-like
        A ``.nc`` file that `convert` wrote.

    Returns
    -------
    xarray.DataTree
        A node per buffer, which holds ``signal`` or ``events``, and the node ``trials`` with their times.
    """
    file = existing_file(path)
    if file.suffix.lower() in (".json", ".jsonl"):
        raise ValueError(f"{path} is JSON lines, and read_trials opens netCDF. Convert to a .nc file.")
    groups, attrs = netcdf.groups_of(file), netcdf.attrs_of(file)
    if not groups or "experiment" not in attrs:
        raise ValueError(f"{path} is no trial file. Open it with xs.read.")
    nodes = {name: read(file, group=name).to_dataset() for name in groups}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **nodes})
