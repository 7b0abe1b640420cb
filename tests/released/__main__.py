"""Add new public signatures to the record. Lines that are there stay."""

from . import FOLDER, interface

if __name__ == "__main__":
    path = FOLDER / "signatures.txt"
    known = path.read_text().splitlines() if path.exists() else []
    path.write_text("".join(f"{line}\n" for line in dict.fromkeys([*known, *interface()])))
