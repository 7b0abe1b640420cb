"""Text for a terminal."""

from collections.abc import Sequence

from ..core.text import printable


def table(rows: Sequence[Sequence[object]]) -> str:
    """Return rows with their columns aligned."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(str(cell).ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows
    )
    return printable("\n".join(line.rstrip() for line in lines))
