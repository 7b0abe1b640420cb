"""The files that a pattern with fields matches, such as ``sub-{subject}/{task}.nc``."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..core import schema
from ..io import formats

_FIELD = re.compile(r"\{([^{}]*)\}")
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
_TOKENS = re.compile(r"(\{[^{}]*\}|\*\*/|\*|\?)")


def natural(label: str) -> tuple[list[str | int], str]:
    """Return a key that sorts ``"s2"`` before ``"s10"``."""
    parts = re.split(r"([0-9]+)", label)
    return [int(part) if number % 2 else part.casefold() for number, part in enumerate(parts)], label


def fields_of(pattern: str) -> list[str]:
    """Return the names of a pattern's fields, each once."""
    fields = list(dict.fromkeys(_FIELD.findall(pattern)))
    for field in fields:
        if not field.isidentifier():
            raise ValueError(
                f"The pattern {pattern!r} has the field {{{field}}}. Name it by a word, as in {{subject}}."
            )
    return fields


def matches(pattern: str, folder: Path | None = None) -> dict[Path, dict[str, str]]:
    """Return each file or recording folder that matches, with the text of each field."""
    fields_of(pattern)
    wild, exact, seen = "", "", set()
    for token in _TOKENS.split(Path(pattern).expanduser().as_posix()):
        if _FIELD.fullmatch(token):
            name = token[1:-1]
            exact += f"(?P={name})" if name in seen else f"(?P<{name}>[^/]+?)"
            wild += "" if wild.endswith("*") else "*"
            seen.add(name)
        else:
            exact += _WILDCARDS.get(token) or re.escape(token)
            wild += token if token in _WILDCARDS else glob.escape(token)
    found = {}
    for name in sorted(glob.glob(wild, root_dir=folder, recursive=True), key=natural):
        path = Path(os.path.abspath(Path(folder or "", name)))
        is_recording = not path.is_dir() or formats.is_recording(path)
        if is_recording and (match := re.fullmatch(exact, Path(name).as_posix(), re.S)):
            found[path] = match.groupdict()
    return found


class Files(NamedTuple):
    """The file of each combination of labels, and all labels of each field in natural order."""

    paths: dict[tuple[str, ...], Path]
    labels: dict[str, list[str]]

    @classmethod
    def of(cls, paths: dict[tuple[str, ...], Path], fields: list[str]) -> "Files":
        """Return the files whose keys hold a label for each of the fields."""
        labels = {field: sorted({key[at] for key in paths}, key=natural) for at, field in enumerate(fields)}
        return cls(paths, labels)


def refuse_reserved(fields: Iterable[str]) -> None:
    """Refuse a field that cannot become a dim."""
    if reserved := [
        field for field in fields if field in (*schema.DIMS, *schema.COORDS) and field != "epoch"
    ]:
        raise ValueError(
            f"The library has its own use for the name {reserved[0]!r}. Give that field another name."
        )


def files_of(pattern: str | os.PathLike[str]) -> Files:
    """Return the files of a study, or refuse a pattern that does not tell them apart."""
    if not isinstance(pattern, str | os.PathLike):
        raise TypeError(
            "pattern must be one text, such as 'sub-{subject}.nc'. For a list of arrays, use xs.combine."
        )
    text = os.fspath(pattern)
    if not (fields := fields_of(text)):
        raise ValueError(
            f"The pattern {text!r} has no field. Put a name in braces where the files differ, as in "
            "'sub-{subject}.nc'."
        )
    refuse_reserved(fields)
    paths: dict[tuple[str, ...], Path] = {}
    for path, values in matches(text).items():
        key = tuple(values[field] for field in fields)
        if paths.setdefault(key, path) != path:
            raise ValueError(f"{paths[key]} and {path} both have {values}. Add a field in which they differ.")
    if not paths:
        raise FileNotFoundError(f"No file matches {text!r}, counted from {Path.cwd()}. Check the pattern.")
    return Files.of(dict(sorted(paths.items(), key=lambda item: [*map(natural, item[0])])), fields)
