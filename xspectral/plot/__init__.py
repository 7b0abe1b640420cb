"""One figure per kind of result. Matplotlib is loaded only when one is drawn."""

from .clocks import plot as sync
from .spectral import plot as spec
from .timescales import plot as timescale
from .transients import plot as events

__all__ = ["events", "spec", "sync", "timescale"]
