"""Where an experiment's events and signals come from."""
