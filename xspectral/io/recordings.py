"""EEG and MEG recordings, through MNE."""

import struct
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import import_extra
from ..core.event_lists import event_list
from ..core.gaps import NO_JOINS
from ..core.memory import require_memory
from ..core.signals import from_array
from ..core.time_axis import TimeAxis
from ..core.times import time_variable
from ..core.types import AnyArray, Array
from . import edf
from .annotations import Annotations, marks_of, status_joins
from .lazy import Chunks, Index, UnreadableFileError, chunks_by_dim, file_array, reading

SUFFIXES = (".edf", ".bdf", ".fif", ".fif.gz", ".vhdr", ".set")
#: FIFF's codes of units.
_UNITS = {107: "V", 112: "T", 201: "T/m", 6: "mol", 114: "degC", 110: "S", 1: "m", 210: "px"}
#: MNE sets its log level for the whole process during a call.
_mne_lock = threading.Lock()


def from_mne(obj: Any) -> xr.DataArray:
    """Convert an MNE ``Raw``, ``Epochs`` or ``Evoked``.

    Parameters
    ----------
    obj : mne.io.Raw, mne.Epochs or mne.Evoked
        The recording. All its channels are kept, bad and stimulus ones too.

    Returns
    -------
    xarray.DataArray
        In SI units, with ``channel_type`` and ``bad`` per channel, and ``code`` and ``condition`` per epoch.
        Channels of different units also get ``channel_units``. A ``Raw`` with annotations that start with
        "bad" gets the coordinate ``excluded``, and one with boundaries or pauses gets ``stretch``.
    """
    mne = import_extra("mne", "mne", "from_mne")
    if isinstance(obj, mne.BaseEpochs):
        da = _labelled(obj, obj.get_data(picks=np.arange(len(obj.ch_names))))
        names = {code: name for name, code in obj.event_id.items()}
        codes = obj.events[:, 2]
        conditions = np.array([names.get(code, str(code)) for code in codes], dtype=str)
        return da.assign_coords(code=("epoch", codes.copy()), condition=("epoch", conditions))
    if isinstance(obj, mne.io.BaseRaw):
        return _marked(_labelled(obj, obj.get_data()), obj, None)
    if isinstance(obj, mne.Evoked):
        return _labelled(obj, np.array(obj.data))
    raise TypeError(
        f"from_mne takes an MNE Raw, Epochs or Evoked, not {type(obj).__name__}. Open a file with xs.read."
    )


def _labelled(obj: Any, values: AnyArray) -> xr.DataArray:
    types = obj.get_channel_types()
    units = [_UNITS.get(int(channel["unit"]), "a.u.") for channel in obj.info["chs"]]
    units = ["1" if kind == "stim" else unit for kind, unit in zip(types, units, strict=True)]
    measured = {unit for unit in units if unit != "1"}
    unit = measured.pop() if len(measured) == 1 else None
    start = getattr(obj, "tmin", 0.0)
    da = from_array(values, obj.info["sfreq"], channels=obj.ch_names, start=start, units=unit)
    bad = np.array([name in obj.info["bads"] for name in obj.ch_names])
    da = da.assign_coords(channel_type=("channel", types), bad=("channel", bad))
    da = da.assign_attrs(history="from_mne()")
    return da.assign_coords(channel_units=("channel", units)) if len(set(units)) > 1 else da


def _time_axis(raw: Any, timeline: edf.Timeline | None) -> TimeAxis:
    rate, size = raw.info["sfreq"], int(raw.n_times)
    return TimeAxis(rate, *(timeline.times(rate, size) if timeline else (np.arange(size) / rate, NO_JOINS)))


def _annotations(raw: Any, timeline: edf.Timeline | None) -> Annotations:
    return Annotations.of_rows(timeline.annotations) if timeline else Annotations.of_raw(raw)


def _marked(da: xr.DataArray, raw: Any, timeline: edf.Timeline | None) -> xr.DataArray:
    axis = _time_axis(raw, timeline)
    if timeline:
        da = da.assign_coords(time=time_variable("time", axis.stamps))
    return da.assign_coords(marks_of(_annotations(raw, timeline), axis, status_joins(raw)))


