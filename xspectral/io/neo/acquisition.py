"""The files of acquisition systems, through Neo's raw readers."""

import inspect
import itertools
import re
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...core.checks import import_extra
from ...core.time.units import time_variable
from ...core.types import Array
from ...core.warning import filters_kept, warn
from ..contents import Request, Signal, Stream, distinct, events_of, in_volts, scaled
from ..lazy import Chunks, Index, UnreadableFileError, fingerprint, reading
from . import plexon
from .systems import check_whole, companions, reader_of

#: Their segments are the sweeps of a protocol.
_SWEEPS = ("Axon", "Axograph", "WinWcp")
#: A longer gap in a device's stamps starts a segment.
_GAP_MS = 1.0
#: A segment that starts so many seconds before the end of the last is on a new clock.
_OVERLAP = 0.01
#: The names that SpikeGLX and Intan give to words of digital lines.
_DIGITAL = re.compile(r"(XD|SY|DIN-|DOUT-|DIGITAL-IN-|DIGITAL-OUT-)\d+")
_parsing = threading.Lock()


def claims(path: Path, content: str, is_named: bool) -> bool:
    """Return whether a folder, or a file with a common suffix, is one of Neo's."""
    return reader_of(path) is not None


@lru_cache(maxsize=2)
def _parsed(name: str, source: Path, version: object) -> tuple[Any, Any]:
    """Return Neo's reader, and a lock for it. It holds open files, so each process has its own."""
    reader_class = getattr(import_extra("neo.rawio", "neo", f"Reading {source.name}"), f"{name}RawIO")
    options: dict[str, Any] = {"dirname" if source.is_dir() else "filename": str(source)}
    links = None
    if name == "Neuralynx" and not source.is_dir():  # Its own time 0 would differ from file to file.
        options = {
            "dirname": str(source.parent),
            "include_filenames": [source.name],
            "keep_original_times": True,
        }
    elif name == "Neuralynx":
        options["keep_original_times"] = True
        if hidden := [file.name for file in source.glob("._*")]:  # macOS leaves these beside each file.
            options["exclude_filenames"] = hidden
    elif name == "SpikeGLX" and not source.is_dir():  # Neo takes only a folder, with every run in it.
        links, options = tempfile.TemporaryDirectory(), {"dirname": str(source.parent)}
        with suppress(OSError):
            for file in (source, source.with_suffix(".bin")):
                Path(links.name, file.name).symlink_to(file)
            options = {"dirname": links.name}
    elif name == "NeuroScope":
        options = {"filename": str(source.with_suffix(".xml")), "binary_file": str(source)}
    elif name == "Blackrock":
        options["nsx_to_load"] = "all"
    accepted = inspect.signature(reader_class).parameters
    options |= {
        key: value
        for key, value in (("gap_tolerance_ms", _GAP_MS), ("progress_bar", False))
        if key in accepted
    }
    with filters_kept("ignore"):
        reader = reader_class(**options)
        reader.parse_header()
    reader.kept_alive = links
    return reader, threading.Lock()


