"""One analysis over many recordings: a recipe, or a function."""

from .mapping import map
from .runner import run

__all__ = ["map", "run"]
