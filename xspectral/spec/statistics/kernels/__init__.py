"""Tests and resampling on plain arrays."""
