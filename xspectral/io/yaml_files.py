"""YAML files as plain data, within limits that a hostile or runaway file cannot pass."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from .formats import existing_file
from .lazy import UnreadableFileError
from .text import decoding

MAX_BYTES, MAX_DEPTH, MAX_ALIASES, MAX_VALUES = 2**18, 32, 200, 50_000
_PREFIX = "tag:yaml.org,2002:"
_PLAIN_TAGS = {None, "!", *(_PREFIX + name for name in ("str", "int", "float", "bool", "null", "seq", "map"))}


class _Loader(yaml.SafeLoader):
    """Reads scalars as YAML 1.2 does, where ``1e-3`` is a number and ``010``, ``1:30`` and ``no`` hold no surprise."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} is there twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(?:0|[1-9][0-9]{0,30})",
    "float": r"[-+]?(?:(?:\.[0-9]+|[0-9]+\.[0-9]*)(?:[eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.inf)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(_PREFIX + _tag, re.compile(rf"(?:{_pattern})\Z"), None)


def _check_limits(text: str) -> None:
    """Count the values as they stream past, with each alias at the size of what it stands for."""
    sizes: dict[str, int] = {}
    opened: list[tuple[str | None, int]] = []
    n_values = n_aliases = 0
    for event in yaml.parse(text, Loader=_Loader):
        problem = None
        if isinstance(event, yaml.AliasEvent):
            n_values, n_aliases = n_values + sizes.get(event.anchor, 0), n_aliases + 1
            problem = "an alias holds itself" if any(anchor == event.anchor for anchor, _ in opened) else None
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor or ""] = n_values - before
        elif isinstance(event, yaml.NodeEvent):
            if isinstance(event, yaml.CollectionStartEvent):
                opened.append((event.anchor, n_values))
            n_values, sizes[event.anchor or ""] = n_values + 1, 1
            problem = None if event.tag in _PLAIN_TAGS else f"the tag {event.tag!r} is not plain data"
        limits = (
            ("levels of nesting", len(opened), MAX_DEPTH),
            ("aliases", n_aliases, MAX_ALIASES),
            ("values, with aliases expanded", n_values, MAX_VALUES),
        )
        for what, count, limit in limits:
            problem = f"it passes the limit of {limit:,} {what}" if count > limit else problem
        if problem:
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)


def parse_yaml(text: str, origin: object) -> Any:
    """Return the data in some YAML text; ``origin`` names it in errors."""
    try:
        _check_limits(text)
        documents = [document for document in yaml.load_all(text, Loader=_Loader) if document is not None]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line
        content = "".join(text.split("\n")[line : line + 1])
        hint = " Indent with spaces, not tabs." if "\t" in content else ""
        if re.match(r"\{\w+\}|\*", content.rpartition(": ")[2]):
            hint = " Put a pattern that starts with a brace or a star in quotes."
        if "escape" in str(error.problem):
            hint = " Put Windows paths in single quotes, or use forward slashes."
        raise UnreadableFileError(
            f"{origin}, line {line + 1}: {error.problem}: {content.strip()[:60]!r}.{hint}"
        ) from None
    except (yaml.YAMLError, ValueError, KeyError) as error:
        raise UnreadableFileError(f"{origin} is not valid YAML: {' '.join(str(error).split())}") from None
    if len(documents) > 1:
        raise UnreadableFileError(
            f"{origin} holds {len(documents)} YAML documents. Remove the '---' between them."
        )
    return documents[0] if documents else None


def read_yaml(path: Path, repair: Callable[[str], str] = str) -> tuple[dict[str, Any], str]:
    """Return the mapping in a YAML file, and its text. ``repair`` may mend a slip in that before it is parsed."""
    with open(existing_file(path), "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise UnreadableFileError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes for a YAML file.")
    encoding, skip = decoding.detect_encoding(path, data, None)
    utf8, guessed = decoding.to_utf8(path, data[skip:], encoding)
    if guessed:
        decoding.warn_of_guess(path, "save it as UTF-8")
    text = decoding.plain_line_ends(utf8).decode()
    # Text pasted from a page is indented with no-break spaces, and editors leave tabs at the ends of lines.
    tidy = re.sub(r"(?m)^[ \xa0]+|(?<=[:-])\xa0", lambda found: " " * len(found[0]), text)
    content = parse_yaml(repair("\n".join(line.rstrip(" \t\xa0") for line in tidy.split("\n"))), path)
    if not isinstance(content, dict):
        raise UnreadableFileError(f"{path} must hold 'key: value' lines, but holds {str(content)[:60]!r}.")
    return content, text
