"""Users' own files: NetCDF fields and tables of observations."""

from pyda.io._gridded._analyze import analyze
from pyda.io._gridded._output._analysis import Analysis
from pyda.io._tables._read import read_observations

__all__ = ["Analysis", "analyze", "read_observations"]
