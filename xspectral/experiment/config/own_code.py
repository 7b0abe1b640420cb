"""A lab's own classes: importing them where that is allowed, and passing buffers to and from them."""

import importlib
import inspect
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .. import plugins
from ..trial import Events, Samples, Trial
from .paths import find
from .schema import Component

#: The modules that experiments have imported from their folders. Only these are ever replaced.
_origins: dict[str, object] = {}


def _own_origin(name: str, places: list[str]) -> object:
    """Return where in some folders a module's package lies, if anywhere."""
    found = PathFinder.find_spec(name.partition(".")[0], places)
    return found and (found.origin or list(found.submodule_search_locations or ()))


def _imported(module: str, folders: Sequence[Path]) -> ModuleType:
    """Import a module from some folders. Another experiment may have had other modules of the same names."""
    places = [*map(str, folders)]
    importlib.invalidate_caches()
    for name, origin in list(_origins.items()):
        if _own_origin(name, places) != origin:
            del _origins[name]
            sys.modules.pop(name, None)
    earlier, before = set(sys.modules), list(sys.path)
    sys.path[:0] = places
    try:
        return importlib.import_module(module)
    finally:
        sys.path[:] = before
        for name in set(sys.modules) - earlier:
            if origin := _own_origin(name, places):
                _origins[name] = origin


@dataclass(frozen=True)
class OwnCode:
    """Makes the objects of a lab's classes, with what Pyramid tells them of the experiment."""

    is_allowed: bool
    folders: Sequence[Path]
    experiment_info: dict[str, Any]
    subject_info: dict[str, Any]

    def made(self, item: Component, base: type, place: str, instead: str = "") -> Any:
        """Return an object of the class that ``item`` names."""
        if not self.is_allowed:
            raise ValueError(
                f"{place}: the class {item.kind!r} is a lab's own code, which is never imported without "
                f"--allow-code (allow_code=True). Pass that if you trust it. {instead}".strip()
            )
        module, _, name = item.kind.rpartition(".")
        folders = [find(item.package_path, self.folders)] if item.package_path else self.folders
        try:
            kind = getattr(_imported(module, [folder.absolute() for folder in folders]), name, None)
        except (ImportError, SyntaxError) as error:
            remedy = "Check package_path."
            if str(getattr(error, "name", "")).partition(".")[0] == "pyramid":
                remedy = "Change its imports from pyramid to xspectral.experiment.plugins."
            raise ValueError(f"{place}: {module} cannot be imported: {error}. {remedy}") from error
        if not (isinstance(kind, type) and issubclass(kind, base)):
            raise ValueError(
                f"{place}: {module} has no class {name!r} that is a {base.__name__} of xspectral.experiment.plugins."
            )
        signature, arguments = inspect.signature(kind), dict(item.args)
        if "file_finder" in signature.parameters:
            arguments["file_finder"] = SimpleNamespace(find=lambda path: str(find(path, self.folders)))
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise ValueError(f"{place}.args: {name} does not take them: {error}.") from None
        return kind(**arguments)


def for_plugin(buffer: Events | Samples) -> plugins.BufferData:
    """Return a copy of a buffer, as a lab's code knows it."""
    if isinstance(buffer, Samples):
        return plugins.SignalChunk(buffer.data.copy(), buffer.rate, buffer.first_time, list(buffer.channels))
    if buffer.data.dtype == object:
        return plugins.TextEventList(buffer.timestamps.copy(), buffer.data[:, 0].astype(str))
    return plugins.NumericEventList(np.c_[buffer.timestamps, buffer.data])


def from_plugin(data: Any, maker: str) -> Events | Samples:
    """Undo `for_plugin`."""
    if not isinstance(data, plugins.BufferData):
        raise ValueError(
            f"{maker} gave a {type(data).__name__}, and must give a NumericEventList, TextEventList or SignalChunk."
        )
    times, values = data._table()
    if isinstance(data, plugins.SignalChunk):
        rate, first = float(data.sample_frequency or 1), float(data.first_sample_time or 0)
        return Samples(values.astype(float), rate, first, list(data.channel_ids))
    if len(times) != len(values) or not np.isfinite(times).all():
        raise ValueError(f"{maker} gave events of which some have no time, or no value.")
    order = np.argsort(times, kind="stable")
    return Events(
        times[order].astype(float), values[order].astype(object if values.dtype.kind == "U" else float)
    )


@dataclass(frozen=True)
class OwnEnhancer:
    """A lab's enhancer or collecter, as functions of a trial."""

    plugin: Any
    code: OwnCode

    def _shown(self, trial: Trial, method: Any) -> plugins.Trial:
        shown = plugins.Trial(trial.start, None if np.isinf(trial.end) else trial.end, trial.wrt)
        shown.enhancements, shown.enhancement_categories = trial.enhancements, trial.categories
        for group in trial.buffers.values():
            for name, buffer in group.items():
                shown.add_buffer_data(name, for_plugin(buffer))
        method(shown, trial.number, self.code.experiment_info, self.code.subject_info)
        return shown

    def collect(self, trial: Trial) -> None:
        """Show a trial to a collecter."""
        self._shown(trial, self.plugin.collect)

    def __call__(self, trial: Trial) -> None:
        """Let it change a trial."""
        shown, earlier = self._shown(trial, self.plugin.enhance), dict(trial.signals)
        trial.enhancements, trial.categories = shown.enhancements, shown.enhancement_categories
        for group in trial.buffers.values():
            group.clear()
        for name, data in (*shown.numeric_events.items(), *shown.text_events.items(), *shown.signals.items()):
            buffer = from_plugin(data, type(self.plugin).__name__)
            if isinstance(buffer, Samples) and (old := earlier.get(name)) is not None:
                units = old.units if np.array_equal(old.data, buffer.data, equal_nan=True) else buffer.units
                buffer = replace(buffer, units=units, clock_offset=old.clock_offset)
            trial.add(name, buffer)
