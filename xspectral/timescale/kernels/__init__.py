"""Array kernels of the timescale stages. They know nothing of labels."""
