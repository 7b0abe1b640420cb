"""What a file's first bytes say that it is, and whether it is all there."""

import math
import struct
import zipfile
from pathlib import Path

import numpy as np

HDF5, CLASSIC, MATLAB = "an HDF5 file", "classic netCDF", "a MATLAB file"
NPY, ZIP, GZIP = "a NumPy array", "a zip archive, as .npz and .xlsx files are", "compressed with gzip"
EDF, BDF, FIF, XDF = "an EDF file", "a BDF file", "a FIF file", "an XDF file"
TEXT, BINARY = "plain text", "binary data without a known header"
_MAGIC = {
    b"\x89HDF": HDF5,
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), CLASSIC),
    b"MATLAB ": MATLAB,
    b"\x93NUMPY": NPY,
    b"PK\x03\x04": ZIP,
    b"\x1f\x8b\x08": GZIP,
    b"\xffBIOSEMI": BDF,
    b"\0\0\0\x64\0\0\0\x1f": FIF,
    b"XDF:": XDF,
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls)",
    b"version https://git-lfs": "a Git LFS pointer, whose file was not fetched",
    b"<!DOCTYPE html": "a web page, as a failed download leaves",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
}


def head_of(path: Path, size: int = 4096) -> bytes:
    """Return the first bytes of a file."""
    with open(path, "rb") as file:
        return file.read(size)


def content_of(path: Path) -> str:
    """Return what a file is, in words."""
    head = head_of(path)
    for magic, content in _MAGIC.items():
        if head.startswith(magic):
            return content
    if head.startswith(b"0       ") and head[184:192].strip(b" \0").isdigit():
        return EDF
    for encoding in ("latin-1", "utf-16-le", "utf-16-be", "utf-32"):
        text = head.decode(encoding, "replace")
        plain = sum(" " <= letter <= "~" or letter in "\t\r\n" for letter in text)
        if plain > 0.7 * len(text) and (encoding != "latin-1" or head.count(0) < 0.01 * len(head)):
            return TEXT
    return BINARY


def _hdf5_size(head: bytes) -> int:
    start = head.find(b"\x89HDF")  # MATLAB puts a header of its own first.
    version = head[start + 8]
    at = start + {0: 40, 1: 44}.get(version, 28)
    return int.from_bytes(head[at : at + 8], "little") if head[start + (13 if version < 2 else 9)] == 8 else 0


def _mat_size(path: Path, head: bytes) -> int:
    order, position = "<" if head[126:128] == b"IM" else ">", 128
    with open(path, "rb") as file:
        while (
            file.seek(position)
            and len(tag := file.read(8)) == 8
            and (kind := struct.unpack(f"{order}II", tag))[0] in (14, 15)
        ):
            position += 8 + kind[1]
    return position


def _npy_size(path: Path) -> int:
    with open(path, "rb") as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )(file)
        return 0 if dtype.hasobject else file.tell() + math.prod(shape) * dtype.itemsize


def shortfall(path: Path) -> str | None:
    """Return how a file shows that it is cut short, if it does."""
    content, head = content_of(path), head_of(path)
    if content == ZIP:
        return None if zipfile.is_zipfile(path) else "the archive lacks its end"
    try:
        if content in (HDF5, MATLAB):
            needed = _hdf5_size(head) if b"\x89HDF" in (head[:4], head[512:516]) else _mat_size(path, head)
        else:
            needed = _npy_size(path) if content == NPY else 0
    except Exception:  # A header that is broken promises nothing.
        return None
    size = path.stat().st_size
    return f"it has {size:,} of the {needed:,} bytes that its header promises" if needed > size else None
