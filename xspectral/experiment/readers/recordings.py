"""The readers of Phy, Plexon and Open Ephys, on top of those in `io`."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...core.text import listing
from ...core.types import Array
from ...core.warning import warn
from ...io import phy
from ...io.formats import existing_file
from ...io.neo import open_ephys, plexon
from ...io.neo.acquisition import Source as Recording
from ...io.text import cells
from ...io.text.layout import Options
from ...io.text.named import named_rows
from ..config.expressions import FAILURES, cause_of, parse
from ..config.schema import Formula, named
from ..spool import Spool
from .sources import BLOCK_EVENTS, Block, EventSource, SignalSource, Source
from .tables import ReaderArgs


class PhyClusterEventReader(ReaderArgs):
    """Spikes, whose value is their cluster. ``rows_per_read`` changes nothing here."""

    file_key = "params_file"

    params_file: str | None = None
    cluster_filter: Formula | None = None
    cluster_glob: str = "cluster_*"
    cluster_id_column: str = "cluster_id"
    result_name: str = "spikes"
    rows_per_read: int = 2000

    def kinds(self) -> dict[str, str]:
        """As in `ReaderArgs`."""
        return {self.result_name: "numeric"}

    def _kept(self, folder: Path, text: str, spiking: Array) -> list[float]:
        clusters: dict[float, dict[Any, Any]] = {}
        files = [
            file
            for file in folder.iterdir()
            if file.match(self.cluster_glob) and file.suffix in (".tsv", ".csv")
        ]
        for file in sorted(files):
            for row in named_rows(file, [self.cluster_id_column], Options()):
                values = {
                    key: row.number(key) if cells.is_number(cell) else cell for key, cell in row.cells.items()
                }
                clusters.setdefault(row.number(self.cluster_id_column), {}).update(values)
        keeps, kept, failures = parse(text), [], []
        for cluster, values in clusters.items():
            try:
                kept += [cluster] * bool(keeps(values))
            except FAILURES as error:
                failures.append(cause_of(error))
        if len(failures) == len(clusters):
            cause = failures[0] if failures else f"there is no table {self.cluster_glob}.tsv"
            raise ValueError(f"{folder}: cluster_filter applies to no cluster, as {cause}.")
        if failures or not kept:
            failing = f" It fails on {len(failures)}, as {failures[0]}." if failures else ""
            warn(f"cluster_filter keeps {len(kept)} of the {len(clusters)} clusters in {folder}.{failing}")
        parts = (spiking[at : at + BLOCK_EVENTS] for at in range(0, len(spiking), BLOCK_EVENTS))
        unlisted = sorted({number for part in parts for number in np.unique(part).tolist()} - set(clusters))
        with suppress(*FAILURES):  # A filter such as "group == 'good'" would refuse them anyway.
            unlisted *= bool(keeps(dict.fromkeys(set().union(*clusters.values()), "")))
        if unlisted:
            warn(
                f"No table in {folder} lists the clusters {listing(unlisted)}, so cluster_filter leaves out their "
                "spikes. Label them in Phy, or remove the filter."
            )
        return kept

    def open(self, path: Path) -> dict[str, Source]:
        """As in `ReaderArgs`."""
        folder = phy.folder_of(path)
        rate, (samples, clusters) = phy.rate_of(folder), phy.mapped_spikes(folder)
        kept = None if self.cluster_filter is None else self._kept(folder, self.cluster_filter, clusters)

        def read(number: int) -> Block:
            part = slice(number * BLOCK_EVENTS, (number + 1) * BLOCK_EVENTS)
            wanted = slice(None) if kept is None else np.isin(clusters[part], kept)
            return np.array(samples[part][wanted] / rate), np.array(clusters[part][wanted, None], float)

        return {self.result_name: EventSource(read, -(-len(samples) // BLOCK_EVENTS), 1)}


def _across_pauses(load: Any, firsts: Array, places: Array, span: slice) -> Array:
    """Return a span of a grid on which each run, from its sample among ``firsts``, starts at its place."""
    out = np.full((1, span.stop - span.start), np.nan)
    for run in range(
        max(int(np.searchsorted(places, span.start, "right")) - 1, 0), np.searchsorted(places, span.stop)
    ):
        low, high = max(span.start, places[run]), min(span.stop, places[run] + firsts[run + 1] - firsts[run])
        if low < high:
            shift = firsts[run] - places[run]
            out[0, low - span.start : high - span.start] = load(slice(low + shift, high + shift))
    return out


class PlexonPlxReader(ReaderArgs):
    """Spikes as (time, channel, unit), events as (time, value), and signals in mV, with NaN in their pauses."""

    file_key = "plx_file"

    plx_file: str | None = None
    spikes: Literal["all"] | dict[str, str] = "all"
    events: Literal["all"] | dict[str, str] = "all"
    signals: Literal["all"] | dict[str, str] = "all"
    spikes_prefix: str = "spike_"
    events_prefix: str = "event_"
    signals_prefix: str = "signal_"
    seconds_per_read: float = 1.0

    def kinds(self) -> dict[str, str] | None:
        """As in `ReaderArgs`."""
        if isinstance(self.spikes, str) or isinstance(self.events, str) or isinstance(self.signals, str):
            return None
        numeric = dict.fromkeys([*self.spikes.values(), *self.events.values()], "numeric")
        return numeric | dict.fromkeys(self.signals.values(), "signal")

    def open(self, path: Path) -> dict[str, Source]:
        """As in `ReaderArgs`."""
        if path.suffix.lower() != ".plx":
            raise ValueError(f"{path} is no .plx file. Convert a .pl2 file with Plexon's PlexUtil.")
        reader, spool = Recording.of(existing_file(path))[0].reader, Spool()
        names = {
            kind: [*map(str, reader.header[f"{kind}_channels"]["name"])]
            for kind in ("spike", "event", "signal")
        }
        makers: dict[str, Any] = {
            "spike": self._spikes,
            "event": self._events,
            "signal": partial(self._signal, path),
        }
        results: dict[str, Source] = {}
        for kind, known in names.items():
            chosen, prefix = getattr(self, f"{kind}s"), getattr(self, f"{kind}s_prefix")
            for name, result in (
                {name: prefix + name for name in known} if chosen == "all" else chosen
            ).items():
                named(dict.fromkeys(known), name, f"{kind} channel with data", str(path))
                if result in results:
                    raise ValueError(
                        f"Two channels of {path} go to the buffer {result!r}. Give each its own."
                    )
                results[result] = makers[kind](
                    reader, spool, [at for at, own in enumerate(known) if own == name]
                )
        return results

    @staticmethod
    def _spikes(reader: Any, spool: Spool, units: list[int]) -> Source:
        trains = [
            reader.rescale_spike_timestamp(reader.get_spike_timestamps(0, 0, unit), "float64")
            for unit in units
        ]
        values = np.repeat([reader.internal_unit_ids[unit] for unit in units], [*map(len, trains)], axis=0)
        order = np.argsort(times := np.concatenate(trains), kind="stable")
        return EventSource.of([(times[order], values[order])], spool, 2)

    @staticmethod
    def _events(reader: Any, spool: Spool, channels: list[int]) -> Source:
        ticks, _, labels = reader.get_event_timestamps(0, 0, channels[0])
        times = reader.rescale_event_timestamp(ticks, "float64", channels[0])
        return EventSource.of([(times, labels.astype(float)[:, None])], spool, 1)

    @staticmethod
    def _signal(path: Path, reader: Any, spool: Spool, channels: list[int]) -> Source:
        channel = reader.header["signal_channels"][channels[0]]
        key, rate, gain = (
            channel["id"],
            float(channel["sampling_rate"]),
            1e3 * channel["gain"] * plexon.volts_per_unit(path),
        )
        firsts, starts = map(np.array, zip(*plexon.runs(reader, key, rate), strict=True))
        firsts, places = (
            np.r_[firsts, plexon.size_of(reader, key)],
            np.rint((starts - starts[0]) * rate).astype(int),
        )
        load = partial(_across_pauses, lambda span: gain * plexon.samples(reader, key, span), firsts, places)
        return SignalSource(
            load, int(places[-1] + firsts[-1] - firsts[-2]), rate, starts[0], [int(key)], "mV"
        )


class _OpenEphysReader(ReaderArgs):
    file_key = "session_dir"

    session_dir: str | None = None
    record_node_index: int = -1
    recording_index: int = -1

    def _streams(self, path: Path, kind: str, name: str | None) -> list[dict[str, Any]]:
        streams = open_ephys.described(
            open_ephys.recording_of(path, self.record_node_index, self.recording_index), kind
        )
        if name is not None:
            named({item["stream_name"]: item for item in streams}, name, "stream", str(path))
        return [item for item in streams if name in (None, item["stream_name"])]


class OpenEphysSessionSignalReader(_OpenEphysReader):
    """One continuous stream, in the unit of its file. ``samples_per_chunk`` changes nothing here."""

    stream_name: str | None = None
    channel_names: list[str] | None = None
    result_name: str | None = None
    samples_per_chunk: int = 10_000

    def kinds(self) -> dict[str, str] | None:
        """As in `ReaderArgs`."""
        return {name: "signal"} if (name := self.result_name or self.stream_name) else None

    def open(self, path: Path) -> dict[str, Source]:
        """As in `ReaderArgs`."""
        if not (streams := self._streams(path, "continuous", self.stream_name)):
            raise ValueError(f"{path} has no continuous stream in that recording. Check recording_index.")
        stream = streams[0]
        recording = Recording.of(stream["folder"].parents[1])[0]
        # Neo makes streams of their own of the channels that have another unit.
        found = {
            str(channel["name"]): (number, row, channel)
            for number, label in enumerate(recording.reader.header["signal_streams"]["name"])
            if label.rpartition("#")[2].removesuffix("_ADC").removesuffix("SYNC") == stream["folder"].name
            for row, channel in enumerate(recording.channels(number))
        }
        labels = self.channel_names or list(found)
        numbers, rows, channels = zip(
            *(named(found, label, "channel", str(path)) for label in labels), strict=True
        )
        gains, units = (
            np.array([[channel["gain"]] for channel in channels]),
            {str(item["units"]) for item in channels},
        )

        def load(span: slice) -> Array:
            out = np.empty((len(labels), span.stop - span.start))
            for number in set(numbers):
                own = np.array(rows)[wanted := np.equal(numbers, number)]
                out[wanted] = recording.samples(number, 0, slice(own.min(), own.max() + 1), span)[
                    own - own.min()
                ]
            return out * gains

        size, rate = int(recording.reader.get_signal_size(0, 0, numbers[0])), float(stream["sample_rate"])
        first, last = open_ephys.seconds(stream, [0, size - 1]) if size else (0.0, 0.0)
        # The stream runs on a clock of its own, or lost samples.
        if abs((last - first) * rate - size + 1) > 0.5:
            if not abs((last - first) * rate / size - 1) < 1e-3:
                raise ValueError(
                    f"{stream['folder']} has gaps: its {size:,} samples span {last - first:.6g} s. Use xs.read."
                )
            rate = (size - 1) / (last - first)
        source = SignalSource(load, size, rate, float(first), labels, *units if len(units) == 1 else ())
        return {self.result_name or stream["stream_name"]: source}


class OpenEphysSessionNumericEventReader(_OpenEphysReader):
    """Each edge of the digital lines, as (time, line, state, processor)."""

    stream_name: str | None = None
    result_name: str | None = None

    def kinds(self) -> dict[str, str]:
        """As in `ReaderArgs`."""
        return {self.result_name or self.stream_name or "ttl": "numeric"}

    def open(self, path: Path) -> dict[str, Source]:
        """As in `ReaderArgs`."""
        streams = self._streams(path, "events", self.stream_name)
        blocks: Iterator[Block] = (
            block for stream in streams for block in open_ephys.edges(stream, BLOCK_EVENTS)
        )
        return dict.fromkeys(self.kinds(), EventSource.of(blocks, Spool(), 3))


class OpenEphysSessionTextEventReader(_OpenEphysReader):
    """The messages."""

    result_name: str = "messages"

    def kinds(self) -> dict[str, str]:
        """As in `ReaderArgs`."""
        return {self.result_name: "text"}

    def open(self, path: Path) -> dict[str, Source]:
        """As in `ReaderArgs`."""
        blocks = (
            block for stream in self._streams(path, "events", None) for block in open_ephys.messages(stream)
        )
        return {self.result_name: EventSource.of(blocks, Spool(), 1, is_text=True)}
