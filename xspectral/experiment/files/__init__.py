"""Trial files, in every format."""
