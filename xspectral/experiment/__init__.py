"""Experiment files of Pyramid's CSV workflow, turned into trials on one clock."""

from .conversion import convert, read_trials, trials

__all__ = ["convert", "read_trials", "trials"]
