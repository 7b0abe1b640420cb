"""Array kernels of the spectral stages. They know nothing of labels."""
