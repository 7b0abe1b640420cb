"""What an experiment shows: its trials in windows, and itself as a graph."""
