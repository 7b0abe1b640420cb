"""Detection of transient events, snapshots around them, and time-varying causality."""

from .causation import causality
from .detection import detect
from .epochs import reject, snapshots
from .models import bic, bootstrap, fit_var

__all__ = ["bic", "bootstrap", "causality", "detect", "fit_var", "reject", "snapshots"]
