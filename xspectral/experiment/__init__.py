"""Pyramid's experiment files, turned into trials on one clock."""

from .conversion import convert, read_trials, trials
from .trial import Trial

__all__ = ["Trial", "convert", "read_trials", "trials"]
