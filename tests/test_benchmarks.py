"""The benchmarks cover what they claim to, and asv can load them."""

import subprocess
import sys
from pathlib import Path

from benchmarks.catalogue import METHODS

import pyda
from pyda.methods.core._method import Method

LOAD_ALL = """
import importlib, pkgutil, sys, benchmarks
extras = "dapper dask distributed ducc0 matplotlib netCDF4 numba pandas shtns xarray"
sys.modules.update(dict.fromkeys(extras.split()))
for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks."):
    print(importlib.import_module(module.name).__name__)
"""


def test_every_module_loads_without_extras_as_asv_requires():
    root = Path(__file__).resolve().parents[1]
    loaded = subprocess.check_output([sys.executable, "-c", LOAD_ALL], cwd=root, text=True)
    assert "benchmarks.suite" in loaded.split()


def test_every_method_is_in_the_catalogue():
    public = {name: getattr(pyda, name) for name in pyda.__all__}
    methods = {name for name, x in public.items() if isinstance(x, type) and issubclass(x, Method)}
    assert set(METHODS) == methods
