"""The standard enhancers and collecters, which add values to a trial or change its buffers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from ...core.deferred import scipy
from ...core.metadata import UNKNOWN_UNIT
from ...core.types import Array
from ...core.warning import warn
from ...io.formats import existing_file
from ...io.text.named import Row, named_rows
from ...io.validation import Section
from ..config.expressions import FAILURES, parse
from ..config.paths import find
from ..config.schema import Formula, TableArgs
from ..trial import Buffer, Events, Samples, Trial, column_of

Change = Callable[[Trial], object]


class Enhancer(Section):
    """The arguments of an enhancer or a collecter, and what it does with them."""

    #: Whether it may make or rename buffers, so that later ones cannot be checked before the trials.
    makes_buffers: ClassVar[bool] = False

    def needs(self) -> dict[str, str]:
        """Return the buffers that it reads, with their kinds."""
        return {}

    def prepared(self, folders: Sequence[Path]) -> Change:
        """Return what it does to a trial, once its files are read."""
        return self.enhance

    def enhance(self, trial: Trial) -> None:
        """Change a trial."""
        raise NotImplementedError


class TrialDurationEnhancer(Enhancer):
    """Adds ``duration``."""

    default_duration: float | None = None

    def enhance(self, trial: Trial) -> None:
        """As in `Enhancer`."""
        trial.add("duration", self.default_duration if np.isinf(trial.end) else trial.end - trial.start)


class ExpressionEnhancer(Enhancer):
    """Adds the value of an expression, or the default where it fails."""

    expression: Formula
    value_name: str
    value_category: str = "value"
    default_value: Any = None

    def prepared(self, folders: Sequence[Path]) -> Change:
        """As in `Enhancer`."""
        expression = parse(self.expression)

        def enhance(trial: Trial) -> None:
            try:
                value = expression(trial)
            except FAILURES:
                trial.add(self.value_name, self.default_value, self.value_category)
                raise
            trial.add(
                self.value_name, float(value) if isinstance(value, float) else value, self.value_category
            )

        return enhance


class _ByRules(TableArgs, Enhancer):
    rules_csv: str | list[str]

    def _rows(self, folders: Sequence[Path], *columns: str) -> Iterator[Row]:
        for name in [self.rules_csv] if isinstance(self.rules_csv, str) else self.rules_csv:
            for row in named_rows(existing_file(find(name, folders)), columns, self.options):
                yield row._replace(cells={str(key).lower(): cell for key, cell in row.cells.items()})


class EventTimesEnhancer(_ByRules):
    """Adds the list of the times of each code that a rule names."""

    numbers: ClassVar[tuple[str, ...]] = ("value",)

    buffer_name: str
    value_index: NonNegativeInt = 0
    rule_types: list[str] = Field(default_factory=lambda: ["time"])

    def needs(self) -> dict[str, str]:
        """As in `Enhancer`."""
        return {self.buffer_name: "numeric"}

    def prepared(self, folders: Sequence[Path]) -> Change:
        """As in `Enhancer`. A later rule for a code replaces an earlier one; codes of one name share it."""
        rules, types = {}, {name.lower(): name for name in self.rule_types}
        seen: dict[tuple[Path, float], str] = {}
        for row in self._rows(folders, "type", "name", *self.numbers):
            if (category := types.get(row.cells["type"].lower())) is not None:
                for column in ("name", *self.numbers):
                    if not row.cells[column] or (column != "name" and np.isnan(row.number(column))):
                        raise row.error(column, "is empty, and the rule needs it. Fill it in.")
                if seen.setdefault((row.path, row.number("value")), row.cells["name"]) != row.cells["name"]:
                    warn(
                        f"{row.path}, line {row.line}: a second rule for its value replaces the first. Remove one."
                    )
                rules[row.number("value")] = row.cells["name"], category, [*map(row.number, self.numbers)]
        if not rules:
            raise ValueError(f"No rule in {self.rules_csv} has one of the rule_types {self.rule_types}.")

        def enhance(trial: Trial) -> None:
            events = trial.numeric_events[self.buffer_name]
            codes = column_of(events.data, self.value_index)
            found: dict[str, Any] = {}
            for name, category, numbers in rules.values():
                if (value := self._value(events.timestamps, codes, *numbers)) is not None:
                    found[name] = sorted(found.get(name, []) + value) if isinstance(value, list) else value
                    trial.add(name, found[name], category)

        return enhance

    def _value(self, times: Array, codes: Array, *numbers: float) -> Any:
        return times[codes == numbers[0]].tolist()


class PairedCodesEnhancer(EventTimesEnhancer):
    """Adds the number that follows each marker code."""

    numbers: ClassVar = ("value", "min", "max", "base", "scale")

    rule_types: list[str] = Field(default_factory=lambda: ["id", "value"])

    def _value(self, times: Array, codes: Array, *numbers: float) -> Any:
        marker, low, high, base, scale = numbers
        inside = (low <= codes) & (codes < high)
        following = np.searchsorted(times[inside], times[codes == marker])
        following = following[following < inside.sum()]
        return float((codes[inside][following[-1]] - base) * scale) if len(following) else None


def _add_all(trial: Trial, entries: Sequence[tuple[str, Any, str]]) -> None:
    """Add names, values and categories. A buffer that takes another's place counts as a failure, so that it is told."""
    taken = [name for name, _, _ in entries if any(group.get(name) for group in trial.buffers.values())]
    for entry in entries:
        trial.add(*entry)
    if taken:
        raise ValueError(f"it gave the name {taken[0]!r}, and so replaced or hid the buffer that had it")


