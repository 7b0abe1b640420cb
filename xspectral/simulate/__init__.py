"""Signals with a known answer."""

from .autoregression import var
from .clocks import drifting_recording
from .eeg import messy_recording
from .processes import counts, ou, ou2, ou_osc
from .spectral import coupled_pair, delayed_pair
from .transients import transient_events

__all__ = [
    "counts",
    "coupled_pair",
    "delayed_pair",
    "drifting_recording",
    "messy_recording",
    "ou",
    "ou2",
    "ou_osc",
    "transient_events",
    "var",
]
