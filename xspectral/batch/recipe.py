"""A recipe file, checked before any work starts. Nothing in it is evaluated."""

import inspect
import re
import typing
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pydantic
from pydantic import Field

from ..core.checks import one_of, suggestion
from ..core.deferred import scipy
from ..io import read
from ..io.validation import Section, validated
from ..io.yaml_files import read_yaml
from .operations import OPERATIONS, READERS

INPUT = "input"
_PLAIN_TYPES = {bool: "true or false", int: "a whole number", float: "a number", str: "a text"}
_RESULT_ARGUMENTS = (
    "filters",
    "events",
    "null",
    "clock",
    "reference",
    "data",
    "start",
    "end",
    "wrt",
    "weights",
    "spans",
)
_BESIDE = ("from", "as", "save")
#: An operation without arguments needs a colon before another key of its step, which is easy to forget.
_BARE = re.compile(r"(?m)^( *- +[\w.]+)( *(?:#.*)?\n +(?:from|as|save):)")
_PRIORS = ("uniform", "loguniform", "norm", "lognorm", "truncnorm", "gamma", "beta")


class _StudySection(Section):
    table: str | None = None
    steps: list[Any] = Field(default_factory=list)
    output: str
    figure: str | None = None


class _RecipeFile(Section):
    inputs: str | list[str]
    read: dict[str, Any] = Field(default_factory=dict)
    chunks: (
        dict[str, pydantic.PositiveInt | typing.Literal[-1, "auto"]]
        | pydantic.PositiveInt
        | typing.Literal["auto"]
    ) = "auto"
    steps: list[Any] = Field(min_length=1)
    output: str
    figure: str | None = None
    study: _StudySection | None = None


@dataclass(frozen=True)
class Use:
    """An argument that is the result named by an earlier step's ``as``."""

    name: str


@dataclass(frozen=True)
class Step:
    """One operation. ``source`` names its input, if that is not the step before; ``name`` keeps its result."""

    operation: str
    arguments: dict[str, Any]
    source: str | None
    name: str | None
    #: The pattern of a file to save its result to.
    save: str | None = None


@dataclass(frozen=True)
class Chain:
    """Steps, and where their result goes."""

    steps: list[Step]
    output: str
    figure: str | None
    #: The part of the file that decides the numbers.
    essence: Any


@dataclass(frozen=True)
class Recipe:
    """What to do with each input. Paths count from the folder of the recipe's file."""

    path: Path
    text: str
    inputs: list[str]
    read: dict[str, Any]
    chunks: Any
    each: Chain
    #: What to do once with all outputs, and the table of their subjects.
    study: Chain | None
    table: str | None


def _check_type(name: str, value: Any, annotation: Any) -> None:
    """Refuse a value of the wrong type, where an argument takes plain ones or a list of flags."""
    kinds = typing.get_args(annotation) or (annotation,)
    items = value if Sequence[bool] in kinds and isinstance(value, list) else [value]
    kinds = tuple(kind for kind in kinds if kind != Sequence[bool])
    if typing.get_origin(annotation) is tuple or not set(kinds) <= {*_PLAIN_TYPES, type(None)}:
        return
    if any(type(item) not in (*kinds, *[int] * (float in kinds)) for item in items):
        raise ValueError(f"{name} must be {_PLAIN_TYPES[kinds[0]]}, not {value!r}.")


def _check_arguments(function: Callable[..., Any], arguments: dict[str, Any], supplied: set[str]) -> None:
    parameters = {
        name: item for name, item in inspect.signature(function).parameters.items() if name not in supplied
    }
    if any(item.kind is item.VAR_KEYWORD for item in parameters.values()):
        for value in arguments.values():
            for key in value if isinstance(value, dict) else ():
                if key not in ("start", "stop", "step"):
                    raise ValueError(
                        f"a range has no key {key!r}. {suggestion(key, ['start', 'stop', 'step'])}"
                    )
        return
    for name, value in arguments.items():
        if name not in parameters:
            raise ValueError(f"it has no argument {name!r}. {suggestion(name, parameters)}")
        _check_type(name, value, parameters[name].annotation)
        if isinstance(value, str) and name in _RESULT_ARGUMENTS:
            raise ValueError(f"{name} takes an earlier result, which is written {{use: {value}}}.")
        # The docstring lists the choices of an argument, as in 'kind : {"total", "real"}'.
        listed = re.search(rf"(?m)^\s*{name} : \{{(.*)\}}", function.__doc__ or "")
        for choice in value if isinstance(value, list) else [value]:
            if listed and isinstance(choice, str):
                one_of(name, choice, dict.fromkeys(re.findall(r'"(\w+)"', listed[1])))
    for name, item in parameters.items():
        if item.default is item.empty and name not in arguments:
            raise ValueError(f"it needs the argument {name!r}.")


