"""xspectral: neural time series on xarray.

Importing it adds the accessors ``.spec``, ``.events``, ``.sync`` and ``.timescale`` to every DataArray.
"""

from . import accessors, events, plot, simulate, spec, sync, timescale
from .core.event_lists import event_list
from .core.signals import from_array
from .core.version import __version__
from .core.warning import XspectralWarning
from .io import from_mne, read, read_events, save

__all__ = [
    "XspectralWarning",
    "__version__",
    "accessors",
    "event_list",
    "events",
    "from_array",
    "from_mne",
    "plot",
    "read",
    "read_events",
    "save",
    "simulate",
    "spec",
    "sync",
    "timescale",
]