def _scaled(value: Any, scale: float) -> Any:
    if isinstance(value, Samples):
        return replace(value, data=value.data * scale, units=UNKNOWN_UNIT)
    if isinstance(value, Events) and value.data.dtype != object:
        return replace(value, data=value.data * np.where(np.arange(value.data.shape[1]), 1, scale))
    if isinstance(value, list):
        return [_scaled(item, scale) for item in value]
    return value * scale if isinstance(value, int | float) and not isinstance(value, bool) else value


class RenameRescaleEnhancer(_ByRules):
    """Renames buffers and enhancements, and may scale them and move them to another category."""

    makes_buffers = True

    def prepared(self, folders: Sequence[Path]) -> Change:
        """As in `Enhancer`."""
        rules = {
            row.cells["value"]: (
                row.cells["name"],
                row.number("scale") if "scale" in row.cells else np.nan,
                row.cells.get("type"),
            )
            for row in self._rows(folders, "value", "name")
        }

        def enhance(trial: Trial) -> None:
            groups, found = (*trial.buffers.values(), trial.enhancements), []
            # All go before any comes, so that two can swap.
            for old, (new, scale, category) in rules.items():
                former = [name for name, members in trial.categories.items() if old in members] + ["value"]
                for value in [group.pop(old) for group in groups if old in group]:
                    found.append(
                        (
                            new or old,
                            value if np.isnan(scale) else _scaled(value, scale),
                            category or former[0],
                        )
                    )
            left = {
                name: [item for item in members if item not in rules]
                for name, members in trial.categories.items()
            }
            trial.categories = {name: members for name, members in left.items() if members}
            _add_all(trial, found)

        return enhance


class TextKeyValueEnhancer(Enhancer):
    """Makes an event buffer of each name in texts such as ``name=a,value=1,type=int``."""

    makes_buffers = True

    buffer_name: str
    entry_delimiter: str = Field(",", min_length=1)
    key_value_delimiter: str = Field("=", min_length=1)
    name_key: str = "name"
    value_key: str = "value"
    type_key: str = "type"
    float_types: list[str] = Field(default_factory=lambda: ["float", "double"])
    int_types: list[str] = Field(default_factory=lambda: ["int", "long"])
    float_default: float = 0.0
    int_default: int = 0

    def needs(self) -> dict[str, str]:
        """As in `Enhancer`."""
        return {self.buffer_name: "text"}

    def enhance(self, trial: Trial) -> None:
        """As in `Enhancer`. A value that is not of its type gets the default, and the trial counts as failed."""
        found: dict[str, list[tuple[float, Any]]] = {}
        events, unread = trial.text_events[self.buffer_name], []
        for time, (text,) in zip(events.timestamps.tolist(), events.data, strict=True):
            parts = (entry.partition(self.key_value_delimiter) for entry in text.split(self.entry_delimiter))
            entries = {key.strip(): value.strip() for key, delimiter, value in parts if delimiter}
            value, kind = entries.get(self.value_key, time), entries.get(self.type_key)
            if self.value_key in entries and kind in (*self.int_types, *self.float_types):
                try:
                    value = float(int(value) if kind in self.int_types else value)
                except (ValueError, OverflowError):
                    value, unread = (
                        float(self.int_default if kind in self.int_types else self.float_default),
                        [text],
                    )
            if self.name_key in entries:
                found.setdefault(entries[self.name_key], []).append((time, value))
        made = []
        for name, pairs in found.items():
            times, values = zip(*pairs, strict=True)
            is_text = any(isinstance(value, str) for value in values)
            column = np.array([*map(str, values)], object) if is_text else np.array(values)
            made.append((name, Events(np.array(times), column[:, None]), "value"))
        _add_all(trial, made)
        if unread:
            raise ValueError(f"the value in {unread[0][:60]!r} is not of its type, and became the default")