def _prior(spec: Any) -> Any:
    """Return a frozen distribution from ``{name: [parameters]}``, in SciPy's order."""
    ((name, numbers),) = spec.items() if isinstance(spec, dict) and len(spec) == 1 else ((spec, None),)
    if not isinstance(numbers, list) or name not in _PRIORS:
        raise ValueError(f"a prior is written as {{loguniform: [0.001, 1]}}. {suggestion(name, _PRIORS)}")
    try:
        return getattr(scipy.stats, name)(*map(float, numbers))
    except TypeError:
        raise ValueError(f"{numbers} are not the parameters of SciPy's {name}.") from None


def _with_uses(value: Any, names: list[str]) -> Any:
    """Return an argument with each ``{use: name}`` in it as a `Use`."""
    if not isinstance(value, dict):
        return value
    if list(value) != ["use"]:
        return {key: _with_uses(item, names) for key, item in value.items()}
    if (used := str(value["use"])) not in names:
        raise ValueError(f"no earlier step is named {used!r}. {suggestion(used, names)}")
    return Use(used)


def with_results(value: Any, results: dict[str, Any]) -> Any:
    """Return arguments with the earlier results that they use."""
    if isinstance(value, dict):
        return {key: with_results(item, results) for key, item in value.items()}
    return results[value.name] if isinstance(value, Use) else value


def _step(entry: Any, names: list[str]) -> Step:
    entry = {entry: None} if isinstance(entry, str) else entry
    keys = [key for key in entry if key not in _BESIDE] if isinstance(entry, dict) else []
    if len(keys) != 1:
        raise ValueError(
            f"a step is one operation, its arguments indented below it, and perhaps 'from', 'as' and 'save'; "
            f"got {entry!r}."
        )
    operation, given = keys[0], {} if entry[keys[0]] is None else entry[keys[0]]
    if operation not in OPERATIONS:
        same_name = [name for name in OPERATIONS if name.endswith(f".{operation}")]
        raise ValueError(
            f"{operation!r} is not known. {suggestion(same_name[0] if same_name else operation, OPERATIONS)}"
        )
    if not isinstance(given, dict):
        raise ValueError(f"{operation} takes its arguments by name, as in {{name: value}}; got {given!r}.")
    # YAML reads the key null as None.
    arguments = {
        "null" if key is None else str(key): _with_uses(value, names) for key, value in given.items()
    }
    source, name, save = (None if entry.get(key) is None else str(entry[key]) for key in _BESIDE)
    if save is not None and not save.lower().endswith(".nc"):
        raise ValueError("save must end in .nc, as in results/{stem}_power.nc.")
    if source is not None:
        _with_uses({"use": source}, names)
    if name in names:
        raise ValueError(f"the name {name!r} is taken. Give another after 'as'.")
    try:
        _check_arguments(
            OPERATIONS[operation], ({"path": ""} if operation in READERS else {}) | arguments, {"da"}
        )
        if operation in READERS and not isinstance(arguments.get("path", ""), str):
            raise ValueError("path must be a text. Put a pattern that starts with a brace in quotes.")
        if operation == "timescale.fit" and isinstance(given.get("prior"), dict):
            arguments["prior"] = {key: _prior(spec) for key, spec in given["prior"].items()}
    except ValueError as error:
        raise ValueError(f"{operation}: {error}") from None
    return Step(operation, arguments, source, name, save)


def _chain(
    section: _RecipeFile | _StudySection, essence: Any, place: str, suffixes: tuple[str, ...]
) -> Chain:
    steps: list[Step] = []
    for number, entry in enumerate(section.steps, start=1):
        try:
            steps.append(_step(entry, [INPUT, *(step.name for step in steps if step.name)]))
        except ValueError as error:
            raise ValueError(f"{place}: step {number}: {error}") from None
    if not section.output.lower().endswith(suffixes):
        raise ValueError(f"{place}: output must end in {' or '.join(suffixes)}, as in results/{{stem}}.nc.")
    if section.figure and not section.figure.lower().endswith((".png", ".svg", ".pdf")):
        raise ValueError(f"{place}: figure must end in .png, .svg or .pdf.")
    return Chain(steps, section.output, section.figure, essence)


def load_recipe(path: Path) -> Recipe:
    """Return the recipe in a file, or say what is wrong with it."""
    content, text = read_yaml(path, partial(_BARE.sub, r"\1:\2"))
    file = validated(_RecipeFile, content, str(path))
    try:
        _check_arguments(read, file.read, {"path", "chunks"})
    except ValueError as error:
        raise ValueError(f"{path}: read: {error}") from None
    each = _chain(file, [file.read, file.steps], str(path), (".nc",))
    study = _chain(file.study, file.study.steps, f"{path}: study", (".nc", ".csv")) if file.study else None
    if not (inputs := [file.inputs] if isinstance(file.inputs, str) else file.inputs):
        raise ValueError(f"{path}: inputs is empty. Give at least one pattern, such as data/*.edf.")
    return Recipe(
        path, text, inputs, file.read, file.chunks, each, study, file.study.table if file.study else None
    )
