"""Events and signals on their reader's clock, read block by block as trials need them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ...core.engine.resources import require_memory
from ...core.metadata import UNKNOWN_UNIT
from ...core.types import Array
from ..spool import Spool

#: Times, and values ``(event, column)``.
Block = tuple[Array, Array]
BLOCK_EVENTS = 2**14


def _sorted(times: Array, values: Array) -> Block:
    order = np.argsort(times, kind="stable")
    return times[order], values[order]


class EventSource:
    """Blocks of events in any order. Making it reads each once, which finds their faults and their spans."""

    def __init__(
        self, read: Callable[[int], Block], n_blocks: int, n_values: int, is_text: bool = False
    ) -> None:
        self.n_values, self.is_text, self._n_blocks = n_values, is_text, n_blocks
        self._block = lru_cache(maxsize=2)(lambda number: _sorted(*read(number)))
        spans = [
            (times.min(initial=np.inf), times.max(initial=-np.inf), len(times)) for times, _ in self.blocks()
        ]
        self._lows, self._highs, self._sizes = np.reshape(spans, (-1, 3)).T
        self.start, self.end = float(self._lows.min(initial=np.inf)), float(self._highs.max(initial=-np.inf))

    @classmethod
    def spooled(cls, spool: Spool, numbers: list[int], n_values: int, is_text: bool = False) -> "EventSource":
        """Return the events in some entries of a spool."""
        return cls(lambda number: tuple(spool[numbers[number]]), len(numbers), n_values, is_text)  # type: ignore[arg-type,return-value]

    @classmethod
    def of(cls, blocks: Iterable[Block], spool: Spool, n_values: int, is_text: bool = False) -> "EventSource":
        """Return events that can be read only once, by way of a spool."""
        first = len(spool)
        for times, values in blocks:
            for at in range(0, len(times), BLOCK_EVENTS):
                spool.append([times[at : at + BLOCK_EVENTS], values[at : at + BLOCK_EVENTS]])
        return cls.spooled(spool, list(range(first, len(spool))), n_values, is_text)

    def changed(self, change: Callable[[Array, Array], Block]) -> "EventSource":
        """Return the events as a function changes each block."""
        return EventSource(
            lambda number: change(*self._block(number)), self._n_blocks, self.n_values, self.is_text
        )

    def blocks(self) -> Iterator[Block]:
        """Yield all events, block by block."""
        return map(self._block, range(self._n_blocks))

    def joined(self, blocks: Iterable[Block]) -> Block:
        """Return blocks as one, in order."""
        empty = np.empty(0), np.empty((0, self.n_values), object if self.is_text else float)
        return _sorted(*map(np.concatenate, zip(empty, *blocks, strict=True)))

    def count_before(self, edges: Array) -> Array:
        """Return the number of events before each of some times."""
        counts = np.zeros(len(edges), int)
        for number, (low, high, size) in enumerate(zip(self._lows, self._highs, self._sizes, strict=True)):
            counts[edges > high] += int(size)
            if (inside := (edges > low) & (edges <= high)).any():
                counts[inside] += np.searchsorted(self._block(number)[0], edges[inside])
        return counts

    def between(self, start: float, stop: float, neighbours: bool = False) -> Block:
        """Return the events in ``[start, stop)``; with ``neighbours``, at least one more on each side that has any."""
        wanted, parts = (self._highs >= start) & (self._lows < stop), []
        for distances in (start - self._highs, self._lows - stop + 1e-300) if neighbours else ():
            wanted[np.argmin(np.where(distances > 0, distances, np.inf))] = True
        for times, values in map(self._block, np.flatnonzero(wanted).tolist()):
            low, high = np.searchsorted(times, [start, stop])
            inside = slice(max(low - neighbours, 0), high + neighbours)
            parts.append((times[inside], values[inside]))
        return self.joined(parts)


@dataclass(frozen=True)
class SignalSource:
    """Evenly spaced samples. ``load`` gives ``(channel, time)`` for a slice of them."""

    load: Callable[[slice], Array]
    size: int
    rate: float
    start: float
    channels: list[Any]
    units: str = UNKNOWN_UNIT

    @property
    def end(self) -> float:
        """The time after the last sample."""
        return self.start + self.size / self.rate if self.size else -np.inf

    def samples(self, span: range) -> Array:
        """Return ``(channel, time)``, with NaN where the span runs off the signal."""
        require_memory(
            (4, len(self.channels), len(span)), float, "Take fewer channels, or cut shorter trials."
        )
        out = np.full((len(self.channels), len(span)), np.nan)
        low, high = max(span.start, 0), min(span.stop, self.size)
        if low < high:
            out[:, low - span.start : high - span.start] = self.load(slice(low, high))
        return out


Source = EventSource | SignalSource
