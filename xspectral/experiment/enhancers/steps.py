"""Running the enhancers and the collecters over the trials, and counting where they fail."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ...core.text import listing
from ...core.warning import warn
from .. import plugins
from ..config.expressions import FAILURES, cause_of, parse
from ..config.own_code import OwnCode, OwnEnhancer
from ..config.schema import Conditional, by_name, named
from ..files.records import TrialSpool
from ..trial import Buffer, Trial
from . import standard
from .saccades import SaccadesEnhancer
from .standard import Change, Collecter, Enhancer

Functions = Sequence[Callable[..., Any]] | Mapping[str, Callable[..., Any]] | Callable[..., Any] | None
_ENHANCERS: dict[str, type[Enhancer]] = by_name(
    standard.TrialDurationEnhancer,
    standard.EventTimesEnhancer,
    standard.PairedCodesEnhancer,
    standard.ExpressionEnhancer,
    standard.TextKeyValueEnhancer,
    standard.RenameRescaleEnhancer,
    standard.SignalSmoother,
    SaccadesEnhancer,
)
_COLLECTERS: dict[str, type[Enhancer]] = by_name(
    standard.SessionPercentageCollecter, standard.SignalNormalizer
)


@dataclass(frozen=True)
class Step:
    """A standard enhancer or collecter, or a lab's own function, for the trials in which ``when`` holds."""

    label: str
    action: Enhancer | Callable[[Trial], Any]
    when: str | None = None
    collects: bool = False


def _instead(name: str) -> str:
    return (
        "Or write it as a function of a trial, and run "
        f"xs.experiment.convert(..., enhancers={{{name!r}: function}})."
    )


def steps_of(
    listed: Mapping[str, list[Conditional]],
    functions: Functions,
    kinds: Mapping[str, str],
    place: str,
    code: OwnCode,
) -> list[Step]:
    """Return the enhancers of a file, the functions that stand in for none of them, and then its collecters."""
    given = functions if isinstance(functions, Mapping) else {}
    extra = [] if functions is None or given else [functions] if callable(functions) else list(functions)
    if not all(map(callable, [*given.values(), *extra])):
        raise TypeError(
            "enhancers= takes functions of a trial: a list, or a mapping from the classes that they replace."
        )
    steps: dict[str, list[Step]] = {"enhancers": [], "collecters": []}
    unused, can_check = dict(given), True
    for key, table in (("enhancers", _ENHANCERS), ("collecters", _COLLECTERS)):
        for number, item in enumerate(listed[key], 1):
            short, here = item.kind.rpartition(".")[2], f"{place}.{key}.{number}"
            if key == "enhancers" and (own := {item.kind, short} & set(given)):
                unused.pop(name := own.pop(), None)
                action: Any = partial(given[name], **item.args)
            elif item.is_own:
                base = plugins.TrialEnhancer if key == "enhancers" else plugins.TrialCollecter
                instead = _instead(item.kind) if key == "enhancers" else ""
                action = OwnEnhancer(code.made(item, base, here, instead), code)
            else:
                action = item.built(table, here, _instead(item.kind) if key == "enhancers" else "")
                for name, kind in action.needs().items() if can_check else ():
                    named({own: own for own in kinds if kinds[own] == kind}, name, f"{kind} buffer", here)
            can_check &= not getattr(action, "makes_buffers", True)
            detail = getattr(action, "value_name", None)
            steps[key].append(
                Step(
                    f"{key[:-1]} {number} ({short}{f' of {detail!r}' if detail else ''})",
                    action,
                    item.when,
                    key == "collecters",
                )
            )
        can_check &= not (extra or unused)
    own_steps = [Step(getattr(item, "__name__", "the function"), item) for item in (*unused.values(), *extra)]
    return steps["enhancers"] + own_steps + steps["collecters"]


def _plain(value: Any) -> Any:
    """Return a value as a trial file gives it back."""
    return (
        value
        if isinstance(value, Buffer)
        else json.loads(json.dumps(value, default=lambda item: getattr(item, "values", item).tolist()))
    )


