"""Where a table's header and data are, and what its columns hold."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from ...core import checks
from ...core.time_axis import seconds_per_unit
from ..lazy import UnreadableFileError
from . import cells, decoding, dialects

_HEAD_BYTES, _SAMPLE_LINES = 2**17, 60
_PLACEHOLDER = re.compile(r"[-.?*]{1,3}|#[A-Z/0]+[!?]")
_NAMES_TIME = re.compile(r"(?i)time|onset")
_DECIMAL = re.compile(r"[+-]?\d*[.,]\d+(?:[eE][+-]?\d+)?")
_UNIT = re.compile(
    r"[\[(].*[\])]|[fpnuµμmk]?(?:V|A|T|s|Hz|m|N|g)|sec|seconds|min|deg|°C?|%|a\.?u\.?|px|counts?|mmHg|bpm|-|"
)


@dataclass(frozen=True)
class Options:
    """What a user may say about a table; None is found from the file."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    date_format: str | None = None


@dataclass(frozen=True)
class Layout:
    """How to read the rows of a table."""

    path: Path
    encoding: str | None
    #: None is any white space.
    separator: str | None
    decimal: str
    #: Empty where the file gives no name.
    names: tuple[str, ...]
    #: "number", "text", "empty", or the format of stamps.
    kinds: tuple[str, ...]
    #: The usual number of cells in a line, with empty ones at its end.
    width: int
    #: The byte at which the data start, and the number of that line.
    offset: int
    line: int

    def label(self, column: int) -> str:
        """Return how a message names a column."""
        return f"column {self.names[column]!r}" if self.names[column] else f"column {column + 1}"

    def position(self, column: str | int, argument: str) -> int:
        """Return the position of a column given by name, in any letter case, or by position."""
        if (
            isinstance(column, int)
            and not isinstance(column, bool)
            and -len(self.names) <= column < len(self.names)
        ):
            return column % len(self.names)
        for names, wanted in (
            (self.names, column),
            ([name.lower() for name in self.names], str(column).lower()),
        ):
            if wanted in names:
                return list(names).index(str(wanted))
        known = [name or number for number, name in enumerate(self.names)]
        raise ValueError(
            f"{self.path} has no column {column!r} for {argument}. {checks.suggestion(column, known)}"
        )


def line_error(path: Path, line: int, cause: str) -> UnreadableFileError:
    """Return the error for one line of a file."""
    return UnreadableFileError(f"{path}, line {line}: {cause}")


def _head(path: Path, given: str | None) -> tuple[str | None, list[str], list[int]]:
    """Return the encoding, the first lines, and the byte at which each of them, and the next, starts."""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
        encoding, skip = decoding.detect_encoding(path, head, given)
        while (
            head.count(b"\n") + head.count(b"\r") < 24
            and len(head) < 2**23
            and (more := file.read(len(head)))
        ):
            head += more
        cut = (
            head[skip:] if not file.read(1) else head[skip:][: decoding.last_line_end(head[skip:], encoding)]
        )
    if len(head) >= 2**23 and not cut:
        raise line_error(path, 1, f"it is longer than the limit of {decoding.MAX_LINE_BYTES:,} bytes.")
    text, guessed = decoding.to_utf8(path, cut, encoding)
    if b"\0" in text:
        raise line_error(
            path, text.count(b"\n", 0, text.index(0)) + 1, "it holds zero bytes, so the file is not text."
        )
    if (overlong := decoding.overlong_line(decoding.plain_line_ends(text))) is not None:
        raise line_error(
            path, overlong + 1, f"it is longer than the limit of {decoding.MAX_LINE_BYTES:,} bytes."
        )
    if guessed:
        decoding.warn_of_guess(path, "give encoding=")
    whole = re.findall(r"[^\r\n]*(?:\r?\r\n|\r|\n)|[^\r\n]+", text.decode())
    offsets = [skip]
    for line in whole:
        offsets.append(
            offsets[-1]
            + len(line.encode("cp1252" if guessed else (encoding or "utf-8").removesuffix("-sig")))
        )
    return encoding, [line.rstrip("\r\n\x1a") for line in whole], offsets


def _kind(column: list[str]) -> str:
    present = [cell for cell in column if not cells.is_missing(cell)]
    if not present:
        return "number" if any(column) else "empty"
    if 2 * sum(map(cells.is_stamp, present)) > len(present):
        return "stamp"
    return "number" if 2 * sum(map(cells.is_value, present)) >= len(present) else "text"


def _is_data(row: list[str], kinds: list[str]) -> bool:
    fits = len(row) >= len(kinds) >= len(cells.trimmed(row)) > 0
    typed = [cell for cell, kind in zip(row, kinds, strict=False) if kind != "text"]
    return fits and any(typed) and all(cells.is_value(cell) or cells.is_missing(cell) for cell in typed)


