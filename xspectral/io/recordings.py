"""EEG and MEG recordings, through MNE."""

import struct
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import import_extra
from ..core.memory import require_memory
from ..core.signals import from_array
from ..core.types import AnyArray, Array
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
        Channels of different units also get ``channel_units``.
    """
    mne = import_extra("mne", "mne", "from_mne")
    if isinstance(obj, mne.BaseEpochs):
        da = _labelled(obj, obj.get_data(picks=np.arange(len(obj.ch_names))))
        names = {code: name for name, code in obj.event_id.items()}
        codes = obj.events[:, 2]
        conditions = np.array([names.get(code, str(code)) for code in codes], dtype=str)
        return da.assign_coords(code=("epoch", codes.copy()), condition=("epoch", conditions))
    if isinstance(obj, mne.io.BaseRaw | mne.Evoked):
        return _labelled(obj, np.array(obj.data) if isinstance(obj, mne.Evoked) else obj.get_data())
    raise TypeError(f"from_mne takes an MNE Raw, Epochs or Evoked, not {type(obj).__name__}.")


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


def _edf_is_uniform(path: Path) -> bool:
    """Return whether all channels share a rate, and refuse what MNE would read with only a warning."""
    with open(path, "rb") as file:
        header = file.read(256)
        n_records, n_signals = (int(header[a:b].strip(b"\0 ")) for a, b in ((236, 244), (252, 256)))
        signals = file.read(256 * n_signals)
    sizes = [int(signals[216 * n_signals + 8 * i :][:8].strip(b"\0 ")) for i in range(n_signals)]
    needed = 256 * (n_signals + 1) + n_records * sum(sizes) * (3 if header[0] == 255 else 2)
    if path.stat().st_size < needed:
        raise UnreadableFileError(
            f"{path} is truncated: its header promises {needed:,} bytes. Copy it again."
        )
    if header[193:197] == b"DF+D":
        _refuse_pauses(path, signals, sizes, n_records, float(header[244:252]))
    return len({size for i, size in enumerate(sizes) if b"Annotations" not in signals[16 * i :][:16]}) == 1


def _refuse_pauses(path: Path, signals: bytes, sizes: list[int], n_records: int, duration: float) -> None:
    """Refuse an EDF+D file whose records do not follow one another: MNE would join them."""
    slot = next(i for i in range(len(sizes)) if b"Annotations" in signals[16 * i :][:16])
    width = 3 if path.suffix.lower() == ".bdf" else 2
    onsets = []
    with open(path, "rb") as file:
        for record in range(n_records):
            file.seek(256 * (len(sizes) + 1) + width * (record * sum(sizes) + sum(sizes[:slot])))
            onsets.append(float(file.read(width * sizes[slot]).partition(b"\x14")[0]))
    if (pauses := np.flatnonzero(np.abs(np.diff(onsets) - duration) > duration / max(sizes))).size:
        raise UnreadableFileError(
            f"{path} has a gap after {onsets[pauses[0]] + duration:g} s (EDF+D). Export each unbroken stretch."
        )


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
        uniform = _edf_is_uniform(path) if suffix in (".edf", ".bdf") else suffix != ".gz"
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
        return _labelled(recording, file_array(path, sizes, float, partial(_load, recording), chunks))
    require_memory(
        (len(recording.ch_names), len(recording.times)), float, "Read it lazily with chunks='auto'."
    )
    with (
        _mne_lock,
        import_extra("mne", "mne", "Reading").use_log_level("error"),
        reading(path, "a recording"),
    ):
        da = from_mne(recording.load_data() if hasattr(recording, "n_times") else recording)
    return da if chunks is None else da.chunk(chunks_by_dim(chunks, da.dims))


def read_annotations(path: Path) -> tuple[Array, Array]:
    """Return the times of a recording's events, from its first sample, and their descriptions."""
    recording, _ = _open(path)
    if not hasattr(recording, "first_time"):
        raise ValueError(f"{path} is already cut into epochs. Use read(), whose result has their codes.")
    annotations = recording.annotations
    if len(annotations) == 0 and "stim" in recording.get_channel_types():
        mne = import_extra("mne", "mne", "Reading")
        with _mne_lock, mne.use_log_level("error"), reading(path, "a recording"):
            mask = (
                2**16 - 1 if path.suffix.lower() == ".bdf" else None
            )  # The higher bits are the device's state.
            found = mne.find_events(recording, shortest_event=1, mask=mask)
        return (found[:, 0] - recording.first_samp) / recording.info["sfreq"], found[:, 2]
    return annotations.onset - recording.first_time, np.array(annotations.description.tolist(), dtype=str)