@dataclass(frozen=True)
class Source:
    """One block of a recording. It can be sent to a worker, which opens the files itself."""

    name: str
    source: Path
    version: object
    block: int = 0

    @classmethod
    def of(cls, path: Path) -> tuple["Source", list[Path]]:
        """Return the first block of a recording that is whole, and its files."""
        name, place = reader_of(path) or ("", path)
        with reading(path, f"a recording of {name}"):
            check_whole(name, place)
            files = list(dict.fromkeys([path, *companions(path)]))
            reader = (source := cls(name, place, tuple(map(fingerprint, files)))).reader
            if name == "Plexon":
                plexon.check_whole(path, reader)
        return source, files

    def parsed(self) -> tuple[Any, Any]:
        """Return Neo's reader, and a lock for it."""
        with _parsing:
            return _parsed(self.name, self.source, self.version)

    @property
    def reader(self) -> Any:
        """Neo's reader."""
        return self.parsed()[0]

    @property
    def segments(self) -> range:
        """The numbers of the block's segments."""
        return range(self.reader.segment_count(self.block))

    def channels(self, stream: int) -> Array:
        """Return Neo's table of a stream's channels."""
        header = self.reader.header
        table = header["signal_channels"]
        return table[table["stream_id"] == header["signal_streams"][stream]["id"]]

    def samples(self, stream: int, segment: int, channels: slice, span: slice) -> Array:
        """Return ``(channel, time)`` as stored."""
        reader, lock = self.parsed()
        if self.name == "Plexon":
            return np.stack(
                [plexon.samples(reader, key, span) for key in self.channels(stream)["id"][channels]]
            )
        with lock:
            rows = np.arange(channels.start, channels.stop)
            return np.array(
                reader.get_analogsignal_chunk(self.block, segment, span.start, span.stop, stream, rows)
            ).T

    def joined(self, stream: int, edges: list[int], index: Index) -> Array:
        """Return samples across segments, which start at ``edges``."""
        channels, span = index
        parts = [
            self.samples(
                stream, segment, channels, slice(max(span.start, low) - low, min(span.stop, high) - low)
            )
            for segment, (low, high) in enumerate(itertools.pairwise(edges))
            if max(span.start, low) < min(span.stop, high)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def sweeps(self, stream: int, index: Index) -> Array:
        """Return ``(segment, channel, time)``."""
        return np.stack([self.samples(stream, segment, *index[1:]) for segment in self.segments[index[0]]])

    def _span(self, segment: int) -> tuple[float, float]:
        reader, place = self.reader, (self.block, segment)
        starts, stops = [], []
        for stream in range(reader.signal_streams_count()):
            seconds = reader.get_signal_size(*place, stream) / reader.get_signal_sampling_rate(stream)
            starts.append(reader.get_signal_t_start(*place, stream))
            stops.append(starts[-1] + seconds)
        return (
            (min(starts), max(stops))
            if starts
            else (reader.segment_t_start(*place), reader.segment_t_stop(*place))
        )

    def shifts(self) -> Array:
        """Return what to add to each segment's times: nothing, unless the clock starts anew."""
        shifts, shift, end = [], 0.0, -np.inf
        for start, stop in map(self._span, self.segments):
            if start + shift < end - _OVERLAP:
                shift = end - start
            shifts.append(shift)
            end = stop + shift
        return np.array(shifts)


def _signal(source: Source, files: list[Path], stream: int, chunks: Chunks) -> xr.DataArray:
    with reading(files[0], f"a recording of {source.name}"):
        reader, shifts = source.reader, source.shifts()
        table = source.channels(stream)
        sizes = [int(reader.get_signal_size(source.block, segment, stream)) for segment in source.segments]
        starts = np.array(
            [reader.get_signal_t_start(source.block, segment, stream) for segment in source.segments], float
        )
        rate = float(reader.get_signal_sampling_rate(stream))
        if sizes[-1]:  # A file that is cut short fails now, and not at the end of an analysis.
            source.samples(stream, len(sizes) - 1, slice(0, 1), slice(sizes[-1] - 1, sizes[-1]))
    factors, units = zip(*(in_volts(str(unit)) for unit in table["units"]), strict=True)
    if source.name == "Plexon":
        factors, units = (plexon.volts_per_unit(source.source),) * len(table), ("V",) * len(table)
    gains, offsets = table["gain"] * np.array(factors), table["offset"] * np.array(factors)
    common: dict[str, Any] = {
        "channels": distinct(table["name"]),
        "units": units,
        "variant": (source.block, stream),
    }
    coords: dict[str, Any] = {}
    if (is_digital := np.array([_DIGITAL.fullmatch(name) is not None for name in table["name"]])).any():
        gains, offsets = np.where(is_digital, 1, gains), np.where(is_digital, 0, offsets)
        common["units"] = np.where(is_digital, "1", units).tolist()
        coords["channel_type"] = ("channel", np.where(is_digital, "stim", "misc"))
    common["coords"] = coords
    if source.name in _SWEEPS and len(sizes) > 1 and len(set(sizes)) == 1:
        shape = {"epoch": len(sizes), "channel": len(table), "time": sizes[0]}
        coords["onset"] = time_variable("epoch", starts + shifts, "onset")
        return Signal(
            files,
            shape,
            partial(scaled, partial(source.sweeps, stream), gains, offsets),
            rate,
            **common,
        ).open(chunks)
    if shifts.any():
        warn(f"{files[0]}: its clock starts anew between segments, which were put end to end.")
    # SpikeGLX's own tools, Neo's events and spike sorters all count from a file's first sample.
    starts += shifts - (starts[0] if source.name == "SpikeGLX" else 0)
    edges = np.cumsum([0, *sizes]).tolist()
    runs = [
        (first, float(start)) for first, start, size in zip(edges, starts, sizes, strict=False) if size
    ] or [(0, 0.0)]
    if source.name == "Plexon" and edges[-1]:
        runs = plexon.runs(reader, table["id"][0], rate)
    load = partial(scaled, partial(source.joined, stream, edges), gains, offsets)
    return Signal(files, {"channel": len(table), "time": edges[-1]}, load, rate, runs, **common).open(chunks)


def _events(source: Source, path: Path, channel: int, chunks: Chunks) -> xr.DataArray:
    if source.name == "SpikeGLX" and len(source.segments) > 1:
        raise UnreadableFileError(
            f"{path} holds several gates or triggers. Read the events of each .nidq.bin file by itself."
        )
    times, durations, labels = [], [], []
    with reading(path, f"a recording of {source.name}"):
        reader = source.reader
        for segment, shift in zip(source.segments, source.shifts(), strict=True):
            raw, lengths, texts = reader.get_event_timestamps(source.block, segment, channel)
            if len(raw):
                times.append(reader.rescale_event_timestamp(np.asarray(raw), "float64", channel) + shift)
                durations.append(
                    np.zeros(len(raw))
                    if lengths is None
                    else reader.rescale_epoch_duration(np.asarray(lengths), "float64", channel)
                )
                labels += (
                    [""] * len(raw)
                    if texts is None
                    else [
                        text.decode(errors="replace") if isinstance(text, bytes) else str(text)
                        for text in texts
                    ]
                )
    codes = np.array(
        [label.strip() or str(reader.header["event_channels"]["name"][channel]) for label in labels], str
    )
    codes = codes.astype(np.int64) if all(re.fullmatch(r"-?\d{1,18}", code) for code in codes) else codes
    seconds, lengths = (np.concatenate([[], *parts]) for parts in (times, durations))
    order = np.argsort(seconds, kind="stable")
    return events_of(seconds[order], codes[order], lengths[order] if lengths.any() else None)


def _spikes(source: Source, path: Path, chunks: Chunks) -> xr.DataArray:
    with reading(path, f"a recording of {source.name}"):
        reader, shifts = source.reader, source.shifts()
        table = reader.header["spike_channels"]
        names = [*map(str, table["name"])]
        units = distinct(
            [
                name if names.count(name) == 1 else f"{name} {number}"
                for name, number in zip(names, table["id"], strict=True)
            ]
        )
        trains = [
            np.concatenate(
                [
                    reader.rescale_spike_timestamp(
                        np.asarray(reader.get_spike_timestamps(source.block, segment, unit)), "float64"
                    )
                    + shift
                    for segment, shift in zip(source.segments, shifts, strict=True)
                ]
            )
            for unit in range(len(units))
        ]
    order = np.argsort(times := np.concatenate(trains), kind="stable")
    return events_of(times[order], np.repeat(units, [*map(len, trains)])[order])


def streams(path: Path, request: Request) -> list[Stream]:
    """Return the signal streams, the event channels and the spikes of each block."""
    first, files = Source.of(path)
    name, header = first.name, first.reader.header
    found, n_blocks = [], header["nb_block"]
    for block in range(n_blocks):
        source, prefix = replace(first, block=block), f"block {block + 1}/" if n_blocks > 1 else ""
        for number, label in enumerate(distinct(header["signal_streams"]["name"])):
            aliases = (
                label,
                label.rpartition("#")[2],
                label.rpartition(".")[2],
                str(header["signal_streams"]["id"][number]),
            )
            # A file that was named is the signal that is meant, though Neo opens its siblings too.
            is_other = (
                name == "Blackrock" and path.suffix[1:3] == "ns" and not label.endswith(path.suffix[-1])
            )
            is_other |= path.name == "continuous.dat" and label.rpartition("#")[2] != path.parent.name
            found.append(
                Stream(
                    prefix + label,
                    "signal",
                    partial(_signal, source, files, number),
                    is_other or label.endswith("SYNC"),
                    aliases,
                )
            )
        for number, label in enumerate(distinct(header["event_channels"]["name"])):
            kind = "annotations" if re.search("(?i)message|comment|tag|text|note", label) else "triggers"
            found.append(Stream(prefix + label, kind, partial(_events, source, path, number), n_blocks > 1))
        if len(header["spike_channels"]):
            found.append(Stream(f"{prefix}spikes", "spikes", partial(_spikes, source, path), n_blocks > 1))
    return found
