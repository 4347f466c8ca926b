"""Keeps every released module path working, by giving the module that it became both names."""

import sys
from importlib import import_module

MOVED = {
    "innovations": "problem._innovations",
    "observations": "problem._observations",
    "result": "problem._result",
    "spatial_covariance": "covariance._static",
    "methods.en4dvar": "methods.ensemble4d._en4dvar",
    "methods.ensemble3dvar": "methods.var3d._ensemble",
    "methods.ienks": "methods.ensemble4d._ienks",
    "methods.inflation": "methods.ensemble._inflation",
    "methods.kalman": "methods.filters._kalman",
    "methods.local4dvar": "methods.var4d._local4dvar",
    "methods.reduced": "methods.ensemble4d._reduced",
    "methods.trust_region": "methods.ensemble4d._trust_region",
    # Pickled problems and results name these.
    "_composite_covariance": "covariance._composite",
    "_operators": "problem._operators",
    "_sparse_covariance": "covariance._sparse",
    "_status": "_base._status",
}

for old, new in MOVED.items():
    parent, _, name = f"pyda.{old}".rpartition(".")
    sys.modules[f"pyda.{old}"] = module = import_module(f"pyda.{new}")
    setattr(sys.modules[parent], name, module)
