"""Many recordings as one array."""

from .combining import combine
from .reading import read_many

__all__ = ["combine", "read_many"]
