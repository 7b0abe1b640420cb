"""The remarks that instruments put at the end of some rows of samples."""

from . import cells, dialects
from .preambles import Lines


def _line(row: list[str], separator: str) -> str:
    return separator.join('"' + cell.replace('"', '""') + '"' if separator in cell else cell for cell in row)


def _are_remarks(name: str | None, notes: list[str]) -> bool:
    """Return whether the cells of a last column are remarks. Without a header, they must start with ``#``."""
    if not notes:  # Mind Monitor's first remark may come late.
        return str(name).lower() == "elements"
    if any(map(cells.is_value, notes)) or all(map(cells.is_missing, notes)):
        return False
    return name is not None or all(note.startswith("#") for note in notes)


def without_notes(content: Lines, reading: dialects.Reading) -> tuple[Lines, dialects.Reading] | None:
    """Return a table without its last column, if that holds text in a few rows and nothing in the others."""
    separator = reading.separator
    size = max(
        (at + 1 for row in reading.rows for at, cell in enumerate(row) if cells.is_value(cell)), default=0
    )
    if separator is None or size == 0:
        return None
    rows = {index: cells.split(line, separator) for index, line in content if not cells.is_comment(line)}
    longer = [row for row in map(cells.trimmed, rows.values()) if len(row) == size + 1]
    notes = [row[size] for row in longer if cells.is_value(row[0])]
    name = next((row[size] for row in longer if not cells.is_value(row[0])), None)
    if 2 * len(notes) > len(rows) or not _are_remarks(name, notes):
        return None
    cut = [
        (index, _line(rows[index][:size], separator) if index in rows else line) for index, line in content
    ]
    return cut, dialects.Reading(separator, [row[:size] for row in reading.rows])
