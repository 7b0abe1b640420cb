"""What every stage shares: the time axis, channel pairs, metadata and the epoch reduction."""
