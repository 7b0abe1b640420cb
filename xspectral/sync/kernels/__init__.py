"""Array kernels of the clock and trial stages. They know nothing of labels."""
