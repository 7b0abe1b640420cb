"""Text, array, MNE and netCDF files."""

from .files import read, read_events
from .netcdf import save
from .recordings import from_mne

__all__ = ["from_mne", "read", "read_events", "save"]
