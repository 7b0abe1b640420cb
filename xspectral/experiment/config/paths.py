"""Where the files that an experiment names are."""

import os
from collections.abc import Sequence
from pathlib import Path

from ...core.text import listing

PathLike = str | os.PathLike[str]


def folders_of(search_path: PathLike | Sequence[PathLike] | None) -> tuple[Path, ...]:
    """Return the working folder, and those of a search path."""
    given = [search_path] if isinstance(search_path, str | os.PathLike) else search_path or []
    return Path(), *(Path(folder).expanduser() for folder in given)


def find(name: PathLike, folders: Sequence[Path], remedy: str = "") -> Path:
    """Return a file or a folder from the first of ``folders`` that has it. A name from Windows works anywhere."""
    spellings = [Path(text).expanduser() for text in dict.fromkeys([str(name), str(name).replace("\\", "/")])]
    for path in (folder / spelling for folder in folders for spelling in spellings):
        if path.exists():
            return path.absolute()
    places = listing(dict.fromkeys(folder.absolute() for folder in folders))
    raise FileNotFoundError(
        f"{name} does not exist in {places}. Add its folder with --search-path (search_path=). {remedy}".strip()
    )
