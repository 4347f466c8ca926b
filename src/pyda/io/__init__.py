"""Users' own files: NetCDF fields and tables of observations."""
