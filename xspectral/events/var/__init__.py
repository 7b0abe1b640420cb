"""The vector autoregression (VAR) of snapshots, and the causality that it shows."""
