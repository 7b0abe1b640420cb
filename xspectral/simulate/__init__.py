"""Signals with a known answer."""

from .spectral import coupled_pair, delayed_pair
from .transients import transient_events

__all__ = ["coupled_pair", "delayed_pair", "transient_events"]
