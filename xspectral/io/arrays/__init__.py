"""NumPy, MATLAB and plain HDF5 files."""
