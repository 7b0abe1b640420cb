"""What adds values to a trial, or changes its buffers."""
