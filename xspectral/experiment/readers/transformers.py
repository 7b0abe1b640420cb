"""What an extra buffer can do to a reader's result."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat

from ...core.metadata import UNKNOWN_UNIT
from ...core.types import Array
from ...io.validation import Section
from ..config.own_code import for_plugin, from_plugin
from ..config.schema import by_name, named
from ..spool import Spool
from ..trial import Events, Samples, column_of
from .sources import Block, EventSource, SignalSource, Source


class Transformer(Section):
    """The arguments of a transformer, and what it does with them."""

    #: The kinds of buffer that it takes, each with the kind that it gives.
    kinds: ClassVar[dict[str, str]]

    def apply(self, source: Any) -> Source:
        """Return the transformed source."""
        raise NotImplementedError


class OffsetThenGain(Transformer):
    """Adds to, then multiplies, one value of each event; or all channels of a signal, unless one is named."""

    kinds: ClassVar = {"numeric": "numeric", "signal": "signal"}

    offset: float = 0.0
    gain: float = 1.0
    value_index: NonNegativeInt = 0
    value_id: int | str | None = None

    def _changed(self, values: Array, part: Any) -> Array:
        values = values.copy()
        values[part] = (values[part] + self.offset) * self.gain
        return values

    def apply(self, source: Source) -> Source:
        """As in `Transformer`."""
        if isinstance(source, SignalSource):
            labels = {str(label): row for row, label in enumerate(source.channels)}
            rows = (
                slice(None)
                if self.value_id is None
                else named(labels, str(self.value_id), "channel", "value_id")
            )
            return replace(
                source, load=lambda span: self._changed(source.load(span), rows), units=UNKNOWN_UNIT
            )
        index = self.value_index if self.value_id is None else self.value_id
        if isinstance(index, str):
            raise ValueError(
                f"value_id={index!r} names a channel, but the values of events go by their position."
            )
        column_of(np.empty((0, source.n_values)), index)
        return source.changed(lambda times, values: (times, self._changed(values, np.s_[:, index])))


class FilterRange(Transformer):
    """Keeps the events with a value in ``[min, max)``."""

    kinds: ClassVar = {"numeric": "numeric"}

    min: float = -math.inf
    max: float = math.inf
    value_index: NonNegativeInt = 0

    def _kept(self, times: Array, values: Array) -> Block:
        inside = (self.min <= (column := column_of(values, self.value_index))) & (column < self.max)
        return times[inside], values[inside]

    def apply(self, source: EventSource) -> Source:
        """As in `Transformer`."""
        return source.changed(self._kept)


class SmashCase(Transformer):
    """Puts texts in one letter case."""

    kinds: ClassVar = {"text": "text"}

    upper_case: bool = True

    def apply(self, source: EventSource) -> Source:
        """As in `Transformer`."""
        change: Any = np.frompyfunc(str.upper if self.upper_case else str.lower, 1, 1)
        return source.changed(lambda times, values: (times, change(values)))


class SparseSignal(Transformer):
    """Makes events a signal from the first to the last: interpolated, or ``fill_with`` between them."""

    kinds: ClassVar = {"numeric": "signal"}

    sample_frequency: PositiveFloat = 1000.0
    channel_ids: list[int | str] | None = None
    fill_with: float | None = None

    def _sample_of(self, source: EventSource, times: Any) -> Any:
        return np.floor((times - source.start) * self.sample_frequency + 1e-6).astype(np.int64)

    def _samples(self, source: EventSource, span: slice) -> Array:
        grid = source.start + np.arange(span.start, span.stop) / self.sample_frequency
        times, values = source.between(
            grid[0] - 1 / self.sample_frequency, grid[-1] + 1 / self.sample_frequency, True
        )
        if self.fill_with is None:
            return np.array([np.interp(grid, times, column) for column in values.T])
        out, places = (
            np.full((len(grid), source.n_values), self.fill_with),
            self._sample_of(source, times) - span.start,
        )
        inside = (places >= 0) & (places < len(grid))
        out[places[inside]] = values[inside]
        return out.T

    def apply(self, source: EventSource) -> Source:
        """As in `Transformer`."""
        channels = self.channel_ids or [*range(source.n_values)]
        if not 0 < len(set(channels)) == len(channels) == source.n_values:
            raise ValueError(
                f"SparseSignal needs a distinct channel_id for each of the {source.n_values} values."
            )
        size, start = (
            (int(self._sample_of(source, source.end)) + 1, source.start) if source.end > -np.inf else (0, 0.0)
        )
        return SignalSource(partial(self._samples, source), size, self.sample_frequency, start, channels)


class OwnTransformer:
    """A lab's transformer. It may keep state, so it sees each piece once and in order, and the results are spooled."""

    def __init__(self, plugin: Any) -> None:
        self.plugin, self.name = plugin, type(plugin).__name__

    def _pieces(self, source: Source) -> Iterator[Events | Samples]:
        if isinstance(source, EventSource):
            yield from (Events(*block) for block in source.blocks() if len(block[0]))
            return
        step = max(1, 2**20 // len(source.channels))
        for at in range(0, source.size, step):
            values = source.load(slice(at, min(at + step, source.size))).T
            yield Samples(values, source.rate, source.start + at / source.rate, source.channels)

    def apply(self, source: Source) -> Source:
        """As in `Transformer`."""
        spool, sizes, first = Spool(), [0], None
        for piece in self._pieces(source):
            made = from_plugin(self.plugin.transform(for_plugin(piece)), self.name)
            first = made if first is None or len(first) == 0 else first
            if len(made) == 0:
                continue
            if (kind_of(made), made.data.shape[1]) != (kind_of(first), first.data.shape[1]):
                raise ValueError(
                    f"{self.name} must give the same kind of data, with as many values, for each piece."
                )
            if isinstance(made, Samples) and isinstance(first, Samples):
                slip = (made.first_time - first.first_time) * first.rate - sizes[-1]
                if made.rate != first.rate or abs(slip) > 1:
                    raise ValueError(
                        f"{self.name} must give pieces of a signal that follow one another without a gap."
                    )
            spool.append(made.table())
            sizes.append(sizes[-1] + len(made))
        if first is None:
            return source
        if isinstance(first, Events):
            return EventSource.spooled(
                spool, [*range(len(spool))], first.data.shape[1], kind_of(first) == "text"
            )
        return SignalSource(
            partial(_from_pieces, spool, sizes), sizes[-1], first.rate, first.first_time, first.channels
        )


def _from_pieces(spool: Spool, edges: list[int], span: slice) -> Array:
    low, high = bisect.bisect_right(edges, span.start) - 1, bisect.bisect_left(edges, span.stop)
    values = np.concatenate([spool[number][1] for number in range(low, high)])
    return values[span.start - edges[low] : span.stop - edges[low]].T


def kind_of(held: Source | Events | Samples) -> str:
    """Return ``"signal"``, ``"text"`` or ``"numeric"``."""
    if isinstance(held, SignalSource | Samples):
        return "signal"
    is_text = held.is_text if isinstance(held, EventSource) else held.data.dtype == object
    return "text" if is_text else "numeric"


TRANSFORMERS = by_name(OffsetThenGain, FilterRange, SmashCase, SparseSignal)
