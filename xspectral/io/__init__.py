"""Text, array, MNE and netCDF files."""

from .files import read
from .netcdf import save
from .recordings import from_mne

__all__ = ["from_mne", "read", "save"]
