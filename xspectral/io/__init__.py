"""Every file that is read or written."""

from .mne.objects import from_mne, to_mne
from .netcdf.files import save
from .read import read, read_events, streams

__all__ = ["from_mne", "read", "read_events", "save", "streams", "to_mne"]