def _names_in(line: str, separator: str | None, size: int) -> list[str] | None:
    """Return the cells of a line if it can be the header of ``size`` columns."""
    commented = cells.is_comment(line)
    line = re.sub(r"^\s*(?:#+|%+|//)", "", line) if commented else line
    if separator is None:
        line = line if len(line.split()) == size else re.sub(r"\s+(?=[\[(])", "", line)
    row = cells.split(line, separator)
    if size == 1 and commented and " " in row[0]:
        return None
    filled = sum(map(bool, row))
    fits = len(row) >= size >= len(cells.trimmed(row)) and (2 * filled > size or (size == 2 and row[1]))
    return row[:size] if fits else None


def _is_broken_row(row: list[str], size: int, fits: bool, earlier: list[str] | None) -> bool:
    """Return whether the line above the data is a faulty row, which must not pass for a header or a title."""
    if fits and any(map(_PLACEHOLDER.fullmatch, row)) and (earlier or all(map(_PLACEHOLDER.fullmatch, row))):
        return True
    if size == 1:
        return re.fullmatch(r"[+-]?\d+[.,]\d\S*", row[0]) is not None
    if earlier and fits and not any(map(_NAMES_TIME.search, row)):
        has_numbers = row[0] and any(cells.is_value(cell) or re.search(r"\d[.,]\d", cell) for cell in row)
        if has_numbers or any(map(_NAMES_TIME.search, earlier)):
            return True
    return cells.is_number(row[0]) or (fits and cells.is_value(row[0]))


def _is_units(row: list[str], names: list[str]) -> bool:
    """Return whether a row gives the units of the names above it."""
    of_time = any(
        "time" in name.lower() and cell and seconds_per_unit(cell)
        for name, cell in zip(names, row, strict=False)
    )
    known = (
        all(map(_UNIT.fullmatch, row))
        and any(cell.strip("-") for cell in row)
        and not all(map(_UNIT.fullmatch, names))
    )
    return len(row) <= len(names) and (of_time or known)


def _find_header(
    path: Path, above: list[tuple[int, str]], separator: str | None, size: int, numbered: bool, forced: bool
) -> tuple[list[str], int]:
    """Return the names, and the index of the last line that is no data, among the lines above the data."""
    plain = [(index, line) for index, line in above if not cells.is_comment(line)]
    last = above[-1][0] if above else -1
    names = _names_in(plain[-1][1], separator, size) if plain else None
    if names is None and above and cells.is_comment(above[-1][1]):
        commented = _names_in(above[-1][1], separator, size)
        if commented and not cells.is_value(commented[0]):
            return commented, last
    if not plain:
        return [""] * size, last

    index, line = plain[-1]
    row = cells.trimmed(cells.split(line, separator)) or [""]
    earlier = _names_in(plain[-2][1], separator, size) if len(plain) > 1 else None
    earlier = None if earlier is None or any(map(cells.is_value, earlier)) else earlier
    if earlier and _is_units(row, earlier):
        units = [cell.strip("[]()-") for cell in row] + [""] * size
        return [
            f"{name} ({unit})" if unit else name for name, unit in zip(earlier, units, strict=False)
        ], index
    if _is_broken_row(row, size, names is not None, earlier):
        return _find_header(
            path, [item for item in above if item[0] < index], separator, size, numbered, forced
        )
    if names is None and numbered and len(row) == size - 1:  # R gives its row numbers no name.
        return ["", *row], index
    if names is None and earlier:
        return earlier, plain[-2][0]
    if names is None:
        if len(row) > 1 and separator:
            cause = f"has {len(row)} cells above {size} columns, and was taken as a title"
            warnings.warn(f"{path}, line {index + 1} {cause}, so the columns have no names.", stacklevel=2)
        return [""] * size, last
    if size > 1 and not forced and any(map(_DECIMAL.fullmatch, row)) and not re.match(r"(?i)time|$", row[0]):
        raise line_error(
            path, index + 1, "it mixes numbers and text. Mend it, or give header=True if it is the header."
        )
    return names, index


def _is_numbering(row: list[str], later: list[str], decimal: str) -> bool:
    """Return whether a row counts the columns, above rows that have decimals."""
    counts = ([*map(str, range(start, start + len(row)))] for start in ((0, 1) if len(row) > 2 else (0,)))
    return row in counts and all(decimal in cell for cell in later[: len(row)])


def _header_of(
    path: Path,
    above: list[tuple[int, str]],
    first: tuple[int, list[str]],
    reading: dialects.Reading,
    decimal: str,
    header: bool | None,
) -> tuple[list[str], int]:
    """Return the names, and the index of the last line that is no data. ``first`` is the first row of values."""
    (index, row), separator, later = first, reading.separator, reading.rows[-1]
    numbered = (
        row[0] == "1"
        and len(reading.rows) > 1
        and [r[0] for r in reading.rows[-2:]]
        == [str(int(later[0]) - 1) if later[0].isdigit() else "", later[0]]
    )
    names, last = _find_header(path, above, separator, len(row), numbered, bool(header))
    if header is False:
        return [""] * len(row), last
    if any(names):
        return names, last
    if header or (
        len(row) > 1 and not row[0] and row[1:] == [*map(str, range(len(row) - 1))]
    ):  # As pandas writes.
        fitting = ((at, found) for at, line in above if (found := _names_in(line, separator, len(row))))
        return next(((found, at) for at, found in fitting), (row, index))
    if _is_numbering(row, later, decimal):
        doubt = "it may be column numbers or data. Give header=True or header=False."
        if len(row) > 2:
            raise line_error(path, index + 1, doubt)
        warnings.warn(f"{path}, line {index + 1} was read as data, but {doubt}", stacklevel=2)
    return names, last


