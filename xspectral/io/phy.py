"""The spikes that Kilosort and Phy leave in a folder. ``params.py`` is parsed, never run."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..core import checks
from ..core.types import Array
from . import sniffing
from .contents import Request, Stream, events_of, table_coords
from .lazy import Chunks, UnreadableFileError, reading


def folder_of(path: Path) -> Path:
    """Return the folder that a path is, or lies in."""
    return path if path.is_dir() else path.parent


def claims(path: Path, content: str, is_named: bool) -> bool:
    """Return whether a path is a folder of sorted spikes, or its ``params.py``."""
    return (path.is_dir() or path.name == "params.py") and (folder_of(path) / "spike_times.npy").is_file()


def companions(path: Path) -> list[Path]:
    """Return the files that the spikes are read from."""
    return sorted([*folder_of(path).glob("spike_*.npy"), *folder_of(path).glob("cluster_*.tsv")])


def rate_of(folder: Path) -> float:
    """Return the samples per second in which the spikes are timed."""
    params = folder / "params.py"
    if not params.is_file():
        raise UnreadableFileError(
            f"{params} is missing, and gives the sampling rate. Keep it beside spike_times.npy."
        )
    found = re.findall(
        rb"(?m)^(?:\xef\xbb\xbf)?sample_rate *= *([\d_.eE+]+)[ \t]*(?:#.*)?\r?$",
        sniffing.head_of(params, 2**16),
    )
    if not found:
        raise UnreadableFileError(f"{params} needs a line 'sample_rate = <number>'. It is read, and not run.")
    with reading(params, "Phy's parameters"):
        return checks.positive("sample_rate", float(found[-1]))


def _integers(path: Path) -> Array:
    with reading(path, "a NumPy array"):
        values = np.load(path, mmap_mode="r", allow_pickle=False).reshape(-1)
    if values.dtype.kind not in "iu":
        raise UnreadableFileError(f"{path} holds {values.dtype}, where Phy has whole numbers.")
    return values


def mapped_spikes(folder: Path) -> tuple[Array, Array]:
    """Return the sample and the cluster of each spike, still on the disk."""
    samples = _integers(folder / "spike_times.npy")
    names = ("spike_clusters.npy", "spike_templates.npy")  # The first appears when Phy has curated them.
    source = next((folder / name for name in names if (folder / name).is_file()), folder / names[0])
    if len(clusters := _integers(source)) != len(samples):
        raise UnreadableFileError(f"{source} has {len(clusters):,} entries for {len(samples):,} spikes.")
    return samples, clusters


def _spikes(folder: Path, chunks: Chunks) -> xr.DataArray:
    samples, clusters = (np.array(values, np.int64) for values in mapped_spikes(folder))
    events = events_of(samples / rate_of(folder), clusters)
    units, rows = np.unique(clusters, return_inverse=True)
    for file in (folder / name for name in ("cluster_KSLabel.tsv", "cluster_group.tsv")):
        if file.is_file():
            with reading(file, "a table of clusters"):
                table = (
                    pd.read_csv(file, sep="\t", index_col=0, encoding_errors="replace")
                    .iloc[:, :1]
                    .reindex(units)
                )
            labels = table_coords(table.astype(object), "event", ["code"])
            events = events.assign_coords({name: coord[rows] for name, coord in labels.items()})
    return events


def streams(path: Path, request: Request) -> list[Stream]:
    """Return the spikes of all clusters."""
    return [Stream("spikes", "spikes", partial(_spikes, folder_of(path)))]