def _call(step: Step, function: Callable[[Trial], Any], trial: Trial) -> None:
    try:
        added = function(trial)
    except Exception as error:
        error.add_note(f"in {step.label}, on trial {trial.number}")
        raise
    if not isinstance(added, Mapping | None):
        raise TypeError(f"{step.label} must return a mapping of names to values, or None; got {added!r:.60}.")
    for name, value in (added or {}).items():
        trial.add(str(name), value)
    for name, buffer in (entry for group in trial.buffers.values() for entry in group.items()):
        if getattr(buffer.data, "ndim", 0) != 2:
            raise TypeError(f"{step.label} must leave the data of {name!r} an array of (time, column).")
    for name, value in trial.enhancements.items():
        try:
            trial.enhancements[name] = _plain(value)
        except (TypeError, ValueError, AttributeError):
            raise TypeError(
                f"{step.label} gave {name!r} a {type(value).__name__}. Give numbers, texts, lists or mappings."
            ) from None


@dataclass
class _Failures:
    """The first few trials on which something failed, how many there were, and the first cause."""

    cause: str
    trials: list[int] = field(default_factory=list)
    count: int = 0


class Enhancing:
    """The steps of an experiment with their files read, so that any fault there is found before the first trial."""

    def __init__(self, steps: list[Step], folders: Sequence[Path]) -> None:
        self._failures: dict[str, _Failures] = {}
        self._whens = [parse(step.when or "True") for step in steps]
        self._steps, self._n_trials = steps, 0
        self._changes: list[Change] = [
            step.action.prepared(folders)
            if isinstance(step.action, Enhancer)
            else partial(_call, step, step.action)
            for step in steps
        ]
        self._collecters = [at for at, step in enumerate(steps) if step.collects]

    def _tried(self, label: str, function: Callable[[Trial], Any], trial: Trial) -> Any:
        try:
            return function(trial)
        except FAILURES as error:
            failures = self._failures.setdefault(label, _Failures(cause_of(error)))
            failures.count += 1
            failures.trials += [trial.number] * (failures.count < 12)
            return None

    def _applies(self, at: int, trial: Trial) -> bool:
        return bool(self._tried(f"the 'when' of {self._steps[at].label}", self._whens[at], trial))

    def _enhanced(self, trial: Trial) -> Trial:
        self._n_trials += 1
        for at, (step, change) in enumerate(zip(self._steps, self._changes, strict=True)):
            if at not in self._collecters and self._applies(at, trial):
                if isinstance(step.action, Enhancer):
                    self._tried(step.label, change, trial)
                else:  # A fault in a lab's own code should stop it.
                    change(trial)
        return trial

    def _collected(self, step: Step, collecter: Collecter | OwnEnhancer, trial: Trial) -> float | None:
        if isinstance(collecter, Collecter):
            return self._tried(step.label, collecter.measure, trial)
        _call(step, collecter.collect, trial)
        return 0.0

    def __call__(self, trials: Iterable[Trial], folder: Path | None) -> Iterator[Trial]:
        """Yield the finished trials. For collecters they all wait in a temporary file in ``folder`` first."""
        if not self._collecters:
            yield from map(self._enhanced, trials)
            return
        spool, largest = TrialSpool(folder), dict.fromkeys(self._collecters, 0.0)
        chosen: dict[int, bytearray] = {at: bytearray() for at in self._collecters}
        steps: dict[int, Any] = {at: self._steps[at].action for at in self._collecters}
        for trial in map(self._enhanced, trials):
            spool.append(trial)
            for at, collecter in steps.items():
                value = (
                    self._collected(self._steps[at], collecter, trial) if self._applies(at, trial) else None
                )
                chosen[at].append(value is not None)
                largest[at] = max(largest[at], value or 0)
        for number, trial in enumerate(spool):
            for at, collecter in steps.items():
                if chosen[at][number] and isinstance(collecter, OwnEnhancer):
                    self._changes[at](trial)
                elif chosen[at][number]:
                    collecter.revise(trial, largest[at])
            yield trial

    def report(self) -> list[str]:
        """Return a line for everything that failed."""
        return [
            f"{label} failed on {found.count} of {self._n_trials} trials ({listing(found.trials)}): {found.cause}"
            for label, found in self._failures.items()
        ]

    def warn(self) -> None:
        """Warn of the failures. A condition may well ask for what only some trials have."""
        for (label, found), line in zip(self._failures.items(), self.report(), strict=True):
            if not label.startswith("the 'when'") or found.count == self._n_trials:
                warn(
                    f"{line[0].upper()}{line[1:]}. Check it, or limit it to the trials that it suits with 'when'."
                )
