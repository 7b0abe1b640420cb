"""Array kernels of the event stages. They know nothing of labels."""
