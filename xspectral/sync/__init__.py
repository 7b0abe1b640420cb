"""Pulse pairing, clock maps and trials."""

from typing import TYPE_CHECKING

from ..core.deferred import on_first_use
from .alignment import align, trials
from .clocks import fit_clock
from .pulses import edges
from .regrid import regrid

if TYPE_CHECKING:
    from ..plot.clocks import plot as plot
else:  # The figures are built on this package, so they cannot be imported before it.
    __getattr__ = on_first_use(__name__, plot="xspectral.plot.clocks:plot")

__all__ = ["align", "edges", "fit_clock", "regrid", "trials"]
