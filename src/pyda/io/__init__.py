"""Users' own files: NetCDF fields and tables of observations."""

from pyda.io._analysis import Analysis
from pyda.io._analyze import analyze
from pyda.io._tables import read_observations

__all__ = ["Analysis", "analyze", "read_observations"]
