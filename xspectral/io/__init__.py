"""Every file that is read or written."""

from .event_files import read_events
from .files import read
from .listing import streams
from .mne_objects import from_mne, to_mne
from .netcdf import save

__all__ = ["from_mne", "read", "read_events", "save", "streams", "to_mne"]
