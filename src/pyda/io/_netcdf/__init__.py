"""Opening NetCDF files, and decoding their numbers."""