def _timeline(path: Path) -> edf.Timeline | None:
    with reading(path, "a recording"):
        return edf.Header.of(path).timeline() if path.suffix.lower() in (".edf", ".bdf") else None


def _check_fif(path: Path) -> None:
    """Refuse a FIF file that ends inside a block."""
    depth, position, size = 0, 0, path.stat().st_size
    with open(path, "rb") as file:
        while 0 <= position <= size - 16:
            file.seek(position)
            kind, _, length, following = struct.unpack(">iiii", file.read(16))
            depth += (kind == 104) - (kind == 105)
            if following < 0 or length < 0 or 0 < following <= position:
                return
            position = following or position + 16 + length
    if depth > 0 or position > size:
        raise UnreadableFileError(f"{path} is truncated: it ends inside its data. Copy it again.")


def _open(path: Path) -> tuple[Any, bool]:
    """Return the MNE object, and whether its samples can be read piece by piece."""
    mne = import_extra("mne", "mne", f"Reading {path.name}")
    suffix = path.suffix.lower()
    with _mne_lock, mne.use_log_level("error"), reading(path, "a recording"):
        uniform = edf.Header.of(path).is_uniform if suffix in (".edf", ".bdf") else suffix != ".gz"
        if suffix == ".fif":
            _check_fif(path)
        try:
            return mne.io.read_raw(path), uniform
        except (TypeError, ValueError) as error:
            if suffix == ".set" and "trials" in str(error):
                return mne.read_epochs_eeglab(path), False
            if suffix in (".fif", ".gz") and "raw data" in str(error):
                if mne.what(path) == "epochs":
                    return mne.read_epochs(path), False
                if len(evoked := mne.read_evokeds(path)) == 1:
                    return evoked[0], False
                raise UnreadableFileError(
                    f"{path} holds {len(evoked)} averages. Pass one to from_mne."
                ) from None
            raise


def _load(raw: Any, index: Index) -> Array:
    channels, samples = index
    return raw.get_data(np.arange(channels.start, channels.stop), samples.start, samples.stop)


def read_recording(path: Path, chunks: Chunks) -> xr.DataArray:
    """Return the signals of a recording."""
    recording, in_pieces = _open(path)
    if chunks is not None and in_pieces:
        sizes = {"channel": len(recording.ch_names), "time": int(recording.n_times)}
        da = _labelled(recording, file_array(path, sizes, float, partial(_load, recording), chunks))
        with reading(path, "a recording"):
            return _marked(da, recording, _timeline(path))
    require_memory(
        (len(recording.ch_names), len(recording.times)), float, "Read it lazily with chunks='auto'."
    )
    with (
        _mne_lock,
        import_extra("mne", "mne", "Reading").use_log_level("error"),
        reading(path, "a recording"),
    ):
        if hasattr(recording, "n_times"):
            da = _marked(_labelled(recording, recording.load_data().get_data()), recording, _timeline(path))
        else:
            da = from_mne(recording)
    return da if chunks is None else da.chunk(chunks_by_dim(chunks, da.dims))


def read_annotations(path: Path) -> xr.DataArray:
    """Return a recording's events, with times from its first sample."""
    recording, _ = _open(path)
    if not hasattr(recording, "first_time"):
        raise ValueError(f"{path} is already cut into epochs. Use read(), whose result has their codes.")
    timeline = _timeline(path)
    annotations = _annotations(recording, timeline)
    if len(annotations.onsets) == 0 and "stim" in recording.get_channel_types():
        mne = import_extra("mne", "mne", "Reading")
        with _mne_lock, mne.use_log_level("error"), reading(path, "a recording"):
            mask = (
                2**16 - 1 if path.suffix.lower() == ".bdf" else None
            )  # The higher bits are the device's state.
            found = mne.find_events(recording, shortest_event=1, mask=mask)
        return event_list(
            _time_axis(recording, timeline).stamps[found[:, 0] - recording.first_samp], found[:, 2]
        )
    events = event_list(annotations.onsets, annotations.texts)
    return events.assign_coords(duration=time_variable("event", annotations.durations))
