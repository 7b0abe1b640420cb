"""Averages over epochs, and what is done to them afterwards."""