def _dialect(
    path: Path, lines: list[str], content: list[tuple[int, str]], options: Options
) -> tuple[dialects.Reading, str]:
    plain = [line for _, line in content if not cells.is_comment(line)]
    sample = plain[-_SAMPLE_LINES:]
    heading = next(
        (line for line in reversed(plain[:50]) if not re.match(r'\s*"?[-+−.,]?\d|[^"]*"[^"]*$', line)), None
    )
    separator = options.separator
    if declared := next(
        (found for line in lines[:1] if (found := re.fullmatch(r'(?i)"?sep=(.)"?\1*', line))), None
    ):
        separator = separator or declared[1]
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, with ' ' for any white space; got {separator!r}.")
    try:
        if separator is None:
            reading = dialects.find_separator(sample, heading, options.decimal)
        else:
            reading = dialects.read_with(None if separator == " " else separator, sample)
        spread = dialects.read_with(reading.separator, plain[:: 1 + sum(map(len, plain)) // 2**14] + sample)
        return reading, checks.one_of("decimal", options.decimal or dialects.find_decimal(spread), ".,")
    except dialects.AmbiguousError as error:
        number = next((index + 1 for index, line in content if error.line in line), 1)
        raise line_error(path, number, str(error)) from None


def find_layout(path: Path, options: Options) -> Layout:
    """Return the layout of a table, from its first lines."""
    encoding, lines, offsets = _head(path, options.encoding)
    content = [(index, line) for index, line in enumerate(lines) if line.strip(' \t;,|"\xa0')]
    content = [item for item in content if not re.match(r'(?i)"?sep=.', item[1])]
    if not content:
        raise UnreadableFileError(f"{path} holds no table, only blank lines.")
    if sum(not cells.is_comment(line) for _, line in content) == 1 and not cells.is_comment(content[0][1]):
        # Every line under the header looks like a comment, as colours and ranks do.
        content = [(index, re.sub(r"^#(?=\w)", "_", line)) for index, line in content]
    reading, decimal = _dialect(path, lines, content, options)
    separator = reading.separator
    if not reading.rows:
        return _without_rows(path, encoding, content, offsets)

    rows = reading.rows[1:] or reading.rows
    kinds = [_kind(list(column)) for column in zip(*rows, strict=True)]
    split = ((index, cells.split(line, separator)) for index, line in content if not cells.is_comment(line))
    used = max(number for number, kind in enumerate(kinds) if kind != "empty") + 1
    first, first_row = next(
        ((index, row) for index, row in split if _is_data(row, kinds) or _is_data(row, kinds[:used])),
        (-1, []),
    )
    if first < 0:
        raise line_error(path, content[-1][0] + 1, "no line up to here is a complete row of numbers.")
    above = [item for item in content if item[0] < first]
    named = max((len(cells.trimmed(cells.split(line, separator))) for _, line in above[-1:]), default=0)
    size = max(used, len(cells.trimmed(first_row)), named if named <= len(kinds) else 0)
    names, last = _header_of(path, above, (first, first_row[:size]), reading, decimal, options.header)
    if last < 0:  # Blank lines at the very top are no samples.
        last = (
            next(
                index
                for index, line in enumerate(lines)
                if line.strip() and not re.match(r'(?i)"?sep=.', line)
            )
            - 1
        )

    kinds = ["number" if kind == "empty" and name else kind for kind, name in zip(kinds, names, strict=False)]
    for column in (column for column, kind in enumerate(kinds) if kind == "stamp"):
        samples = [row[column] for row in [first_row, *rows] if cells.is_stamp(row[column])]
        form = cells.stamp_format(samples)
        if (form := form if form == "clock" else options.date_format or form) is None:
            example = "date_format='%d/%m/%Y %H:%M:%S.%f'"
            raise line_error(
                path,
                first + 1,
                f"{samples[0]!r} may have the day or the month first. Give {example} or the like.",
            )
        kinds[column] = form
    return Layout(
        path,
        encoding,
        separator,
        decimal,
        tuple(names),
        tuple(kinds),
        reading.width,
        offsets[last + 1],
        last + 2,
    )


def _without_rows(
    path: Path, encoding: str | None, content: list[tuple[int, str]], offsets: list[int]
) -> Layout:
    """Return the layout of a file that has only a header."""
    plain = [item for item in content if not cells.is_comment(item[1])]
    index, line = (plain or content)[-1]
    if len(plain) > 1:
        raise line_error(path, index + 1, f"no line up to here holds numbers; this one is {line[:60]!r}.")
    separator = next((mark for mark in "\t;|," if mark in line), None)
    names = tuple(cells.trimmed(cells.split(line, separator)))
    return Layout(
        path,
        encoding,
        separator,
        ".",
        names,
        ("number",) * len(names),
        len(names),
        offsets[index + 1],
        index + 2,
    )