class _OnChannel(Enhancer):
    buffer_name: str
    channel_id: int | str | None = None

    def needs(self) -> dict[str, str]:
        return {self.buffer_name: "signal"}

    def _channel(self, trial: Trial) -> Array:
        signal = trial.signals[self.buffer_name]
        return signal.data[:, signal.position(self.channel_id)]

    def _replace(self, trial: Trial, values: Array) -> None:
        signal = trial.signals[self.buffer_name]
        # Another buffer may be the same array.
        trial.add(self.buffer_name, replace(signal, data=signal.data.copy()))
        self._channel(trial)[:] = values


class SignalSmoother(_OnChannel):
    """Smooths one channel of each trial by itself. A trial that is shorter than the window stays as it is."""

    filter_type: Literal["gaussian", "boxcar", "golay"] = "gaussian"
    gaussian_std: PositiveFloat = Field(5.0, le=10**5)
    window_size: PositiveInt = Field(5, le=10**5)
    poly_order: NonNegativeInt = Field(1, le=20)

    @model_validator(mode="after")
    def _has_room(self) -> "SignalSmoother":
        if self.filter_type == "golay" and self.poly_order >= self.window_size:
            raise ValueError("poly_order must be less than window_size.")
        return self

    def enhance(self, trial: Trial) -> None:
        """As in `Enhancer`."""
        values, size = self._channel(trial), self.window_size
        if len(values) < (1 if self.filter_type == "gaussian" else size):
            return
        if self.filter_type == "gaussian":
            smooth = scipy.ndimage.gaussian_filter1d(values, self.gaussian_std)
        elif self.filter_type == "boxcar":
            smooth = np.convolve(values, np.full(size, 1 / size))[(size - 1) // 2 :][: len(values)]
        else:
            smooth = scipy.signal.savgol_filter(values, size, self.poly_order)
        self._replace(trial, smooth)


class Collecter(Enhancer):
    """Sees all trials, of which it keeps the largest `measure`, and then changes each."""

    def measure(self, trial: Trial) -> float:
        """Return a number of one trial."""
        raise NotImplementedError

    def revise(self, trial: Trial, largest: float) -> None:
        """Change a trial."""
        raise NotImplementedError


class SessionPercentageCollecter(Collecter):
    """Adds ``percent_complete``."""

    def measure(self, trial: Trial) -> float:
        """As in `Collecter`."""
        return trial.start

    def revise(self, trial: Trial, largest: float) -> None:
        """As in `Collecter`."""
        trial.add("percent_complete", 100 * trial.start / largest if largest else None)


class SignalNormalizer(_OnChannel, Collecter):
    """Divides one channel by its largest modulus in all trials."""

    def measure(self, trial: Trial) -> float:
        """As in `Collecter`."""
        return float(np.fmax.reduce(np.abs(self._channel(trial)), initial=0))

    def revise(self, trial: Trial, largest: float) -> None:
        """As in `Collecter`."""
        self._replace(trial, self._channel(trial) / (largest or 1))
        trial.signals[self.buffer_name].units = UNKNOWN_UNIT


def time_of(trial: Trial, name: str) -> float | None:
    """Return the first time of an event buffer, or that which an enhancement holds."""
    value = trial[name]
    return (
        value.start()
        if isinstance(value, Buffer)
        else next(iter(value), None)
        if isinstance(value, list)
        else value
    )
