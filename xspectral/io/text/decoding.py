"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
from pathlib import Path

from ...core.warning import warn
from ..lazy import UnreadableFileError

MAX_LINE_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b\x08": "compressed",
    b"{\\rtf": "rich text",
}


def line_error(path: Path, line: int, cause: str) -> UnreadableFileError:
    """Return the error for one line of a file."""
    return UnreadableFileError(f"{path}, line {line}: {cause}")


def detect_encoding(path: Path, head: bytes, given: str | None) -> tuple[str | None, int]:
    """Return the encoding, and the length of the byte-order mark. None is UTF-8, or else Windows-1252."""
    for signature, what in _NOT_TEXT.items():
        if head.startswith(signature):
            raise UnreadableFileError(f"{path} is {what}, not plain text. Save it as CSV or plain text.")
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name, len(mark) * (2 if head.startswith(2 * mark) else 1)
    sample = head[:4096]
    for name, zeros, others in (
        ("utf-16-le", sample[1::2], sample[::2]),
        ("utf-16-be", sample[::2], sample[1::2]),
    ):
        if zeros.count(0) > 0.6 * len(zeros) and others.count(0) < 0.05 * len(others):
            return name, 0
    if given is None:
        return None, 0
    try:
        if "\n".encode(given) != b"\n" and codecs.lookup(given).name != "utf-8-sig":
            raise UnreadableFileError(f"{path} is not in encoding={given!r}. Leave that out.")
    except LookupError:
        raise ValueError(
            f"encoding={given!r} is not known. Give a name such as 'cp1251' or 'shift_jis'."
        ) from None
    return given, 0


def is_wide(encoding: str | None) -> bool:
    """Return whether ASCII characters take more than one byte."""
    return encoding is not None and encoding.startswith(("utf-16", "utf-32"))


def to_utf8(path: Path, data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """Return the text as UTF-8, and whether its encoding had to be guessed."""
    if not is_wide(encoding) and data.isascii():
        return data, False
    for name in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            return data.decode(name).encode(), encoding is None and name != "utf-8"
        except UnicodeDecodeError as error:
            near = data[max(error.start - 20, 0) : error.start + 20]
    raise UnreadableFileError(
        f"{path} is not valid {encoding or 'UTF-8'} text near {near!r}. Save it as UTF-8."
    )


def warn_of_guess(path: Path, remedy: str) -> None:
    """Say that a file was taken to be in the western Windows code page."""
    warn(f"{path} is not UTF-8 and was read as Windows-1252. If its text looks wrong, {remedy}.")


def plain_line_ends(data: bytes) -> bytes:
    """Return the text with one line feed at the end of each line."""
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n")
        if b"\r" in data:  # Python's csv module doubles the return on Windows.
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a") if data.endswith(b"\x1a") else data
    return data if data.endswith(b"\n") or not data else data + b"\n"


def overlong_line(data: bytes) -> int | None:
    """Return the index of the first line past the limit, in text with plain line ends."""
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            return data.count(b"\n", 0, start)
        start = end + 1
    return None


def last_line_end(data: bytes, encoding: str | None) -> int:
    """Return the position after the last complete line of undecoded bytes, or 0."""
    for character in "\n\r":
        mark = character.encode(encoding) if encoding and is_wide(encoding) else character.encode()
        stop = len(data) - 2 * len(mark) * (character == "\r")  # A line feed may still follow.
        while (at := data.rfind(mark, 0, max(stop, 0))) >= 0:
            if at % len(mark) == 0:
                return at + len(mark)
            stop = at + len(mark) - 1
    return 0
