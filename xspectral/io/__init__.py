"""Every file that is read or written."""

from .files import read, read_events, streams
from .mne_objects import from_mne, to_mne
from .netcdf import save

__all__ = ["from_mne", "read", "read_events", "save", "streams", "to_mne"]
