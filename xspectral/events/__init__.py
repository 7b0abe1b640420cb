"""Detection of transient events, snapshots around them, and time-varying causality."""

from typing import TYPE_CHECKING

from ..core.deferred import on_first_use
from .artefacts import mark, reject
from .bursts import bursts
from .counts import counts
from .detection import detect
from .snapshots import snapshots
from .var.causality import causality
from .var.diagnostics import check_var
from .var.models import bic, bootstrap, fit_var
from .var.surrogates import surrogates

if TYPE_CHECKING:
    from ..plot.transients import plot as plot
else:  # The figures are built on this package, so they cannot be imported before it.
    __getattr__ = on_first_use(__name__, plot="xspectral.plot.transients:plot")

__all__ = [
    "bic",
    "bootstrap",
    "bursts",
    "causality",
    "check_var",
    "counts",
    "detect",
    "fit_var",
    "mark",
    "reject",
    "snapshots",
    "surrogates",
]
