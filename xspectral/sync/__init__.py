"""Pulse pairing, clock maps and trials."""

from .alignment import align, trials
from .clocks import fit_clock
from .pulses import edges

__all__ = ["align", "edges", "fit_clock", "trials"]
