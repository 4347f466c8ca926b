"""Users' own files: NetCDF fields and tables of observations."""

from pyda.io._tables import read_observations

__all__ = ["read_observations"]
