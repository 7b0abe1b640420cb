"""The remarks that instruments put at the end of some rows of samples."""

from . import cells, dialects
from .preambles import Lines


def _line(row: list[str], separator: str) -> str:
    return separator.join('"' + cell.replace('"', '""') + '"' if separator in cell else cell for cell in row)


def without_notes(content: Lines, reading: dialects.Reading) -> tuple[Lines, dialects.Reading] | None:
    """Return a table without its last column, if that holds text in a few rows and nothing in the others."""
    separator = reading.separator
    if separator is None:
        return None
    size = max(len(cells.trimmed(row)) for row in reading.rows)
    size -= all(
        len(row) < size or not cells.is_value(row[size - 1]) for row in map(cells.trimmed, reading.rows)
    )
    rows = {index: cells.split(line, separator) for index, line in content if not cells.is_comment(line)}
    longer = [row for row in map(cells.trimmed, rows.values()) if len(row) == size + 1]
    notes = [row[size] for row in longer if cells.is_value(row[0])]
    is_named = len(longer) > len(notes)
    if size < 1 or not longer or any(map(cells.is_value, notes)) or 2 * len(notes) > len(rows):
        return None
    if not (is_named and (notes or longer[0][size].lower() == "elements")) and not (
        notes and all(note[0] == "#" for note in notes)
    ):
        return None
    if all(map(cells.is_missing, notes)) and notes:
        return None
    cut = [
        (index, _line(rows[index][:size], separator) if index in rows else line) for index, line in content
    ]
    return cut, dialects.Reading(separator, [row[:size] for row in reading.rows])
