"""One figure per kind of result. Matplotlib is loaded only when one is drawn."""

from .spectral import plot as spec
from .transients import plot as events

__all__ = ["events", "spec"]
