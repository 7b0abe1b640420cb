"""Lab Streaming Layer's XDF files, through pyxdf, with all streams on the recorder's clock."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import import_extra
from ..core.time.stamps import course_of, gaps_as_joins
from ..core.warning import warn
from .contents import Request, Signal, Stream, distinct, events_of, in_volts, scaled
from .lazy import Chunks, UnreadableFileError, reading, truncated

_TYPES = {"eeg", "eog", "emg", "ecg", "ecog", "seeg"}
#: The seconds by which even times may stray from the stamps, or one sample if that is more.
_STRAY = 0.005


def _check_whole(path: Path) -> None:
    """Walk the chunks, as pyxdf would return what it has with only a line in its log."""
    position, size = 4, path.stat().st_size
    with open(path, "rb") as file:
        while position < size:
            file.seek(position)
            if (width := file.read(1)[0]) not in (1, 4, 8):
                raise UnreadableFileError(f"{path} is damaged at byte {position:,}, where no chunk starts.")
            position += 1 + width + int.from_bytes(file.read(width), "little")
    if position > size:
        raise truncated(path, "it ends inside a chunk")


def _field(node: Any, *keys: str) -> Any:
    """Return the first of nested elements in pyxdf's form of XML, or an empty text."""
    for key in keys:
        node = (node.get(key) or [None])[0] if isinstance(node, dict) else None
    return node or ""


def _loaded(path: Path, number: int) -> dict[str, Any]:
    pyxdf, errors = import_extra("pyxdf", "xdf", f"Reading {path.name}"), []

    def keep_errors(record: logging.LogRecord) -> bool:
        errors.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(keep_errors)
    try:
        with reading(path, "XDF"):
            (stream,), _ = pyxdf.load_xdf(path, [number], dejitter_timestamps=False)
    finally:
        logger.removeFilter(keep_errors)
    if errors:
        raise UnreadableFileError(f"{path} is damaged: {errors[0]}")
    return stream


def _events(path: Path, number: int, chunks: Chunks) -> xr.DataArray:
    stream = _loaded(path, number)
    series = stream["time_series"]
    codes = np.array([", ".join(row) for row in series], str) if isinstance(series, list) else series[:, 0]
    return events_of(stream["time_stamps"], codes)


def _signal(path: Path, number: int, chunks: Chunks) -> xr.DataArray:
    with reading(path, "XDF"):
        return _described(path, _loaded(path, number)).open(chunks)


def _described(path: Path, stream: dict[str, Any]) -> Signal:
    info, values, times = stream["info"], stream["time_series"].T, np.asarray(stream["time_stamps"], float)
    described = _field(info, "desc", "channels")
    described = described.get("channel", []) if isinstance(described, dict) else []
    described = described if len(described) == len(values) else [{}] * len(values)
    factors, units = zip(*(in_volts(_field(channel, "unit")) for channel in described), strict=True)
    labels = distinct([_field(channel, "label") or f"ch{row}" for row, channel in enumerate(described)])
    kinds = [(_field(channel, "type") or _field(info, "type")).lower() for channel in described]
    types = [
        kind if kind in _TYPES else "stim" if kind in ("stim", "marker", "markers", "trigger") else "misc"
        for kind in kinds
    ]
    firsts = sorted({0, *(int(first) for first, _ in info.get("clock_segments") or ())})
    rate = float(_field(info, "nominal_srate") or 0)
    if rate > 0 and (np.diff(times) > 0).any():
        # pyxdf would even out the stamps across a dropout of up to two seconds, and so move every sample.
        course = course_of(times, breaks=np.array(firsts[1:], np.int64), slack=max(1 / rate, _STRAY))
        if course.kind == "uneven":
            firsts = sorted({*firsts, *gaps_as_joins(times).tolist()})
            warn(
                f"{path}: the stamps of this stream stray from any one rate, as when samples are lost. They were "
                "kept: put the signal on an even grid with .sync.regrid()."
            )
        else:
            times, rate, firsts = course.times, course.rate, [0, *course.joins.tolist()]
    load = partial(scaled, values.__getitem__, np.array(factors), np.zeros(len(values)))
    sizes, coords = {"channel": len(values), "time": len(times)}, {"channel_type": ("channel", types)}
    runs = [(first, 0.0) for first in firsts]
    return Signal([path], sizes, load, rate or 1.0, runs, times, labels, units, coords, in_pieces=False)


def streams(path: Path, request: Request) -> list[Stream]:
    """Return a signal for each stream of numbers, and an event list for each of texts or of irregular codes."""
    pyxdf = import_extra("pyxdf", "xdf", f"Reading {path.name}")
    with reading(path, "XDF"):
        _check_whole(path)
        described = pyxdf.resolve_streams(path)
    found = []
    for name, about in zip(distinct([about["name"] for about in described]), described, strict=True):
        is_codes = about["nominal_srate"] == 0 and about["channel_count"] == 1
        kind = "annotations" if about["channel_format"] == "string" else "triggers" if is_codes else "signal"
        opener = partial(_signal if kind == "signal" else _events, path, about["stream_id"])
        found.append(Stream(name, kind, opener, aliases=(str(about["type"]),)))
    return found
