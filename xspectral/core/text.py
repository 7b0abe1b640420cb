"""Users' text, made safe to show."""

import re
from collections.abc import Iterable


def printable(text: str) -> str:
    """Return text with its control characters spelt out, so that a file's contents cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: f"\\x{ord(found[0]):02x}", text)


def listing(items: Iterable[object], limit: int = 10) -> str:
    """Return the first few items, with commas between them."""
    words = [str(item) for item in items]
    return ", ".join(words[:limit]) + (", ..." if len(words) > limit else "")
