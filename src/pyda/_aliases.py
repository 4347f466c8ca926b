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
    # What users have pickled names these.
    "_calls": "_base._calls",
    "_composite_covariance": "covariance._composite",
    "_operators": "problem._operators",
    "_sparse_covariance": "covariance._sparse",
    "_status": "_base._status",
    "kernels._harmonics": "kernels._models._harmonics",
    "kernels._shallow_water": "kernels._models._shallow_water",
    "kernels._sweep": "kernels._local._letkf",
    "models._balanced": "models._shallow_water._balanced",
    "models._observing": "models._shallow_water._observing",
}

for old, new in MOVED.items():
    parent, _, name = f"pyda.{old}".rpartition(".")
    sys.modules[f"pyda.{old}"] = module = import_module(f"pyda.{new}")
    setattr(sys.modules[parent], name, module)
