"""Text for a terminal."""

import re
from collections.abc import Sequence


def printable(text: str) -> str:
    """Return text with its control characters spelt out, so that a file's contents cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: f"\\x{ord(found[0]):02x}", text)


def table(rows: Sequence[Sequence[object]]) -> str:
    """Return rows with their columns aligned."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(str(cell).ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows
    )
    return printable("\n".join(line.rstrip() for line in lines))
