"""Where the windows are on the screen, kept in a YAML file from one run to the next."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import yaml

from ...core.warning import warn
from ...io.atomic import atomic_path
from ...io.yaml_files import read_yaml

_KEYS = ("x", "y", "width", "height")


def of(figures: list[Any]) -> dict[str, dict[str, int]]:
    """Return the place of each open window, by its number from 1. Without Tk or Qt only the size is known."""
    places = {}
    for number, figure in enumerate(figures, 1):
        if plt.fignum_exists(figure.number):
            window, corner = getattr(figure.canvas.manager, "window", None), [0, 0]
            if hasattr(window, "winfo_x"):
                corner = [int(part) for part in window.geometry().split("+")[1:]] or corner  # type: ignore[union-attr]
            elif hasattr(window, "pos"):
                corner = [window.pos().x(), window.pos().y()]  # type: ignore[union-attr]
            places[str(number)] = dict(zip(_KEYS, [*corner, *figure.canvas.get_width_height()], strict=False))
    return places


def restore(figures: list[Any], path: Path | None) -> dict[str, Any]:
    """Put the windows where a file says, if it exists, and return what it holds."""
    if path is None or not path.exists() or path.stat().st_size == 0:
        return {}
    places = {str(key): place for key, place in read_yaml(path)[0].items()}
    for number, figure in enumerate(figures, 1):
        if (place := places.get(str(number))) is None:
            continue
        values = [place.get(key) for key in _KEYS] if isinstance(place, dict) else [None]
        if not all(type(value) is int and abs(value) < 10_000 for value in values) or min(values[2:]) < 50:  # type: ignore[arg-type,operator,type-var]
            warn(
                f"{path}: the place of window {number} needs x, y, width and height in pixels. It is written anew."
            )
            continue
        x, y, width, height = values
        figure.set_size_inches(width / figure.dpi, height / figure.dpi)
        window = getattr(figure.canvas.manager, "window", None)
        with suppress(AttributeError):
            window.geometry(f"+{x}+{y}") if hasattr(window, "winfo_x") else window.move(x, y)  # type: ignore[union-attr]
    return places


def store(places: dict[str, Any], path: Path | None) -> None:
    """Write the places of the windows."""
    if path is not None:
        with atomic_path(path) as temporary:
            temporary.write_text(yaml.safe_dump(places), encoding="utf-8")
