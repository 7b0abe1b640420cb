"""Surrogates, the bootstrap and p-values."""
