"""netCDF, the format in which results are saved."""
