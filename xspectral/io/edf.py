"""What MNE passes over in an EDF or BDF file: whether it is whole, and where it was paused."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.types import Array
from .lazy import UnreadableFileError


@dataclass(frozen=True)
class Timeline:
    """The start of each record of an EDF+D file, and its annotations, in seconds from the first record."""

    starts: Array
    record_seconds: float
    annotations: list[tuple[float, float, str]]

    def pauses(self, rate: float) -> Array:
        """Return the records that do not follow the one before."""
        return np.flatnonzero(np.abs(np.diff(self.starts) - self.record_seconds) > 0.5 / rate) + 1

    def times(self, rate: float, n_samples: int) -> tuple[Array, Array]:
        """Return the time of each sample, and the first sample after each pause."""
        firsts, per_record = np.r_[0, self.pauses(rate)], n_samples // len(self.starts)
        skipped = self.starts[firsts] - firsts * self.record_seconds
        lengths = np.diff(firsts, append=len(self.starts)) * per_record
        return np.arange(n_samples) / rate + np.repeat(skipped, lengths), firsts[1:] * per_record


@dataclass(frozen=True)
class Header:
    """The layout of a file's records."""

    path: Path
    n_records: int
    record_seconds: float
    sample_bytes: int
    #: For each signal: its samples in a record, and whether it holds annotations.
    sizes: list[int]
    is_text: list[bool]
    may_pause: bool

    @classmethod
    def of(cls, path: Path) -> "Header":
        """Read a header, and refuse a truncated file, which MNE would read with only a warning."""
        with open(path, "rb") as file:
            header = file.read(256)
            n_records, n_signals = (int(header[a:b].strip(b"\0 ")) for a, b in ((236, 244), (252, 256)))
            signals = file.read(256 * n_signals)
        sizes = [int(signals[216 * n_signals + 8 * i :][:8].strip(b"\0 ")) for i in range(n_signals)]
        width, data_bytes = 3 if header[0] == 255 else 2, path.stat().st_size - 256 * (n_signals + 1)
        if data_bytes < n_records * sum(sizes) * width:
            needed = 256 * (n_signals + 1) + n_records * sum(sizes) * width
            raise UnreadableFileError(
                f"{path} is truncated: its header promises {needed:,} bytes. Copy it again."
            )
        is_text = [b"Annotations" in signals[16 * i :][:16] for i in range(n_signals)]
        seconds, may_pause = float(header[244:252].strip(b"\0 ")), header[193:197] == b"DF+D" and any(is_text)
        return cls(path, data_bytes // (sum(sizes) * width), seconds, width, sizes, is_text, may_pause)

    @property
    def is_uniform(self) -> bool:
        """Whether all channels share a rate."""
        return len({size for size, is_text in zip(self.sizes, self.is_text, strict=True) if not is_text}) == 1

    def timeline(self) -> Timeline | None:
        """Return the times of a file that may hold pauses. MNE closes those up, and drops the late annotations."""
        if not self.may_pause:
            return None
        starts, annotations, places = [], [], np.cumsum([0, *self.sizes]) * self.sample_bytes
        with open(self.path, "rb") as file:
            for record in range(self.n_records):
                entries: list[bytes] = []
                for slot in np.flatnonzero(self.is_text):
                    file.seek(256 * (len(self.sizes) + 1) + record * places[-1] + places[slot])
                    entries += filter(None, file.read(places[slot + 1] - places[slot]).split(b"\0"))
                starts.append(float(entries[0].partition(b"\x14")[0]))
                for timing, *texts in (entry.split(b"\x14") for entry in entries):
                    onset, _, duration = timing.partition(b"\x15")
                    span = float(onset) - starts[0], float(duration or 0)
                    annotations += [(*span, text.decode(errors="replace")) for text in texts if text]
        return Timeline(np.array(starts) - starts[0], self.record_seconds, annotations)
