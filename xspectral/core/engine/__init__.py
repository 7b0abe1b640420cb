"""How array kernels run: in blocks, on threads or as dask tasks, and within the memory that there is."""
